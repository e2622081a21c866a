"""Addresses as users write them: of connections, in Open vSwitch's spelling, and of hosts and switches."""

import ipaddress
import re
from dataclasses import dataclass

from veriproxy.errors import InputError
from veriproxy.formats.text import excerpt

OPENFLOW_PORT = 6653

_HOST = r"(?:\[(?P<ipv6>[\w:.%]+)\]|(?P<host>[\w.-]{1,253}))"
_PORT = r"(?P<port>\d{1,9})"
_ACTIVE = rf"(?ai)(?P<scheme>tcp|ssl):{_HOST}(?::{_PORT})?"
_PASSIVE = rf"(?ai)p(?P<scheme>tcp|ssl):{_PORT}?(?::{_HOST})?"


@dataclass(frozen=True, slots=True)
class Address:
    """One end of a TCP connection."""

    host: str
    port: int
    tls: bool = False

    @property
    def endpoint(self) -> tuple[str, int]:
        """What a socket is bound or connected to."""
        return self.host, self.port

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{'ssl' if self.tls else 'tcp'}:{host}:{self.port}"


def parse_address(text: str) -> Address:
    """Reads tcp:IP:PORT or ssl:IP:PORT. The IP may be a host name, or IPv6 in brackets."""
    if re.match("(?i)p(tcp|ssl):", text.strip()):
        raise InputError(f"{excerpt(text)} is not an address to connect to: write tcp:IP:PORT or ssl:IP:PORT")
    return _address(text, re.fullmatch(_ACTIVE, text.strip()))


def parse_listening_address(text: str) -> Address:
    """Also reads Open vSwitch's ptcp:PORT:IP and pssl:PORT:IP, which without an IP mean every address."""
    bare = text.strip()
    return _address(text, re.fullmatch(_PASSIVE, bare) or re.fullmatch(_ACTIVE, bare.lstrip("pP")))


def parse_plain_address(text: str) -> Address:
    """Reads tcp:IP:PORT, for a command that has no certificates."""
    if (address := parse_address(text)).tls:
        raise InputError(f"{excerpt(text)}: only the proxy speaks TLS, so this address starts with tcp:")
    return address


def _address(text: str, found: re.Match[str] | None) -> Address:
    if not found:
        raise InputError(
            f"{excerpt(text)} is not an address: write tcp:IP:PORT or ssl:IP:PORT, as in tcp:127.0.0.1:6653"
        )
    host, port = found["ipv6"] or found["host"] or "0.0.0.0", int(found["port"] or OPENFLOW_PORT)
    if found["ipv6"] or re.fullmatch(r"[\d.]+", host):
        ip_address(host)
    elif not all(0 < len(label) < 64 for label in host.removesuffix(".").split(".")):
        raise InputError(f"{excerpt(host)} is not a host name")
    if port > 65535:
        raise InputError(f"{port} is not a TCP port: the highest is 65535")
    return Address(host, port, found["scheme"].lower() == "ssl")


def datapath_id(text: str) -> int:
    """Sixteen digits are hexadecimal, as Open vSwitch prints them, even where all are below ten."""
    text = text.strip().lower()
    if re.fullmatch(r"[0-9a-f]{16}|0x[0-9a-f]{1,16}|([0-9a-f]{2}:){7}[0-9a-f]{2}", text):
        return int(text.replace(":", ""), 16)
    if re.fullmatch(r"0|[1-9][0-9]{0,19}|0+[0-9]", text) and int(text) < 1 << 64:
        return int(text)
    raise InputError(
        f"{excerpt(text)} is not a datapath id: write a 64-bit number in decimal without leading zeros, "
        "in hexadecimal after 0x, or as exactly 16 hex digits"
    )


def ip_address(text: str) -> str:
    try:
        return str(ipaddress.ip_address(text.strip()))
    except ValueError:
        raise InputError(f"{excerpt(text)} is not an IP address") from None


def mac_address(text: str) -> str:
    if not re.fullmatch(r"([0-9a-f]{1,2}[:-]){5}[0-9a-f]{1,2}", text.strip().lower()):
        raise InputError(f"{excerpt(text)} is not a MAC address, such as 00:00:00:00:00:01")
    return ":".join(part.zfill(2) for part in re.split("[:-]", text.strip().lower()))
