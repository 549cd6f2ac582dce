"""This process's environment, threads and imports, changed for the length of a block."""

import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any

_QUICK_TURN_SECONDS = 0.0002
_TELEMETRY_OFF = {
    "DO_NOT_TRACK": "1",
    "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
    "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY": "false",
    "PREFECT_TELEMETRY_ENABLE_RESOURCE_METRICS": "false",
    "GX_ANALYTICS_ENABLED": "false",
}


@contextmanager
def environment(values: Mapping[str, str]) -> Iterator[None]:
    before = {name: os.environ.get(name) for name, value in values.items() if os.environ.get(name) != value}
    os.environ.update(values)
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


@contextmanager
def quick_turns() -> Iterator[None]:
    """While one thread imports, each call that another makes outside Python would wait 5 ms to come back."""
    usual = sys.getswitchinterval()
    sys.setswitchinterval(min(usual, _QUICK_TURN_SECONDS))
    try:
        yield
    finally:
        if usual > _QUICK_TURN_SECONDS:
            sys.setswitchinterval(usual)


@contextmanager
def as_if_not_installed(*packages: str) -> Iterator[None]:
    def find_spec(name: str, *_: object) -> None:
        if name in packages:
            raise ModuleNotFoundError(f"No module named '{name}'", name=name)

    finder: Any = SimpleNamespace(find_spec=find_spec)
    sys.meta_path.insert(0, finder)
    try:
        yield
    finally:
        sys.meta_path.remove(finder)


def turn_off_telemetry() -> None:
    """Call before importing Prefect or Great Expectations, which read these once."""
    os.environ.update(_TELEMETRY_OFF)
