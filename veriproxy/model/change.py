"""Everything that can happen to a network's forwarding state, and the trace format's line for each."""

import re
from dataclasses import dataclass, replace
from enum import IntEnum

from veriproxy.errors import InputError
from veriproxy.model.actions.kinds import DEFAULT_PRIORITY
from veriproxy.model.rule import (
    ALL_GROUPS,
    ANY_GROUP,
    FlowFlag,
    FlowText,
    Group,
    GroupText,
    Rule,
    format_group_id,
    parse_group_id,
)
from veriproxy.model.syntax import (
    ALL_TABLES,
    PortNames,
    format_hex,
    nearest,
    parse_mask,
    parse_number,
    parse_port,
    quote,
)
from veriproxy.model.topology import Link, Port, PortFlag, ReservedPort, port_name

FIRST_BUCKET = 0xFFFFFFFD
LAST_BUCKET = 0xFFFFFFFE
ALL_BUCKETS = 0xFFFFFFFF
ALL_PORT_FLAGS = ~PortFlag(0)


class Command(IntEnum):
    """What a FlowMod or a GroupMod does. The numbers are those of enum vp_command."""

    ADD = 0
    MODIFY = 1
    MODIFY_STRICT = 2
    DELETE = 3
    DELETE_STRICT = 4
    GROUP_ADD = 5
    GROUP_MODIFY = 6
    GROUP_DELETE = 7
    GROUP_INSERT_BUCKET = 8
    GROUP_REMOVE_BUCKET = 9
    GROUP_ADD_OR_MODIFY = 10


class Miss(IntEnum):
    """What happens to a packet that matches no rule of a table."""

    DROP = 0
    CONTROLLER = 1
    CONTINUE = 2


class Knowledge(IntEnum):
    """How far the model of a switch can be trusted."""

    KNOWN = 0
    UNCERTAIN = 1
    UNSEEN = 2


_FLOW_COMMANDS = {command.name.lower(): command for command in Command if command < Command.GROUP_ADD}
_GROUP_COMMANDS = {
    "add": Command.GROUP_ADD,
    "modify": Command.GROUP_MODIFY,
    "delete": Command.GROUP_DELETE,
    "insert_bucket": Command.GROUP_INSERT_BUCKET,
    "remove_bucket": Command.GROUP_REMOVE_BUCKET,
    "add_or_mod": Command.GROUP_ADD_OR_MODIFY,
}
_COMMAND_WORDS = {command: word for word, command in (*_FLOW_COMMANDS.items(), *_GROUP_COMMANDS.items())}
_BUCKET_IDS = {"first": FIRST_BUCKET, "last": LAST_BUCKET, "all": ALL_BUCKETS}

_DOWN = PortFlag.ADMIN_DOWN | PortFlag.LINK_DOWN
# The words of ovs-ofctl mod-port; each with "no-" before it sets its flag.
_PORT_ABILITIES = {
    "receive": PortFlag.NO_RECV,
    "flood": PortFlag.NO_FLOOD,
    "forward": PortFlag.NO_FWD,
    "packet-in": PortFlag.NO_PACKET_IN,
}
# Each word's flags and mask.
_PORT_WORDS = {
    "up": (PortFlag.PRESENT, PortFlag.PRESENT | _DOWN),
    "down": (PortFlag.PRESENT | PortFlag.LINK_DOWN, PortFlag.PRESENT | _DOWN),
    "removed": (PortFlag(0), ALL_PORT_FLAGS),
    **{word: (PortFlag(0), flag) for word, flag in _PORT_ABILITIES.items()},
    **{f"no-{word}": (flag, flag) for word, flag in _PORT_ABILITIES.items()},
}
_FIRST_WORD = re.compile(r"\s*([^\s,]*)[\s,]*(.*)", re.DOTALL)


@dataclass(frozen=True, slots=True)
class FlowMod:
    """Adds a rule, or changes or deletes those that `rule` and the filters pick. Table 255 is all tables."""

    switch: str
    command: Command
    rule: Rule
    cookie_mask: int = 0
    out_port: int = ReservedPort.ANY
    out_group: int = ANY_GROUP

    def __str__(self) -> str:
        rule, words = self.rule, [_COMMAND_WORDS[self.command]]
        if self.command == Command.ADD:
            return f"add {rule}"
        if self.cookie_mask:
            words.append(f"cookie={format_hex(rule.cookie)}/{format_hex(self.cookie_mask)},")
        elif rule.flags & FlowFlag.SET_COOKIE:
            words.append(f"cookie={format_hex(rule.cookie)},")
        if self.command in (Command.MODIFY, Command.DELETE):  # which take no account of priority
            rule = replace(rule, priority=DEFAULT_PRIORITY)
        if self.command in (Command.MODIFY, Command.MODIFY_STRICT):
            return " ".join((*words, str(replace(rule, cookie=0))))
        if rule.table != ALL_TABLES:
            words.append(f"table={rule.table},")
        if self.out_port != ReservedPort.ANY:
            words.append(f"out_port={port_name(self.out_port)},")
        if self.out_group != ANY_GROUP:
            words.append(f"out_group={format_group_id(self.out_group)},")
        return " ".join((*words, rule.selector)).rstrip(", ")


@dataclass(frozen=True, slots=True)
class GroupMod:
    """Adds, changes or deletes a group. `bucket_id` is where to insert buckets, or which to remove."""

    switch: str
    command: Command
    group: Group
    bucket_id: int = ALL_BUCKETS

    def __str__(self) -> str:
        words = [f"group_id={format_group_id(self.group.id)}"]
        if self.command in (Command.GROUP_INSERT_BUCKET, Command.GROUP_REMOVE_BUCKET):
            names = {number: name for name, number in _BUCKET_IDS.items()}
            words += [
                f"command_bucket_id={names.get(self.bucket_id, self.bucket_id)}",
                *self.group.bucket_words,
            ]
        elif self.command != Command.GROUP_DELETE:
            words = [str(self.group)]
        return f"group {_COMMAND_WORDS[self.command]} {','.join(words)}"


@dataclass(frozen=True, slots=True)
class PortChange:
    """Gives the flags in `mask` their values in `flags`. A port without PRESENT is gone."""

    port: Port
    flags: PortFlag
    mask: PortFlag = ALL_PORT_FLAGS

    @property
    def switch(self) -> str:
        return self.port.switch

    def __str__(self) -> str:
        words = ["port", port_name(self.port.number)]
        if self.mask & ~self.flags & PortFlag.PRESENT:
            return " ".join((*words, "removed"))
        if self.mask & (PortFlag.PRESENT | _DOWN):
            words.append("down" if self.mask & self.flags & _DOWN else "up")
        for word, flag in _PORT_ABILITIES.items():
            if self.mask & self.flags & flag:
                words.append(f"no-{word}")
            elif self.mask & flag and not self.mask & _DOWN:
                words.append(word)
        return " ".join(words)


@dataclass(frozen=True, slots=True)
class LinkChange:
    """Adds or removes one direction of a link."""

    link: Link
    present: bool = True

    @property
    def switch(self) -> str:
        return self.link.source.switch

    def __str__(self) -> str:
        state = "added" if self.present else "removed"
        return f"link from port {port_name(self.link.source.number)} to {self.link.target} {state}"


@dataclass(frozen=True, slots=True)
class MissChange:
    """Sets what a miss does in one table, or in all."""

    switch: str
    miss: Miss
    table: int = ALL_TABLES

    def __str__(self) -> str:
        where = "every table" if self.table == ALL_TABLES else f"table {self.table}"
        return f"miss in {where}: {self.miss.name.lower()}"


@dataclass(frozen=True, slots=True)
class KnowledgeChange:
    """Says how far the model of a switch can be trusted, and why."""

    switch: str
    knowledge: Knowledge
    cause: str = ""

    def __str__(self) -> str:
        return f"tables {self.knowledge.name.lower()}" + (f": {self.cause}" if self.cause else "")


Change = FlowMod | GroupMod | PortChange | LinkChange | MissChange | KnowledgeChange


def parse_change(line: str, ports: PortNames = None) -> Change:
    """Reads a line of a trace: a switch, then a line of an add-flows file, "group ..." or "port ..."."""
    switch, text = (*line.split(maxsplit=1), "", "")[:2]
    if not text or "=" in switch or (switch.lower() in _FLOW_COMMANDS and "=" in text.split()[0]):
        raise InputError(f'expected a switch and a change, as in "s1 add ip,actions=drop", not {quote(line)}')
    if not switch.isprintable():
        raise InputError(f"the switch's name {quote(switch)} has a control character")
    word, rest = _first_word(text)
    if word == "port":
        return _parse_port_change(switch, rest, ports)
    if word == "group":
        return parse_group_mod(switch, rest, ports)
    return parse_flow_mod(switch, rest if word == "flow" else text, ports)


def _first_word(text: str) -> tuple[str, str]:
    found = _FIRST_WORD.match(text)
    assert found  # the pattern matches any text
    return found[1].lower(), found[2]


def parse_flow_mod(switch: str, text: str, ports: PortNames = None) -> FlowMod:
    """Reads a line of an add-flows file or a dump, as ovs-ofctl does for OpenFlow 1.3.

    With no command it is an add. With no table, a delete covers all tables, and the others table 0.
    """
    word, rest = _first_word(text)
    command = _FLOW_COMMANDS.get(word, Command.ADD)
    if word not in _FLOW_COMMANDS and "=" not in word and (hint := _nearest_command(word)):
        raise InputError(f"no command is named {quote(word)}{hint}")
    parts = FlowText(rest if word in _FLOW_COMMANDS else text, ports)
    if command == Command.ADD:
        return FlowMod(switch, command, parts.added_rule())
    if command == Command.DELETE and "priority" in parts.settings:
        raise InputError("delete takes no priority; delete_strict does")
    value, masked, mask_text = parts.settings.get("cookie", "0/0").partition("/")
    cookie = parse_mask(value, 64, "cookie")
    mask = parse_mask(mask_text, 64, "the cookie's mask") if masked else 0
    if command in (Command.MODIFY, Command.MODIFY_STRICT):
        parts.refuse(word, "out_port", "out_group")
        if masked:
            return FlowMod(switch, command, parts.rule_with_actions(cookie & mask), mask)
        return FlowMod(switch, command, parts.rule_with_actions(cookie, FlowFlag.SET_COOKIE.value))
    if parts.actions is not None:
        raise InputError(f"{word} takes no actions; out_port and out_group pick rules by what they do")
    if not masked:
        raise InputError(f"to {word} by cookie, give a mask, as in cookie={format_hex(cookie)}/-1")
    parts.refuse(word, "idle_timeout", "hard_timeout", "importance")
    out_port = parse_port(parts.settings.get("out_port", "any"), ports)
    out_group = parse_group_id(parts.settings.get("out_group", "any"))
    return FlowMod(switch, command, parts.rule(ALL_TABLES, cookie & mask), mask, out_port, out_group)


def _nearest_command(word: str) -> str:
    """A suggestion, if the word looks like a misspelt command. No field's name starts as these do."""
    return nearest(word, _FLOW_COMMANDS) if word.startswith(("ad", "de", "mo")) else ""


def parse_group_mod(switch: str, text: str, ports: PortNames = None) -> GroupMod:
    """Reads a line of an add-groups file or a dump. With no command it is an add."""
    word, rest = _first_word(text)
    command = _GROUP_COMMANDS.get(word, Command.GROUP_ADD)
    if word and word not in _GROUP_COMMANDS and word.isidentifier():
        raise InputError(f"no group command is named {quote(word)}{nearest(word, _GROUP_COMMANDS)}")
    parts = GroupText(rest if word in _GROUP_COMMANDS else text, ports)
    if command == Command.GROUP_DELETE:
        return GroupMod(switch, command, Group(parts.group().id if parts.settings else ALL_GROUPS))
    if command not in (Command.GROUP_INSERT_BUCKET, Command.GROUP_REMOVE_BUCKET):
        return GroupMod(switch, command, parts.whole_group())
    place = parts.settings.get("command_bucket_id", "")
    bucket_id = _BUCKET_IDS.get(place.lower()) or parse_number(place, 32, "command_bucket_id")
    return GroupMod(switch, command, parts.group(), bucket_id)


def _parse_port_change(switch: str, text: str, ports: PortNames) -> PortChange:
    if len(text.split()) < 2:
        raise InputError('expected a port and its state, as in "port 2 down"')
    port, *words = text.split()
    flags = mask = PortFlag(0)
    for word in words:
        if word.lower() not in _PORT_WORDS:
            raise InputError(f"a port can't be {quote(word)}{nearest(word.lower(), _PORT_WORDS)}")
        new_flags, new_mask = _PORT_WORDS[word.lower()]
        flags, mask = flags & ~new_mask | new_flags, mask | new_mask
    return PortChange(Port(switch, parse_port(port, ports)), flags, mask)
