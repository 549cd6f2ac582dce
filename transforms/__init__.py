"""Pure computation: no paths, clock or orchestrator."""
