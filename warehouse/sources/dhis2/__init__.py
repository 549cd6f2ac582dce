"""A DHIS2 tracker programme: `pull` reads it from the server, and `as_register` lays it out as visits."""

from fplife.warehouse.sources.dhis2.pulling import pull
from fplife.warehouse.sources.dhis2.register import as_register

__all__ = ["as_register", "pull"]
