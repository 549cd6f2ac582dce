"""The tracker's lists, in the spelling of the server's version."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from itertools import count
from typing import Any
from zoneinfo import ZoneInfo

import polars as pl

from fplife.schemas.errors import InputError
from fplife.schemas.study import Dhis2
from fplife.warehouse.sources.dhis2.connection import PLACE, Connection

# What shows that an event is as it was. Merging units or clients need not touch `updatedAt`.
STAMP = ("event", "updatedAt", "orgUnit", "trackedEntity")
VALUE = "value:"  # Before a data element's identifier, in a column's name.
_COLUMNS = {**dict.fromkeys((*STAMP, "status", "occurredAt"), pl.String), "deleted": pl.Boolean}
_EVENTS_A_PAGE, _STAMPS_A_PAGE = 1_000, 10_000
_CLIENTS_A_PAGE = 200  # They are named in the address, whose length is limited.
_OLDEST, _RENAMED = 38, 41
_ZONED = re.compile(r"T.*(Z|[+-]\d\d:?\d\d)$")


@dataclass(frozen=True)
class Tracker:
    connection: Connection
    server: Dhis2
    version: int
    clock: datetime  # The server's local time, in which it also reads `updatedAfter`.
    zone: str

    def events(self, since: datetime | None = None) -> pl.DataFrame:
        """Deleted events are always asked for, so that a deletion does not shift the pages."""
        query = {"fields": f"{','.join(_COLUMNS)},dataValues[dataElement,value]", "includeDeleted": "true"}
        query |= {"updatedAfter": since.isoformat(timespec="milliseconds")} if since else {}
        pages = [self._as_frame(page) for page in self._event_pages(_EVENTS_A_PAGE, query)]
        return pl.concat(pages, how="diagonal").unique("event", keep="last")

    def stamps(self) -> pl.DataFrame:
        """A light list of every event, as the pages gave it."""
        query = {"fields": ",".join((*STAMP, "deleted")), "includeDeleted": "true"}
        pages = [self._as_frame(page) for page in self._event_pages(_STAMPS_A_PAGE, query)]
        return pl.concat(pages, how="diagonal").filter(~pl.col("deleted")).select(STAMP)

    def attribute(self, attribute: str, clients: Sequence[str]) -> dict[str, str]:
        """Clients are asked for by name, since one who visits here may be registered elsewhere."""
        name, comma = ("trackedEntities", ",") if self.version >= _RENAMED else ("trackedEntity", ";")
        values: dict[str, str] = {}
        for start in range(0, len(clients), _CLIENTS_A_PAGE):
            asked = clients[start : start + _CLIENTS_A_PAGE]
            query = {name: comma.join(asked), "fields": "trackedEntity,attributes[attribute,value]"}
            for page in self._pages("trackedEntities", _CLIENTS_A_PAGE + 1, query | self._mode("ACCESSIBLE")):
                if not {client["trackedEntity"] for client in page} <= set(asked):
                    raise unexpected("it gave other clients than those asked for")
                values |= {
                    client["trackedEntity"]: each["value"]
                    for client in page
                    for each in client.get("attributes", [])
                    if each["attribute"] == attribute and each.get("value")
                }
        return values

    def _mode(self, mode: str) -> dict[str, str]:
        return {"orgUnitMode" if self.version >= _RENAMED else "ouMode": mode}

    def _event_pages(self, size: int, query: dict[str, str]) -> Iterator[list[dict[str, Any]]]:
        # Imported events share a time. Only the later manuals say that `event` can break the tie.
        order = "createdAt:asc" + ",event:asc" * (self.version >= _RENAMED)
        where = {"orgUnit": self.server.org_unit, "order": order, **self._mode("DESCENDANTS")}
        return self._pages("events", size, where | query)

    def _pages(self, kind: str, size: int, query: dict[str, str]) -> Iterator[list[dict[str, Any]]]:
        key, before = kind if self.version >= _RENAMED else "instances", None
        for page in count(1):
            reply = self.connection.get(
                f"tracker/{kind}", program=self.server.program, page=page, pageSize=size, **query
            )
            if (rows := reply[key]) == before:
                raise unexpected("it gave the same page twice")
            yield rows
            # A server may allow smaller pages than were asked for.
            if not rows or len(rows) < min(size, reply.get("pager", reply).get("pageSize", size)):
                return
            before = rows

    def _as_frame(self, events: list[dict[str, Any]]) -> pl.DataFrame:
        rows = [
            {name: event.get(name) for name in _COLUMNS}
            | {"event": event["event"], "deleted": event.get("deleted", False)}
            | {"occurredAt": self._local(event.get("occurredAt"))}
            | {VALUE + each["dataElement"]: each.get("value") for each in event.get("dataValues", [])}
            for event in events
        ]
        values = {name: pl.String for row in rows for name in row if name.startswith(VALUE)}
        return pl.DataFrame(rows, schema=_COLUMNS | values)

    def _local(self, time: str | None) -> str | None:
        """Times should be local already. An instant's own day could be the day before."""
        if time and _ZONED.search(time):
            return datetime.fromisoformat(time).astimezone(ZoneInfo(self.zone)).isoformat()
        return time


def open_tracker(connection: Connection, server: Dhis2) -> Tracker:
    info = connection.get("system/info")
    version, clock = re.match(r"(?:2\.)?(\d+)", str(info.get("version"))), None
    with suppress(ValueError):
        clock = datetime.fromisoformat(str(info.get("serverDate"))).replace(tzinfo=None)
    if not version or not clock:
        raise unexpected("/api/system/info gave no version or no time")
    if int(version[1]) < _OLDEST:
        raise InputError(
            f"{PLACE}: the server is DHIS2 2.{version[1]}, and fplife reads 2.{_OLDEST} and later. "
            "Export a line list, and give it as `path`."
        )
    return Tracker(connection, server, int(version[1]), clock, info.get("serverTimeZoneId", ""))


def unexpected(what: str) -> InputError:
    return InputError(
        f"{PLACE}: the server does not answer as DHIS2's manual says: {what}. Check `url`. If it is right, "
        "export a line list, and give it as `path`."
    )
