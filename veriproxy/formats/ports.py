"""Reads a port as users write it: SWITCH:PORT."""

import re
from collections.abc import Callable, Iterable

from veriproxy.errors import InputError
from veriproxy.formats.text import excerpt
from veriproxy.model.topology import Port, ReservedPort, port_name

MAX_PORT = 0xFFFFFF00
_LOCAL_IN_16_BITS = 65534

PortLookup = Callable[[str, str], int]
"""Gives the number of a switch's port from its name, or raises InputError."""


def split_port(text: str) -> tuple[str, str]:
    """The two halves of SWITCH:PORT."""
    switch, _, port = (part.strip() for part in text.partition(":"))
    if not switch or not port:
        raise InputError(f"{excerpt(text)} is not a port: write SWITCH:PORT, as in s1:2")
    return switch, port


def missing_port(port: Port, known: Iterable[Port]) -> InputError:
    """The error for a port that its switch lacks, with the nearest that it has."""
    nearest = min(known, key=lambda other: abs(other.number - port.number), default=None)
    hint = f' (did you mean "{nearest}"?)' if nearest else ""
    return InputError(f"{port.switch} has no port {port_name(port.number)}{hint}")


def port_number(text: str) -> int | None:
    """The number of a port that is written as one, or as LOCAL. None for a name."""
    if text.upper() == "LOCAL":
        return ReservedPort.LOCAL.value
    if not re.fullmatch(r"-?[0-9]+", text):
        return None
    number = int(text) if len(text) <= 20 else 0
    if number in (_LOCAL_IN_16_BITS, ReservedPort.LOCAL):
        return ReservedPort.LOCAL.value
    if not 1 <= number <= MAX_PORT:
        raise InputError(f"port numbers run from 1 to {MAX_PORT}, so {excerpt(text)} is not one")
    return number
