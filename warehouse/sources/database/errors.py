"""A driver's errors in our words, since its own may quote records or name the user."""

import re
import ssl

import pg8000
import pymysql

from fplife.schemas.errors import InputError, ReadError

_IN_CLIENT = "The database's own message may quote records, so run the query in its client to see it."
NOT_A_SELECT = "the query must be one `select`, and fplife only reads. Take out anything else."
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
    ("SQLSTATE 25006|MySQL 1792|SQLITE_READONLY", InputError, NOT_A_SELECT),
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


def explained(error: Exception) -> tuple[type[InputError], str]:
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
