"""The pipeline, the Prefect flows that wrap it, and the command line."""
