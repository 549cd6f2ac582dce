"""Who may use a Prefect server of ours. It listens on loopback, but other accounts and web pages reach that."""

from __future__ import annotations

import os
import secrets
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from filelock import BaseFileLock
    from prefect.settings import Settings

CLIENT_PASSWORD, SERVER_PASSWORD = "PREFECT_API_AUTH_STRING", "PREFECT_SERVER_API_AUTH_STRING"


def new_password() -> str:
    return f"fplife:{secrets.token_urlsafe(24)}"


def users_password(settings: Settings) -> str | None:
    chosen = (settings.server.api.auth_string, settings.api.auth_string)
    return next(filter(None, (each.get_secret_value() for each in chosen if each)), None)


def password_file(home: Path) -> Path:
    return home / "fplife-password"


def kept_password(home: Path) -> str:
    """It outlasts the server, so that a browser need be told only once."""
    from filelock import FileLock

    path = password_file(home)
    with FileLock(home / "fplife-password.lock"):
        private = path.exists() and not (os.name == "posix" and path.stat().st_mode & 0o077)
        if not (private and path.read_text(encoding="utf-8").strip()):
            descriptor, draft = tempfile.mkstemp(dir=home)  # Owner-only from the start.
            with os.fdopen(descriptor, "w", encoding="utf-8") as file:
                file.write(f"{new_password()}\n")
            Path(draft).replace(path)
        return path.read_text(encoding="utf-8").strip()


def port_lock(home: Path, port: int) -> BaseFileLock:
    """A server holds this while it runs, so that its password is never offered to another on its port."""
    from filelock import FileLock

    return FileLock(home / f"fplife-port-{port}.lock")


def is_ours(home: Path, port: int) -> bool:
    from filelock import Timeout

    lock = port_lock(home, port)
    try:
        if Path(lock.lock_file).exists():
            lock.acquire(timeout=0.2)  # Another client may be looking too.
            lock.release()
    except Timeout:
        return True
    return False
