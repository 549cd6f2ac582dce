"""The versioned store: a folder with one DuckDB file of aggregates, and each version's records and report."""

from fplife.warehouse.store.errors import StoreError
from fplife.warehouse.store.publishing import Draft, Published
from fplife.warehouse.store.warehouse import Warehouse
from fplife.warehouse.store.workspace import Workspace

__all__ = ["Draft", "Published", "StoreError", "Warehouse", "Workspace"]
