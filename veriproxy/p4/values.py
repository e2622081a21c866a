"""Values of keys and parameters, to and from the text that P4 users write."""

import ipaddress
import re
import socket
from contextlib import suppress

from veriproxy.errors import InputError
from veriproxy.formats.text import excerpt

_MAC = re.compile(r"[0-9a-f]{2}([:-])[0-9a-f]{2}(?:\1[0-9a-f]{2}){4}", re.IGNORECASE)
_ADDRESS = re.compile(r"addr|ip|src|dst|hop|[st]pa\b", re.IGNORECASE)


def read_value(value: object, width: int, name: str) -> int:
    """A number or an address. As in the tutorials' controller, it may be alone in a list, or negative."""
    if isinstance(value, list) and len(value) == 1:
        value = value[0]
    number = _number(value.strip()) if isinstance(value, str) else value
    if not isinstance(number, int):
        raise InputError(f"{name} is {excerpt(str(value))}, not a number or an address")
    if not -(1 << width) <= 2 * number < 2 << width:
        raise InputError(f"{name} has {width} bits, and {excerpt(str(value))} doesn't fit in them")
    return number & (1 << width) - 1


def _number(text: str) -> int | None:
    if _MAC.fullmatch(text):
        return int(text.replace(text[2], ""), 16)
    with suppress(OSError, ValueError):
        if "." in text or ":" in text:
            return int.from_bytes(socket.inet_pton(socket.AF_INET6 if ":" in text else socket.AF_INET, text))
        return int(text, 10 if text.isdigit() else 0)
    return None


def spell_value(value: int, width: int, name: str) -> str:
    """The name decides only whether 32 or 128 bits look like an address."""
    if width == 48:
        return value.to_bytes(6).hex(":")
    if width in (32, 128) and _ADDRESS.search(name.rpartition(".")[2]):
        return str(ipaddress.IPv4Address(value) if width == 32 else ipaddress.IPv6Address(value))
    return f"{value:#06x}" if width == 16 and "type" in name.lower() else str(value)


def prefix_length(mask: int, width: int) -> int | None:
    """None unless the mask is a prefix."""
    open_bits = (1 << width) - 1 ^ mask
    return None if open_bits & open_bits + 1 else mask.bit_count()
