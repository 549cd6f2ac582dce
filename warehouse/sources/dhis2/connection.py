"""Requests to one server. The token is read here alone, and no error quotes a setting or a reply."""

import logging
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from ipaddress import ip_address
from time import sleep
from typing import Any

import httpx

from fplife.schemas.errors import InputError, ReadError
from fplife.schemas.study import Dhis2

PLACE = "[source.dhis2]"
_PAUSES = (0.5, 2.0, 5.0)
_LONGEST_PAUSE = 30
_PASSING = (429, 502, 503, 504)
_TIMEOUT = httpx.Timeout(180, connect=15)
_TOKEN = re.compile(r"d2p(at)?_\w{20}", re.I)


class Connection:
    def __init__(self, client: httpx.Client, token_env: str) -> None:
        self._client, self._token_env = client, token_env

    def get(self, path: str, **query: str | int) -> dict[str, Any]:
        for pause in (*_PAUSES, None):
            reply = self._send(path, query)
            if isinstance(reply, str):
                problem, asked = reply, ""
            elif (body := self._body(path, reply)) is not None:
                return body
            else:
                problem = f"the answer was HTTP {reply.status_code}"
                problem += "" if _json(reply) else " and not JSON, as from a proxy or a login page"
                asked = reply.headers.get("Retry-After", "")
            if pause is not None:
                sleep(min(int(asked), _LONGEST_PAUSE) if asked.isdecimal() else pause)
        raise ReadError(
            f"{PLACE}: /api/{path} was tried {len(_PAUSES) + 1} times, and {problem}. "
            "Check `url` and the network, or try again later."
        )

    def _send(self, path: str, query: dict[str, str | int]) -> httpx.Response | str:
        """A failure is returned in words, since httpx's errors hold the request and so the token."""
        try:
            return self._client.get(path, params=query)
        except httpx.TimeoutException:
            return "the server did not answer in time"
        except httpx.RequestError as error:
            if "CERTIFICATE_VERIFY_FAILED" in str(error):
                return "its certificate is not trusted (SSL_CERT_FILE can name your own authority's)"
            if isinstance(error, httpx.ConnectError):
                return "the server could not be reached"
            return "the connection was dropped"

    def _body(self, path: str, reply: httpx.Response) -> dict[str, Any] | None:
        """None where it is worth asking again."""
        status, body = reply.status_code, _json(reply)
        if status == 200:
            return body
        if status in _PASSING:
            return None
        # A server's message may repeat the request, so only its code is passed on.
        code = re.fullmatch(r"E\d{4}", str((body or {}).get("errorCode")))
        said = f"{PLACE}: /api/{path} answered HTTP {status}{f' ({code[0]})' if code else ''}."
        if status >= 500:
            raise ReadError(f"{said} The server failed. Try again later, or tell its administrator.")
        if status == 401:
            remedy = (
                "The token is wrong or has expired, as tokens do after 30 days by default. "
                f"Make a new one in DHIS2, and put it in {self._token_env}."
            )
        elif 300 <= status < 400:
            remedy = (
                "That is a redirect, which the token does not follow. Set `url` to the address at which a "
                "browser ends up. If it is that already, the token may have expired."
            )
        else:
            remedy = (
                "Check `url`, `program` and `org_unit`, and that the token's user may see the programme's "
                "data in that unit."
            )
        raise InputError(f"{said} {remedy}")


@contextmanager
def connect(server: Dhis2) -> Iterator[Connection]:
    url = _address(server.url)
    for name, value in (("program", server.program), ("org_unit", server.org_unit)):
        if not re.fullmatch(r"[A-Za-z][A-Za-z0-9]{10}", value):
            raise InputError(
                f"{PLACE}: `{name}` is not a DHIS2 identifier, which has 11 letters and digits. "
                "Copy it from the details in the Maintenance app."
            )

    def names_no_client(record: logging.LogRecord) -> bool:
        return "/trackedEntities" not in record.getMessage()

    with httpx.Client(
        base_url=f"{str(url).rstrip('/').removesuffix('/api')}/api/",
        headers={"Authorization": f"ApiToken {_token(server.token_env)}", "Accept": "application/json"},
        timeout=_TIMEOUT,
        follow_redirects=False,
        trust_env=url.scheme == "https",  # A proxy would see a token that is sent in the clear.
    ) as client:
        log = logging.getLogger("httpx")  # It logs each address, and some list clients.
        log.addFilter(names_no_client)
        try:
            yield Connection(client, server.token_env)
        finally:
            log.removeFilter(names_no_client)


def _json(reply: httpx.Response) -> dict[str, Any] | None:
    with suppress(ValueError):
        if isinstance(body := reply.json(), dict):
            return body
    return None


def _address(text: str) -> httpx.URL:
    if re.search(r"[@?#;]", text) or _TOKEN.search(text):
        raise InputError(
            f"{PLACE}: `url` holds a user, a password, a token or a query. Give only the server's address, and "
            "put a token in the environment variable that `token_env` names."
        )
    url = httpx.URL()
    with suppress(httpx.InvalidURL, ValueError):
        url = httpx.URL(text.strip())
    if url.scheme not in ("http", "https") or not url.host:
        raise InputError(f"{PLACE}: `url` is not a web address. Give one such as https://dhis.example.org.")
    if url.scheme == "http" and not _is_loopback(url.host):
        raise InputError(f"{PLACE}: `url` is plain HTTP, over which others can read the token. Use https://.")
    return url


def _is_loopback(host: str) -> bool:
    with suppress(ValueError):
        return ip_address(host).is_loopback
    return host == "localhost"


def _token(name: str) -> str:
    if _TOKEN.search(name) or not re.fullmatch(r"[A-Za-z_]\w*", name, re.A):
        raise InputError(
            f"{PLACE}: `token_env` must be the name of an environment variable, such as DHIS2_TOKEN, and not "
            "the token. If a token was written there, revoke it and make another."
        )
    if not os.environ.get(name, "").strip():
        # What does not look like a variable's name may be a password.
        shown = name if re.fullmatch(r"[A-Z][A-Z0-9]*(_[A-Z0-9]+)+", name) else "that `token_env` names"
        raise InputError(f"{PLACE}: the environment variable {shown} is not set. Put a DHIS2 token in it.")
    if not re.fullmatch(r"[!-~]+", os.environ[name].strip()):
        raise InputError(
            f"{PLACE}: {name} holds spaces or other signs that no token has. Put only the token in it."
        )
    return os.environ[name].strip()
