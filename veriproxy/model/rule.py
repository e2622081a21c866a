"""What a switch's tables hold: rules and groups, and their text."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from enum import IntEnum, IntFlag

from veriproxy.errors import InputError
from veriproxy.model.actions import Action, Conjunction, GotoTable, format_actions, parse_actions
from veriproxy.model.actions.kinds import DEFAULT_PRIORITY
from veriproxy.model.actions.parser import parse_action_set
from veriproxy.model.match import Match
from veriproxy.model.match_syntax import parse_match
from veriproxy.model.syntax import (
    ALL_TABLES,
    PortNames,
    items,
    nearest,
    parse_number,
    parse_port,
    parse_table,
    quote,
)
from veriproxy.model.topology import ReservedPort, port_name

ALL_GROUPS = 0xFFFFFFFC
ANY_GROUP = 0xFFFFFFFF


class FlowFlag(IntFlag):
    """A rule's flags. The last two belong to a modify and have no keyword."""

    SEND_FLOW_REM = 1
    CHECK_OVERLAP = 2
    RESET_COUNTS = 4
    NO_PACKET_COUNTS = 8
    NO_BYTE_COUNTS = 16
    ADD_IF_MISSING = 0x100  # as before OpenFlow 1.2
    SET_COOKIE = 0x200  # gives the rules that it changes its cookie, as in OpenFlow 1.0


_FLAGS = {name.lower(): int(flag) for name, flag in FlowFlag.__members__.items() if flag < 0x100}
_NUMBERS = ("priority", "idle_timeout", "hard_timeout", "importance")
_SETTINGS = ("table", "cookie", "out_port", "out_group", *_NUMBERS)
_KEYWORDS = (*_SETTINGS, *_FLAGS, "actions")
_IGNORED = frozenset(
    {"duration", "n_packets", "n_bytes", "idle_age", "hard_age", "n_offload_packets", "n_offload_bytes"}
    | {"no_readonly_table", "allow_hidden_fields"}
)
# Quoted port names are matched only to be skipped.
_ACTIONS_KEY = re.compile(r'"(?:[^"\\]|\\.)*"?|(?<![^,\s])(actions?\s*[=:])', re.IGNORECASE)
_BUCKET_KEY = re.compile(r'"(?:[^"\\]|\\.)*"?|(?<![^,\s])(bucket\s*[=:])', re.IGNORECASE)


def _split_at(key: re.Pattern[str], text: str) -> list[str]:
    """The text before the first key, then the text after each."""
    parts, start = [], 0
    for found in key.finditer(text):
        if found[1]:
            parts.append(text[start : found.start()])
            start = found.end()
    return [*parts, text[start:]]


@dataclass(frozen=True, slots=True)
class Rule:
    """One entry of a flow table."""

    match: Match = field(default_factory=Match)
    actions: tuple[Action, ...] = ()
    priority: int = DEFAULT_PRIORITY
    table: int = 0
    cookie: int = 0
    idle_timeout: int = 0
    hard_timeout: int = 0
    flags: int = 0  # FlowFlag
    importance: int = 0

    def __post_init__(self) -> None:
        if not isinstance(self.actions, tuple):
            object.__setattr__(self, "actions", tuple(self.actions))

    @classmethod
    def parse(cls, text: str, ports: PortNames = None) -> Rule:
        """Reads a line of dump-flows, or the argument of add-flow. Raises InputError."""
        return FlowText(text, ports).added_rule()

    @property
    def selector(self) -> str:
        """The priority and the match, which tell a rule from the others in its table."""
        priority = "" if self.priority == DEFAULT_PRIORITY else f"priority={self.priority}"
        return ",".join(filter(None, (priority, str(self.match))))

    @property
    def is_clause(self) -> bool:
        """Whether it is a clause of a conjunctive match, and so handles no packet itself."""
        return any(isinstance(action, Conjunction) for action in self.actions)

    def __str__(self) -> str:
        """As dump-flows --no-stats prints it."""
        numbers = ("table", "idle_timeout", "hard_timeout")
        words = [f"cookie={self.cookie:#x},"] if self.cookie else []
        words += [f"{name}={getattr(self, name)}," for name in numbers if getattr(self, name)]
        words += [name for name, flag in _FLAGS.items() if self.flags & flag]
        words += [f"importance={self.importance},"] if self.importance else []
        return " ".join(filter(None, (*words, self.selector, f"actions={format_actions(self.actions)}")))


class FlowText:
    """The parts of a rule's text. Which of them it may have, and what they mean, depends on the command."""

    def __init__(self, text: str, ports: PortNames) -> None:
        head, *tails = _split_at(_ACTIONS_KEY, text)
        if len(tails) > 1:
            raise InputError('"actions=" is there twice; each rule needs a line of its own')
        self.settings: dict[str, str] = {}
        self.flags = 0
        fields = []
        for item in items(head):
            name = item.key.lower()
            if name in _SETTINGS:
                self.settings[name] = item.value
            elif name in _FLAGS:
                self.flags |= _FLAGS[name]
            elif name not in _IGNORED:
                fields.append(item)
        self.actions = parse_actions(tails[0], ports) if tails else None
        self.match = Match(*parse_match(fields, ports, _KEYWORDS))

    def refuse(self, command: str, *settings: str) -> None:
        """Raises InputError if the text has one of these settings."""
        for name in settings:
            if name in self.settings:
                raise InputError(f"{command} takes no {name}")

    def rule(self, default_table: int, cookie: int, flags: int = 0) -> Rule:
        """The rule, with what the command makes of the text's table and cookie."""
        given = self.settings
        table = parse_table(given["table"]) if "table" in given else default_table
        numbers = {name: parse_number(given[name], 16, name) for name in _NUMBERS if name in given}
        return Rule(
            self.match, self.actions or (), table=table, cookie=cookie, flags=self.flags | flags, **numbers
        )

    def rule_with_actions(self, cookie: int, flags: int = 0) -> Rule:
        """The rule of an add or a modify."""
        if self.actions is None:
            raise InputError('the rule has no "actions="')
        rule = self.rule(0, cookie, flags)
        last = rule.actions[-1] if rule.actions else None
        if isinstance(last, GotoTable) and last.table <= rule.table != ALL_TABLES:
            raise InputError(
                f"goto_table:{last.table} must lead to a table after {rule.table}; resubmit may go back"
            )
        return rule

    def added_rule(self) -> Rule:
        """The rule of an add."""
        self.refuse("a new rule", "out_port", "out_group")
        cookie = self.settings.get("cookie", "0")
        if "/" in cookie:
            raise InputError("a new rule's cookie takes no mask")
        if "table" in self.settings and parse_table(self.settings["table"]) == ALL_TABLES:
            del self.settings["table"]
        return self.rule_with_actions(parse_number(cookie, 64, "cookie"))


class GroupType(IntEnum):
    """Which of a group's buckets run."""

    ALL = 0
    SELECT = 1
    INDIRECT = 2
    FAST_FAILOVER = 3


_GROUP_TYPES = {name.lower(): kind for name, kind in GroupType.__members__.items()}
_GROUP_TYPES["ff"] = GroupType.FAST_FAILOVER
# How a select group chooses is of no account, since every choice is checked.
_GROUP_KEYS = (
    "group_id",
    "type",
    "command_bucket_id",
    "selection_method",
    "selection_method_param",
    "fields",
)


def parse_group_id(text: str) -> int:
    """A group's number, or "all" or "any"."""
    named = {"all": ALL_GROUPS, "any": ANY_GROUP}
    return named.get(text.lower()) or parse_number(text, 32, "group")


def format_group_id(group: int) -> str:
    """A group's number, or "all" or "any"."""
    return {ALL_GROUPS: "all", ANY_GROUP: "any"}.get(group, str(group))


@dataclass(frozen=True, slots=True)
class Bucket:
    """One action set of a group."""

    actions: tuple[Action, ...] = ()
    id: int = 0  # before OpenFlow 1.5, its place in the group
    weight: int = 0
    watch_port: int = ReservedPort.ANY
    watch_group: int = ANY_GROUP


@dataclass(frozen=True, slots=True)
class Group:
    """One entry of the group table."""

    id: int
    type: GroupType = GroupType.ALL
    buckets: tuple[Bucket, ...] = ()

    @classmethod
    def parse(cls, text: str, ports: PortNames = None) -> Group:
        """Reads a line of dump-groups, or the argument of add-group. Raises InputError."""
        return GroupText(text, ports).whole_group()

    @property
    def bucket_words(self) -> list[str]:
        """Each bucket's text, without what goes without saying."""
        numbered = any(bucket.id != place for place, bucket in enumerate(self.buckets))
        words = []
        for bucket in self.buckets:
            options = (
                numbered and f"bucket_id:{bucket.id}",
                bucket.weight != (self.type == GroupType.SELECT) and f"weight:{bucket.weight}",
                bucket.watch_port != ReservedPort.ANY and f"watch_port:{port_name(bucket.watch_port)}",
                bucket.watch_group != ANY_GROUP and f"watch_group:{bucket.watch_group}",
                f"actions={format_actions(bucket.actions)}",
            )
            words.append("bucket=" + ",".join(option for option in options if option))
        return words

    def __str__(self) -> str:
        kind = "ff" if self.type == GroupType.FAST_FAILOVER else GroupType(self.type).name.lower()
        return ",".join((f"group_id={format_group_id(self.id)}", f"type={kind}", *self.bucket_words))


class GroupText:
    """The parts of a group's text. Which of them it needs depends on the command."""

    def __init__(self, text: str, ports: PortNames) -> None:
        head, *buckets = _split_at(_BUCKET_KEY, text)
        self.settings: dict[str, str] = {}
        for key, value, _ in items(head):
            if key.lower() not in _GROUP_KEYS:
                hint = nearest(key.lower(), (*_GROUP_KEYS, "bucket"))
                raise InputError(f"a group has no setting {quote(key)}{hint}")
            self.settings[key.lower()] = value
        kind = self.settings.get("type", "all")
        if kind.lower() not in _GROUP_TYPES:
            raise InputError(f"no group type is named {quote(kind)}{nearest(kind.lower(), _GROUP_TYPES)}")
        self.type = _GROUP_TYPES[kind.lower()]
        self.buckets = tuple(self._bucket(bucket, place, ports) for place, bucket in enumerate(buckets))

    def _bucket(self, text: str, place: int, ports: PortNames) -> Bucket:
        numbers = {"id": place, "weight": int(self.type == GroupType.SELECT)}
        actions = []
        for key, value, item in items(text):
            match key.lower():
                case "bucket_id":
                    numbers["id"] = parse_number(value, 32, "bucket_id")
                case "weight":
                    numbers["weight"] = parse_number(value, 16, "weight")
                case "watch_port":
                    numbers["watch_port"] = parse_port(value, ports)
                case "watch_group":
                    numbers["watch_group"] = parse_group_id(value)
                case "actions" | "action":
                    actions.append(value)
                case _:
                    actions.append(item)
        if not actions:
            raise InputError('a bucket needs actions, if only "drop"')
        return Bucket(parse_action_set(",".join(actions), ports), **numbers)

    def group(self) -> Group:
        """The group, with whatever the text has of it."""
        if "group_id" not in self.settings:
            raise InputError('the group has no "group_id="')
        if len({bucket.id for bucket in self.buckets}) < len(self.buckets):
            raise InputError("two buckets have the same bucket_id")
        return Group(parse_group_id(self.settings["group_id"]), self.type, self.buckets)

    def whole_group(self) -> Group:
        """The group of an add or a modify."""
        group = self.group()
        if "type" not in self.settings:
            raise InputError('the group has no "type="')
        if group.id > 0xFFFFFF00:
            raise InputError(f"group_id={format_group_id(group.id)} is reserved")
        if group.type == GroupType.INDIRECT and len(group.buckets) > 1:
            raise InputError("an indirect group has one bucket")
        return group
