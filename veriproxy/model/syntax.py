"""The lowest level of ovs-ofctl's syntax: lists of keys and values, numbers, ports and tables."""

import json
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

from veriproxy.errors import InputError, suggest
from veriproxy.model.topology import ReservedPort

PortNames = Mapping[str, int] | None

ALL_TABLES = 0xFF
MAX_TEXT = 1 << 20  # characters in a rule or a group; the 64 kB of a message print as much less

_KEY = re.compile(r'[,\s]*("(?:[^"\\]|\\.)*"|[^:=(),\s]*)')
_PLAIN_VALUE = re.compile(r'[^(),\s"]*')
_STRUCTURE = re.compile(r'"(?:[^"\\]|\\.)*"|["(),\s]')
_NUMBER = re.compile(r"0[xX][0-9a-fA-F]{1,256}|0[0-7]{0,64}|[1-9][0-9]{0,64}")
_RESERVED_PORTS = {port.name.lower(): int(port) for port in ReservedPort} | {"none": int(ReservedPort.ANY)}


class Item(NamedTuple):
    """One of `key`, `key=value`, `key:value` and `key(value)`."""

    key: str  # as written
    value: str
    text: str  # the whole item


def quote(text: str) -> str:
    """A user's text, fit to show in a message: short, in quotes, and with no control characters."""
    short = text if len(text) <= 80 else text[:77] + "..."
    return '"' + "".join(c if c.isprintable() else ascii(c)[1:-1] for c in short) + '"'


def nearest(name: str, known: Iterable[str]) -> str:
    """As `suggest`, but swapped letters count as nearest: these names are short and much alike."""
    names, letters = list(known), sorted(name)
    return suggest(name[:80], [other for other in names if sorted(other) == letters] or names)


def items(text: str) -> Iterator[Item]:
    """The items of a list that commas or spaces separate."""
    if len(text) > MAX_TEXT:
        raise InputError(f"the text is longer than the limit of {MAX_TEXT:,} characters")
    position = 0
    while (found := _KEY.match(text, position)) and found.start(1) < len(text):
        key, start, position = found[1], found.start(1), found.end()
        if not key:
            raise InputError(f"expected a name at {quote(text[start:])}")
        delimiter, value = text[position : position + 1], ""
        if delimiter in ("=", ":"):
            end = _end_of_value(text, position + 1, bracketed=False)
            value, position = text[position + 1 : end], end
        elif delimiter == "(":
            end = _end_of_value(text, position + 1, bracketed=True)
            value, position = text[position + 1 : end], end + 1
            if text.startswith("->", position):  # check_pkt_larger(1500)->reg0[0]
                position = _end_of_value(text, position, bracketed=False)
        yield Item(key, value, text[start:position])


def _end_of_value(text: str, start: int, bracketed: bool) -> int:
    plain = _PLAIN_VALUE.match(text, start)
    if plain and not bracketed and text[plain.end() : plain.end() + 1] in ", ":
        return plain.end()
    depth = 0
    for found in _STRUCTURE.finditer(text, start):
        token = found[0]
        if token == '"':
            raise InputError(f"a quotation mark is never closed in {quote(text[start:])}")
        if token == "(":
            depth += 1
        elif token == ")" and depth:
            depth -= 1
        elif token == ")":
            if bracketed:
                return found.start()
            raise InputError(f'a ")" closes nothing in {quote(text[start : found.end()])}')
        elif len(token) == 1 and not depth and not bracketed:
            return found.start()
    if depth or bracketed:
        raise InputError(f'a "(" is never closed in {quote(text[start - 1 :])}')
    return len(text)


def is_number(text: str) -> bool:
    """Whether `parse_number` can read the text, given enough bits."""
    return _NUMBER.fullmatch(text) is not None


def parse_number(text: str, bits: int, what: str) -> int:
    """A number as C writes it: decimal, hex after 0x, or octal after 0."""
    text = text.strip()
    if not is_number(text):
        raise InputError(f"{what}: {quote(text)} is not a number" if text else f"{what} needs a value")
    number = int(text, 16 if text[1:2] in ("x", "X") else 8 if text[0] == "0" else 10)
    if number >> bits:
        raise InputError(f"{what}: {quote(text)} doesn't fit in {bits} bit{'s' * (bits > 1)}")
    return number


def parse_mask(text: str, bits: int, what: str) -> int:
    """A number, or -1 for all ones."""
    return (1 << bits) - 1 if text == "-1" else parse_number(text, bits, what)


def format_hex(number: int) -> str:
    """As C's %#x, which gives zero no prefix."""
    return f"{number:#x}" if number else "0"


def widen_port(number: int) -> int:
    """The 32-bit number of a port that may be given by its 16-bit number."""
    return number + 0xFFFF0000 if 0xFF00 <= number <= 0xFFFF else number


def is_port(text: str, ports: PortNames) -> bool:
    """Whether a bare word among actions names a port."""
    return (
        text.isdigit()
        or text[0] == '"'
        or text.lower() in _RESERVED_PORTS
        or (ports is not None and text in ports)
    )


def parse_port(text: str, ports: PortNames = None) -> int:
    """A port's number, from a number, a reserved name, or a name in `ports`, which may be quoted."""
    name = text = text.strip()
    if not text:
        raise InputError("a port is missing")
    if text.isascii() and text.isdigit():  # always decimal
        return widen_port(parse_number(text.lstrip("0") or "0", 32, "port"))
    if reserved := _RESERVED_PORTS.get(text.lower()):
        return reserved
    if text[0] == '"':
        try:
            name = json.loads(text)
        except ValueError:
            raise InputError(f"{quote(text)} is not a well-quoted port name") from None
    try:
        return ({} if ports is None else ports)[name]
    except KeyError:
        known = [known for known in ports or () if known.isprintable()]
        raise InputError(f"no port is named {quote(name)}{nearest(name, known)}") from None


def parse_table(text: str) -> int:
    """A table's number."""
    text = text.strip()
    if text.lower() == "all":
        return ALL_TABLES
    if text[:1].isalpha() or text[:1] == '"':
        raise InputError(f"table {quote(text)} needs its number; ovs-ofctl prints those with --no-names")
    return parse_number((text.lstrip("0") or "0") if text.isdigit() else text, 8, "table")
