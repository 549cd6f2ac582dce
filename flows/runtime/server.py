"""The Prefect server's own process, which the orchestrator starts. It ends when its parent does."""

import gc
import json
import os
import socket
import sys
import threading
from contextlib import nullcontext, suppress
from typing import NoReturn

from fplife.flows.runtime import passwords
from fplife.flows.runtime.orchestrator import LOOPBACK, STOP_SECONDS


def _serve(temporary: bool, port: int) -> None:
    # Private handles: stray prints must not pass for the URL, and on Windows a read of stdin stalls imports.
    parent, announcements = os.dup(0), os.dup(1)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    database_in_use, parent_gone = threading.Lock(), threading.Event()
    threading.Thread(target=_watch_parent, args=(parent, parent_gone, database_in_use), daemon=True).start()

    listener = socket.create_server((LOOPBACK, port))
    port = listener.getsockname()[1]
    url = f"http://{LOOPBACK}:{port}/api"
    if not temporary:
        os.environ.update(PREFECT_API_URL=url, PREFECT_SERVER_UI_API_URL=url)

    gc.disable()  # Starting makes millions of lasting objects; searching them for garbage is slow.
    from prefect.context import refresh_global_settings_context
    from prefect.settings import get_current_settings

    settings = get_current_settings()
    if temporary and settings.api.url:
        return
    settings.home.mkdir(mode=0o700, parents=True, exist_ok=True)
    password, password_file = passwords.users_password(settings), None
    if not (password or temporary):
        password = passwords.kept_password(settings.home)
        password_file = passwords.password_file(settings.home)
    password = password or passwords.new_password()
    origins = f"http://{LOOPBACK}:{port},http://localhost:{port}"
    os.environ.update(
        {passwords.SERVER_PASSWORD: password, passwords.CLIENT_PASSWORD: password},
        PREFECT_SERVER_API_CORS_ALLOWED_ORIGINS=origins,
    )
    refresh_global_settings_context()  # For every thread, unlike temporary settings.
    api = get_current_settings().server.api
    if not api.auth_string or api.cors_allowed_origins != origins:
        raise RuntimeError("this release of Prefect did not take a password and a list of origins")
    ready = json.dumps([url, password, password_file and str(password_file)])

    import uvicorn
    from filelock import FileLock
    from prefect.server.api.server import create_app
    from prefect.server.database import provide_database_interface

    class Server(uvicorn.Server):
        async def startup(self, sockets: list[socket.socket] | None = None) -> None:
            with FileLock(settings.home / "fplife-start.lock"):  # Prefect's migrations race each other.
                database_in_use.acquire()
                await provide_database_interface().create_db()
                await super().startup(sockets)
            gc.freeze()
            gc.enable()
            with suppress(OSError):
                os.write(announcements, f"{ready}\n".encode())

        async def on_tick(self, counter: int) -> bool:
            return await super().on_tick(counter) or parent_gone.is_set()

    app = create_app(ephemeral=temporary, final=True)
    config = uvicorn.Config(app, log_level="error", lifespan="on", timeout_graceful_shutdown=5)
    with nullcontext() if temporary else passwords.port_lock(settings.home, port):
        Server(config).run([listener])


def _watch_parent(parent: int, parent_gone: threading.Event, database_in_use: threading.Lock) -> NoReturn:
    """End at once if the database is still untouched; otherwise leave time for an orderly stop."""
    with suppress(OSError):
        os.read(parent, 1)
    parent_gone.set()
    database_in_use.acquire(timeout=STOP_SECONDS)
    os._exit(0)


if __name__ == "__main__":
    try:
        _serve(sys.argv[1] == "temporary", int(sys.argv[2]))
    except Exception as error:
        print(str(error).partition("\n")[0] or type(error).__name__, file=sys.stderr, flush=True)
        os._exit(1)
    os._exit(0)  # Everything is written, and an ordinary exit spends a second freeing Prefect's modules.
