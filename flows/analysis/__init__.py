"""The stages wired together, with no Prefect."""
