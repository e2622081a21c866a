"""A recording's line for any change, which reads back as exactly that change.

It is the trace format's line where that says it all. The other forms are in docs/replay.md.
"""

import base64
import json
import re
import struct
import sys
import zlib
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from enum import Enum
from typing import TypeVar

from veriproxy import _native
from veriproxy.errors import InputError
from veriproxy.formats.config import check_name
from veriproxy.formats.ports import split_port
from veriproxy.formats.text import decimal, excerpt
from veriproxy.model import records
from veriproxy.model.actions.kinds import DEFAULT_PRIORITY
from veriproxy.model.change import (
    ALL_PORT_FLAGS,
    Change,
    Command,
    FlowMod,
    GroupMod,
    Knowledge,
    KnowledgeChange,
    LinkChange,
    Miss,
    MissChange,
    PortChange,
    parse_change,
)
from veriproxy.model.rule import FlowFlag
from veriproxy.model.syntax import ALL_TABLES, parse_port
from veriproxy.model.topology import Link, LinkKind, Port, PortFlag, port_name

# A packed line's checksum starts from this, so that a build with other records refuses the line.
_LAYOUT = zlib.crc32(
    repr((sys.byteorder, [(f[0], *f[4:6]) for f in _native.FIELDS], _native.ACTIONS)).encode()
)
_COMMENT = re.compile(r"(?:^|\s)#")
_Word = TypeVar("_Word", bound=Enum)


def without_comment(line: str) -> str:
    return _COMMENT.split(line, maxsplit=1)[0].strip()


def quoted(text: str) -> str:
    """Any text, as a part of one line that starts no comment."""
    return json.dumps(text).replace("#", "\\u0023")


def unquoted(text: str) -> str:
    with suppress(ValueError):
        if text.startswith('"'):
            return str(json.loads(text))
    raise InputError(f"expected text in double quotes, not {excerpt(text)}")


def format_line(record: bytes, names: Sequence[str], cause: str = "", *, packed: bool = False) -> str:
    """`packed` asks for the form that is quick to write, where a change has one."""
    if packed and records.is_about_tables(record):
        return _packed(record, names)
    (change,) = records.unpack(record, names.__getitem__)
    line = f"{change.switch} {_text(change, cause)}"
    if not isinstance(change, FlowMod | GroupMod):
        return line
    if isinstance(change, FlowMod) and change.command is Command.DELETE:  # its priority means nothing
        change = replace(change, rule=replace(change.rule, priority=DEFAULT_PRIORITY))
    with suppress(InputError):
        if line.isprintable() and parse_line(without_comment(line)) == change:
            return line
    return f"{_packed(record, names)}  # {quoted(str(change))}"


def _packed(record: bytes, names: Sequence[str]) -> str:
    body = records.without_switch(record)
    data = zlib.crc32(body, _LAYOUT).to_bytes(4) + body
    return f"{names[records.switch_of(record)]} packed {base64.b64encode(data).decode()}"


def _text(change: Change, cause: str) -> str:
    match change:
        case FlowMod(_, Command.MODIFY | Command.MODIFY_STRICT as command, rule):
            _, _, rest = str(replace(change, command=Command.MODIFY_STRICT)).partition(
                " "
            )  # with its priority
            return f"{'or_add ' if rule.flags & FlowFlag.ADD_IF_MISSING else ''}{_word(command)} {rest}"
        case PortChange(port, flags, mask):
            among = "" if mask == ALL_PORT_FLAGS else f"/{_flag_words(mask)}"
            return f"state {port_name(port.number)} {_flag_words(flags)}{among}"
        case LinkChange(link, present):
            return f"{'link' if present else 'unlink'} {format_link(link)}"
        case MissChange(_, miss, table):
            return f"miss {'all' if table == ALL_TABLES else table} {_word(miss)}"
        case KnowledgeChange(_, knowledge):
            because = f" {quoted(cause)}" if cause and knowledge is not Knowledge.KNOWN else ""
            return f"tables {_word(knowledge)}{because}"
    return str(change)


def format_link(link: Link) -> str:
    """Without its first switch."""
    kind = "" if link.kind is LinkKind.AUTO else f" {_word(link.kind)}"
    return f"{port_name(link.source.number)} {link.target}{kind}"


def _word(choice: Enum) -> str:
    return choice.name.lower()


def _flag_words(flags: PortFlag) -> str:
    return ",".join(map(_word, flags)) or "none"


def parse_line(line: str) -> Change:
    """Takes a line without its comment."""
    switch, word, rest = (*line.split(maxsplit=2), "", "", "")[:3]
    reader = _READERS.get(word.lower())
    change = reader(switch, rest) if reader else parse_change(line)
    check_name(change.switch, "switch")
    return change


def _choice(word: str, choices: type[_Word]) -> _Word:
    if word.upper() not in choices.__members__:
        raise InputError(f"expected one of {', '.join(map(_word, choices))}, not {excerpt(word)}")
    return choices[word.upper()]


def _words(text: str, least: int, most: int, form: str) -> list[str]:
    words = text.split(maxsplit=most - 1)
    if len(words) < least:
        raise InputError(f"expected {form}, not {excerpt(text)}")
    return words + [""] * (most - len(words))


def _flags(text: str) -> PortFlag:
    words = () if text.lower() == "none" else text.split(",")
    return PortFlag(sum({_choice(word, PortFlag) for word in words}))


def _read_state(switch: str, text: str) -> Change:
    port, state = _words(text, 2, 2, "PORT FLAGS")
    flags, masked, mask = state.partition("/")
    return PortChange(
        Port(switch, parse_port(port, None)), _flags(flags), _flags(mask) if masked else ALL_PORT_FLAGS
    )


def parse_link(switch: str, text: str) -> Link:
    port, target, kind = _words(text, 2, 3, "PORT SWITCH:PORT")
    peer, peer_port = split_port(target)
    return Link(
        Port(check_name(switch, "switch"), parse_port(port, None)),
        Port(check_name(peer, "switch"), parse_port(peer_port, None)),
        _choice(kind or "auto", LinkKind),
    )


def _read_miss(switch: str, text: str) -> Change:
    table, miss = _words(text, 2, 2, "TABLE MISS")
    number = ALL_TABLES if table.lower() == "all" else decimal(table, ALL_TABLES, "table")
    return MissChange(switch, _choice(miss, Miss), number)


def _read_tables(switch: str, text: str) -> Change:
    knowledge, cause = _words(text, 1, 2, "known, uncertain or unseen")
    return KnowledgeChange(switch, _choice(knowledge, Knowledge), cause and unquoted(cause))


def _read_or_add(switch: str, text: str) -> Change:
    change = parse_change(f"{switch} {text}")
    if not isinstance(change, FlowMod) or change.command not in (Command.MODIFY, Command.MODIFY_STRICT):
        raise InputError("or_add goes before modify or modify_strict")
    flags = change.rule.flags | FlowFlag.ADD_IF_MISSING.value
    return replace(change, rule=replace(change.rule, flags=flags))


def _read_packed(switch: str, text: str) -> Change:
    with suppress(ValueError, LookupError, struct.error):
        data = base64.b64decode(text, validate=True)
        record = records.switch_part(0) + data[4:]
        if zlib.crc32(data[4:], _LAYOUT) == int.from_bytes(data[:4]) and records.is_about_tables(record):
            (change,) = records.unpack(record, lambda _: switch)
            return change
    raise InputError("this packed change is damaged, or from a version of veriproxy that packs another way")


_READERS: dict[str, Callable[[str, str], Change]] = {
    "state": _read_state,
    "link": lambda switch, text: LinkChange(parse_link(switch, text)),
    "unlink": lambda switch, text: LinkChange(parse_link(switch, text), present=False),
    "miss": _read_miss,
    "tables": _read_tables,
    "or_add": _read_or_add,
    "packed": _read_packed,
}
