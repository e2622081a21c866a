"""Decides who may ask: on loopback only under a loopback name, and with a token only those who have it."""

import base64
import hmac
import ipaddress
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from http import HTTPStatus


class Refusal(Exception):
    """A request that gets an error. Its text is the cause, which the client is told."""

    def __init__(self, status: HTTPStatus, cause: str) -> None:
        super().__init__(cause)
        self.status = status


@dataclass(frozen=True, slots=True)
class Guard:
    """`host` is the name in the configuration, which the operator may have given to a loopback address."""

    host: str
    loopback: bool
    token: str | None = field(default=None, repr=False)

    def check(self, headers: Mapping[str, str]) -> None:
        """Raises Refusal."""
        # A site that points its own name at 127.0.0.1 could otherwise read the API from a visitor's browser.
        if self.loopback and not self._is_own(headers.get("Host", "localhost")):
            raise Refusal(HTTPStatus.FORBIDDEN, "the Host header must be localhost or a loopback address")
        # Another site can't read the answers, but it could keep the proxy busy making them.
        if headers.get("Sec-Fetch-Site") == "cross-site" and headers.get("Sec-Fetch-Dest") != "document":
            raise Refusal(HTTPStatus.FORBIDDEN, "other sites may link here, but not load from here")
        if self.token is None:
            return
        if not hmac.compare_digest(_offered(headers.get("Authorization", "")), self.token.encode()):
            cause = 'give the token as "Authorization: Bearer TOKEN", or as the password of any user name'
            raise Refusal(HTTPStatus.UNAUTHORIZED, cause)

    def _is_own(self, header: str) -> bool:
        """The port may be any, since a tunnel changes it."""
        found = re.fullmatch(r"(?a)(?:\[([\w:.]+)\]|([\w.-]+))(?::\d*)?", header.lower())
        name = (found[1] or found[2]).removesuffix(".") if found else ""
        return name in ("localhost", self.host) or is_loopback(name)


def is_loopback(host: str) -> bool:
    """Whether this is a loopback address. A name is none."""
    try:
        address = ipaddress.ip_address(host)
    except ValueError:
        return False
    return (getattr(address, "ipv4_mapped", None) or address).is_loopback


def _offered(authorization: str) -> bytes:
    scheme, _, value = authorization.strip().partition(" ")
    try:
        if scheme.lower() == "basic":  # what a browser sends once it has asked its user
            return base64.b64decode(value).partition(b":")[2]
        return value.strip().encode() if scheme.lower() == "bearer" else b""
    except ValueError:
        return b""
