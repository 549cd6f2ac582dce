"""The rows of one `select` on PostgreSQL, MariaDB, MySQL or SQLite.

SQLAlchemy reads the URL and connects. Rows come from the driver's own cursor, because SQLAlchemy's
can log them, and its PostgreSQL cursor would let a second statement through.
"""

import json
import logging
import os
import re
import sqlite3
import ssl
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from pathlib import Path
from typing import Any

import pg8000
import polars as pl
import pymysql
from sqlalchemy import URL, NullPool, create_engine, make_url
from sqlalchemy.exc import ArgumentError

from fplife.schemas.errors import InputError, ReadError
from fplife.schemas.study import Database
from fplife.warehouse.sources import Pulled

BATCH_ROWS = 10_000
CONNECT_SECONDS = 15
# A slow query is silent too, so this is generous.
SILENT_SECONDS = 3600

Rows = Sequence[Sequence[Any]]
# The columns' names and some rows. The last batch has no rows.
Batches = Iterator[tuple[list[str], Rows]]


def pull(database: Database, folder: Path) -> Pulled:
    """Run the query, read-only. A relative SQLite path starts from `folder`."""
    if not re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]*", database.url_env):
        raise InputError(
            "[source.database]: url_env is not the name of an environment variable. Put the URL in a "
            'variable, and give only its name, as in url_env = "REGISTER_URL". '
            "If a password was written in the study file, change it."
        )
    try:
        return Pulled(_read(database, folder))
    except MemoryError:
        raise
    except Exception as error:
        kind, problem = _explained(error)
    # Raised out here, so that it holds neither the driver's error nor a frame that has the URL.
    raise kind(f"[source.database], {database.url_env}: {problem}")


def _read(database: Database, folder: Path) -> pl.DataFrame:
    url = _url(database.url_env)
    if not _SELECT.match(database.query) or _TO_FILE.search(database.query):
        raise InputError(_NOT_A_SELECT)
    chunks: dict[str, list[pl.Series]] = {}
    with _BACKENDS[url.get_backend_name()](url, database.query, folder) as batches:
        for names, rows in batches:
            if repeated := [name for name in names if names.count(name) > 1]:
                raise InputError(f'the query gives two columns named "{repeated[0]}". Rename one with `as`.')
            for position, name in enumerate(names):
                chunks.setdefault(name, []).append(_column([row[position] for row in rows]))
    return pl.DataFrame({name: _joined(parts) for name, parts in chunks.items()})


# A read-only transaction stops changes to data, but not commands such as `set global` or `vacuum into`.
_SELECT = re.compile(r"(?is)(?:[\s(]|--[^\n]*|/\*(?!M?!).*?\*/)*+(?:select|with)\b")
_TO_FILE = re.compile(r"(?i)\binto\s+(?:outfile|dumpfile)\b")
_OPTIONS = ("sslmode", "sslrootcert", "sslcert", "sslkey", "connect_timeout")
_SSL_MODES = ("disable", "prefer", "require", "verify-ca", "verify-full")
_NOT_A_URL = (
    "the variable does not hold a database URL. Write it as postgresql://USER:PASSWORD@HOST/DATABASE, "
    "the same with mysql:// or mariadb://, or sqlite:///FILE. In a password, write @ as %40 and % as %25."
)


def _url(variable: str) -> URL:
    if not (text := os.environ.get(variable, "").strip()):
        raise InputError("this environment variable is not set. Set it to the database's URL.")
    try:
        url = make_url(text)
    except (ArgumentError, ValueError):
        raise InputError(_NOT_A_URL) from None
    if url.get_backend_name() not in _BACKENDS or not url.database:
        raise InputError(_NOT_A_URL)
    # After a bare @ in a password, the rest of the password would be looked up as a host.
    if url.host and text.count("@") > 1:
        raise InputError(_NOT_A_URL)
    return url


@dataclass(frozen=True)
class _Link:
    """How to reach a server. `tls` is False for none, and None for wherever the server offers it."""

    tls: ssl.SSLContext | bool | None
    seconds: int


def _link(url: URL) -> _Link:
    if not url.host or not url.username or not 0 < (url.port or 1) < 2**16:
        raise InputError(_NOT_A_URL)
    options = {key: value for key, value in url.query.items() if key in _OPTIONS and isinstance(value, str)}
    if len(options) < len(url.query):
        raise InputError(f"the URL has an unknown or repeated option. Keep only: {', '.join(_OPTIONS)}.")
    seconds = options.pop("connect_timeout", str(CONNECT_SECONDS))
    if not re.fullmatch("[1-9][0-9]{0,3}", seconds):
        raise InputError("the URL's connect_timeout is not valid. Give whole seconds, from 1 to 9999.")
    return _Link(_tls(options), int(seconds))


def _tls(options: dict[str, str]) -> ssl.SSLContext | bool | None:
    mode = options.pop("sslmode", "verify-full" if options else "prefer")
    if mode not in _SSL_MODES:
        raise InputError(f"the URL's sslmode is not known. Choose from: {', '.join(_SSL_MODES)}.")
    if mode in ("disable", "prefer"):
        if options:
            raise InputError("the URL names a certificate that its sslmode ignores. Use sslmode=verify-full.")
        return None if mode == "prefer" else False
    try:
        context = ssl.create_default_context(cafile=options.get("sslrootcert"))
        if "sslcert" in options:
            # With no password given, OpenSSL would ask for one at the terminal.
            context.load_cert_chain(options["sslcert"], options.get("sslkey"), password="")
    except OSError:
        raise InputError(
            "the URL's sslrootcert, sslcert or sslkey cannot be read. Give the full path of a PEM file "
            "that has no passphrase."
        ) from None
    # Python 3.13 alone would refuse the certificates that servers make for themselves.
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    context.check_hostname = mode == "verify-full"
    if mode == "require" and "sslrootcert" not in options:
        context.verify_mode = ssl.CERT_NONE
    return context


@contextmanager
def _connected(url: URL, **options: Any) -> Iterator[Any]:
    """The driver's connection. Nothing is ever committed on it."""
    engine = create_engine(url, poolclass=NullPool, **options)
    # They would log the database's name, and the driver's errors, which name the user.
    engine.logger = engine.pool.logger = logging.Logger("silent", logging.CRITICAL + 1)
    pooled = engine.raw_connection()
    try:
        yield pooled.driver_connection
    finally:
        pooled.invalidate()


def _batches(cursor: Any, fetch: Callable[[], Rows]) -> Batches:
    while True:
        rows = fetch()
        if not cursor.description:
            raise InputError(_NOT_A_SELECT)
        yield [column[0] for column in cursor.description], rows
        if not rows:
            return


@contextmanager
def _postgresql(url: URL, query: str, folder: Path) -> Iterator[Batches]:
    link = _link(url)
    arguments = {"ssl_context": link.tls, "timeout": link.seconds, "application_name": "fplife"}
    arguments["password"] = url.password or ""  # With none, the driver fails before the server can refuse.
    with _connected(url.set(drivername="postgresql+pg8000", query={}), connect_args=arguments) as connection:
        connection._usock.settimeout(SILENT_SECONDS)  # The driver has one timeout for everything.
        for written in (pg8000.converters.JSON, pg8000.converters.JSONB, pg8000.converters.INTERVAL):
            connection.register_in_adapter(written, str)
        cursor = connection.cursor()
        # In any other style of date, the driver guesses which number is the month.
        cursor.execute(
            "set transaction read only; set local datestyle = 'ISO'; set local client_encoding = 'UTF8'; "
            "set local extra_float_digits = 3; set local cursor_tuple_fraction = 1"
        )
        # Sent as a prepared statement, of which the server takes only one.
        connection.execute_unnamed(f"declare records no scroll cursor for {query}")
        yield _batches(cursor, lambda: cursor.execute(f"fetch {BATCH_ROWS} from records").fetchall())


@contextmanager
def _mysql(url: URL, query: str, folder: Path) -> Iterator[Batches]:
    link = _link(url)
    arguments = {
        "password": (url.password or "").encode(),  # The driver would send Latin-1.
        "ssl": link.tls or None,
        "ssl_disabled": link.tls is False,
        "connect_timeout": link.seconds,
        "read_timeout": link.seconds,  # For a server that accepts, and never greets.
        "charset": "utf8mb4",
    }
    with _connected(url.set(drivername="mysql+pymysql", query={}), connect_args=arguments) as connection:
        connection._read_timeout = SILENT_SECONDS
        cursor = connection.cursor(pymysql.cursors.SSCursor)
        cursor.execute("set session transaction read only")
        # A server's own limit would cut the records short in silence.
        cursor.execute("set session sql_select_limit = 18446744073709551615")
        cursor.execute("start transaction read only")

        def fetch() -> Rows:
            rows = cursor.fetchmany(BATCH_ROWS)
            bits = [column[1] == pymysql.FIELD_TYPE.BIT for column in cursor.description or ()]
            if not any(bits):
                return rows
            return [
                [int.from_bytes(cell) if bit and cell else cell for cell, bit in zip(row, bits, strict=True)]
                for row in rows
            ]

        try:
            cursor.execute(query)
            yield _batches(cursor, fetch)
        finally:
            # Or the driver, when it is collected, reads on from a connection that is gone.
            with suppress(AttributeError):
                connection._result.unbuffered_active = False
            cursor.connection = None


@contextmanager
def _sqlite(url: URL, query: str, folder: Path) -> Iterator[Batches]:
    if url.host or url.username or url.query:
        raise InputError("a SQLite URL has only a path. Write sqlite:///FILE, or sqlite:////FOLDER/FILE.")
    path = (folder / Path(url.database or "").expanduser()).resolve()
    if not path.is_file():
        raise InputError(
            "the SQLite file does not exist. Correct the path: sqlite:///FILE starts from the study "
            "file's folder, and sqlite:////FOLDER/FILE from the root."
        )

    def connect() -> sqlite3.Connection:
        return sqlite3.connect(f"{path.as_uri()}?mode=ro", uri=True, timeout=CONNECT_SECONDS)

    with _connected(URL.create("sqlite"), creator=connect) as connection:
        cursor = connection.execute(query)
        yield _batches(cursor, lambda: cursor.fetchmany(BATCH_ROWS))


_BACKENDS = {
    "postgres": _postgresql,
    "postgresql": _postgresql,
    "mysql": _mysql,
    "mariadb": _mysql,
    "sqlite": _sqlite,
}

_DTYPES: dict[type, Any] = {
    str: pl.String,
    bool: pl.Boolean,
    float: pl.Float64,
    bytes: pl.Binary,
    date: pl.Date,
    datetime: pl.Datetime("us"),
    time: pl.Time,
    timedelta: pl.Duration("us"),
}
_DECIMAL_DIGITS = 38


def _column(cells: Sequence[Any]) -> pl.Series:
    """In a type that holds every cell exactly, or else as text."""
    dtype = _exact_type([cell for cell in cells if cell is not None])
    return _text_column(cells) if dtype is None else pl.Series(cells, dtype=dtype)


def _exact_type(filled: list[Any]) -> Any:
    kinds = set(map(type, filled))
    if not kinds:
        return pl.Null
    if kinds == {int}:
        return pl.Int64 if min(filled) >= -(2**63) and max(filled) < 2**63 else None
    if kinds == {int, float}:
        return pl.Float64 if all(float(cell) == cell for cell in filled) else None
    if kinds == {Decimal} and all(cell.is_finite() for cell in filled):
        scale = max(0, *(-cell.as_tuple().exponent for cell in filled))
        whole = max(0, *(cell.adjusted() + 1 for cell in filled))
        return pl.Decimal(_DECIMAL_DIGITS, scale) if whole + scale <= _DECIMAL_DIGITS else None
    # polars would turn these to UTC, and the offset says which day it was there.
    if kinds <= {datetime, time} and any(cell.tzinfo for cell in filled):
        return None
    return _DTYPES.get(kinds.pop()) if len(kinds) == 1 else None


def _text_column(cells: Sequence[Any]) -> pl.Series:
    return pl.Series([None if cell is None else _text(cell) for cell in cells], dtype=pl.String)


def _text(cell: object) -> str:
    """A number is spelt the same whichever type its batch gave it."""
    match cell:
        case float() if cell.is_integer():
            return str(int(cell))
        case Decimal():
            return re.sub(r"\.0*$|(\.\d*[1-9])0+$", r"\1", f"{cell:f}")
        case bytes():
            return cell.decode(errors="backslashreplace")
        case list():
            return json.dumps(cell, default=_text, ensure_ascii=False)
    return str(cell)


def _joined(chunks: list[pl.Series]) -> pl.Series:
    dtypes = {chunk.dtype for chunk in chunks if chunk.dtype != pl.Null} or {pl.String()}
    if len(dtypes) == 1:
        dtype = dtypes.pop()
        return pl.concat([chunk.cast(dtype) for chunk in chunks])
    if all(dtype.is_numeric() for dtype in dtypes):
        return _column([cell for chunk in chunks for cell in chunk])
    return pl.concat([each if each.dtype == pl.String else _text_column(each.to_list()) for each in chunks])


_IN_CLIENT = "The database's own message may quote records, so run the query in its client to see it."
_NOT_A_SELECT = "the query must be one `select`, and fplife only reads. Take out anything else."
_UNREACHABLE = (
    "the server could not be reached, or the connection was lost. Check the URL's host and port, "
    "the network, and that the server is running. Then try again."
)
_NO_TLS = (
    "no trusted, encrypted connection could be made. Check that the server offers TLS, that sslrootcert "
    "in the URL names its authority's certificate, and that the host is the one on its certificate."
)
_LOGIN = (
    "the login was refused. Check the URL's user, password, database and sslmode, "
    "and that this user may connect from this machine."
)
# Patterns of PostgreSQL's SQLSTATE, and of MySQL's and SQLite's codes. The first that fits is taken.
_CAUSES: list[tuple[str, type[InputError], str]] = [
    ("MySQL (2026|3159)", InputError, _NO_TLS),
    (
        "SQLSTATE (08...|57P0.)|MySQL (1053|115[89]|116[01]|1927|200[236]|201[34]|4031)",
        ReadError,
        _UNREACHABLE,
    ),
    (
        "SQLSTATE (53...|40...|55P03|57014)|MySQL (1040|1203|1205|1213|1226|1317|1969|3024)"
        "|SQLITE_(BUSY|LOCKED|IOERR).*",
        ReadError,
        "the database is busy, or stopped the query. Try again, or ask its administrator about its limits.",
    ),
    ("SQLSTATE (28...|3D000)|MySQL (1044|1045|1049|1130|1698|1820|1862|3118|4151)", InputError, _LOGIN),
    ("SQLSTATE 25006|MySQL 1792|SQLITE_READONLY", InputError, _NOT_A_SELECT),
    (
        "SQLSTATE 42501|MySQL 114[23]",
        InputError,
        "this user may not read what the query names. Check the names, or ask for `select` to be granted.",
    ),
    (
        "SQLSTATE (42P01|42703)|MySQL (1054|1146)",
        InputError,
        f"the query names a table or column that does not exist. Correct the name. {_IN_CLIENT}",
    ),
    (
        "SQLITE_(NOTADB|CORRUPT|CANTOPEN|READONLY_).*",
        InputError,
        "the file cannot be opened as a SQLite database. Check its and its folder's permissions, "
        "or copy it again.",
    ),
]


def _explained(error: Exception) -> tuple[type[InputError], str]:
    """Our words for an error. Of a driver's, only the code is passed on."""
    if isinstance(error, InputError):
        return type(error), error.message
    chain: list[BaseException] = [error]
    while (earlier := chain[-1].__cause__ or chain[-1].__context__) and earlier not in chain:
        chain.append(earlier)
    if any(isinstance(each, ssl.SSLCertVerificationError) for each in chain):
        return InputError, _NO_TLS
    code = next(filter(None, map(_code, chain)), "")
    noted = f" ({code})" if code else ""
    for pattern, kind, problem in _CAUSES:
        if re.fullmatch(pattern, code):
            return kind, problem + noted
    if not code:
        # pg8000 gives no code for what goes wrong on its own side.
        said = " ".join(str(each) for each in chain if isinstance(each, pg8000.InterfaceError))
        if "refuses SSL" in said:
            return InputError, _NO_TLS
        if re.search("(?i)password|authentication", said):
            return InputError, _LOGIN
        if said or any(isinstance(each, OSError) for each in chain):
            return ReadError, _UNREACHABLE
    return InputError, (
        "the query failed. Check that it is one `select`, in this database's SQL, that it changes nothing, "
        f"and that its names, types and text are right. {_IN_CLIENT}{noted}"
    )


def _code(error: BaseException) -> str:
    match error, error.args:
        case pg8000.Error(), ({"C": state}, *_):
            return f"SQLSTATE {state}"
        case pymysql.MySQLError(), (int(number), *_):
            return f"MySQL {number}"
    return getattr(error, "sqlite_errorname", "")
