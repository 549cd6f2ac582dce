"""Ctrl-C and SIGTERM end the work as themselves, wherever they land.

Python raises a signal's exception in whatever code is running. A finalizer drops it, DuckDB and pydantic
turn it into an error of their own, and importlib can be left holding the lock that every import needs.
So signals are watched and raised again, and one that lands in importlib waits until it has left.
"""

import signal
import socket
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from functools import partial
from types import FrameType

_MOST_SIGNALS = 4096
_TERMINATED = 128 + signal.SIGTERM
_watches: list[socket.socket] = []
_as_command = threading.Event()


def _in_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


def _stops() -> list[int]:
    """Every stop signal since the outermost block began."""
    with suppress(OSError, IndexError):
        numbers = _watches[0].recv(_MOST_SIGNALS, socket.MSG_PEEK)
        return [number for number in numbers if number in (signal.SIGINT, signal.SIGTERM)]
    return []


def _in_importlib(frame: FrameType | None) -> bool:
    return frame is not None and frame.f_code.co_filename == "<frozen importlib._bootstrap>"


def _stop_at_next_call(number: int, frame: FrameType, event: str, _value: object) -> None:
    """Not in contextlib, where it would come before a block's clean-up, and skip it."""
    if event == "call" and not _in_importlib(frame) and frame.f_globals.get("__name__") != "contextlib":
        sys.setprofile(None)
        signal.raise_signal(number)


def _outside_importlib(handler: Callable[..., object], number: int, frame: FrameType | None) -> None:
    if _in_importlib(frame):
        sys.setprofile(partial(_stop_at_next_call, number))
    else:
        handler(number, frame)


@contextmanager
def _keeping_imports_free() -> Iterator[None]:
    """Clean-up may wait for a thread that waits to import. Prefect's scheduler cancels only a run whose
    handler is Prefect's own, and kills one that then hangs, so outside our commands that handler stays."""
    with ExitStack() as restore:
        for number in (signal.SIGINT, signal.SIGTERM):
            handler = signal.getsignal(number)
            prefects = getattr(handler, "__module__", "").startswith("prefect")
            if callable(handler) and (_as_command.is_set() or not prefects):
                restore.callback(signal.signal, number, handler)
                signal.signal(number, partial(_outside_importlib, handler))
        yield


@contextmanager
def _watching() -> Iterator[None]:
    report = sys.unraisablehook

    def recover(dropped: "sys.UnraisableHookArgs") -> None:
        if isinstance(dropped.exc_value, Exception) or not (_in_main_thread() and _stops()):
            report(dropped)
        else:
            sys.setprofile(partial(_stop_at_next_call, _stops()[-1]))  # Here it would be dropped again.

    reader, writer = socket.socketpair()
    with reader, writer:
        reader.setblocking(False)
        writer.setblocking(False)
        listener = signal.set_wakeup_fd(writer.fileno(), warn_on_full_buffer=False)
        try:
            if listener != -1:  # The caller's event loop takes signals this way, and must not miss any.
                signal.set_wakeup_fd(listener)
            _watches.append(reader)
            sys.unraisablehook = recover
            yield
        finally:
            signal.set_wakeup_fd(listener)
            sys.unraisablehook = report
            _watches.clear()


@contextmanager
def stoppable() -> Iterator[None]:
    """After a stop signal, the block ends with that signal's exception, and other threads can import.

    Only the outermost block may still end normally, since its work is then complete.
    """
    if not _in_main_thread():
        yield
        return
    outermost = not _watches
    with _watching() if outermost else nullcontext(), _keeping_imports_free():
        earlier, again = len(_stops()), False
        try:
            yield
            again = not outermost
        except Exception:
            again = True
            raise
        finally:
            if again and (stops := _stops()[earlier:]):
                _raise_alone(stops[-1])


def _raise_alone(number: int) -> None:
    try:
        signal.raise_signal(number)
    except BaseException as stop:
        raise stop from None  # The error that it became may quote a cell, and Prefect keeps tracebacks.


@contextmanager
def exiting_on_sigterm() -> Iterator[None]:
    """By default SIGTERM ends Python at once, with no clean-up."""
    if not _in_main_thread() or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield
        return
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(_TERMINATED))
    _as_command.set()
    try:
        yield
    finally:
        _as_command.clear()
        signal.signal(signal.SIGTERM, signal.SIG_DFL)


@contextmanager
def until_stopped() -> Iterator[None]:
    """To be stopped is how a service ends, so that is no failure."""
    try:
        with suppress(KeyboardInterrupt), exiting_on_sigterm(), stoppable():
            yield
    except SystemExit as ending:
        if ending.code != _TERMINATED:
            raise


@contextmanager
def ignoring_ctrl_c() -> Iterator[None]:
    """Processes started meanwhile ignore it for good."""
    before = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, before)
