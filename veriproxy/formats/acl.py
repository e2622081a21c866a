"""Turns the ACL lines of APKeep's format into FlowMods.

An ACL is one switch, however often it is used. Each use is one port, with a one-way link in and another out,
so `permit` is an output to IN_PORT: the rules are stored once, and none has to match the port.
"""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from ipaddress import AddressValueError, IPv4Address
from itertools import product

from veriproxy.errors import InputError
from veriproxy.formats.config import check_name
from veriproxy.formats.text import decimal, excerpt
from veriproxy.model.actions import Output
from veriproxy.model.change import Command, FlowMod
from veriproxy.model.match import Match
from veriproxy.model.rule import Rule
from veriproxy.model.topology import ReservedPort

ACL_LINE = (
    "+ acl ACL access-list NAME permit|deny PROTO_LOW PROTO_HIGH "
    "SRC WILDCARD PORT_LOW PORT_HIGH DST WILDCARD PORT_LOW PORT_HIGH PRIORITY"
)
NODE_PORTS = ("inport", "permit")
DEFAULT_DENY = Rule(Match(), (), priority=0)

_IP = Match.parse("ip")
_OPEN = ("any", "null")
_HAVE_PORTS = (6, 17, 132)  # TCP, UDP and SCTP
_ALL_PROTOCOLS, _ALL_PORTS = range(1 << 8), range(1 << 16)
_PERMIT = (Output(ReservedPort.IN_PORT),)


@dataclass(frozen=True, slots=True)
class _Entry:
    permits: bool
    matches: tuple[Match, ...]


class AccessLists:
    """The lines that each ACL holds, as a trace adds and deletes them."""

    def __init__(self) -> None:
        self.names: dict[str, None] = {}
        self._entries: dict[tuple[str, int], Counter[_Entry]] = defaultdict(Counter)  # by ACL and priority

    def update(self, words: Sequence[str]) -> tuple[FlowMod, ...]:
        """The changes of one line, which are never none. Lines of one priority may share rules."""
        if len(words) != len(ACL_LINE.split()):
            raise InputError(f"expected {ACL_LINE}, not {excerpt(' '.join(words))}")
        name = check_name(words[2], "list")
        self.names[name] = None
        entry = _entry([word.lower() for word in words[5:16]])
        priority = decimal(words[16], 0xFFFF, "priority")
        if not priority:
            raise InputError("an ACL's priorities start at 1, since 0 is that of its default deny")
        held = self._entries[name, priority]
        if words[0] == "+":
            if any(other.permits != entry.permits and _overlap(other, entry) for other in held):
                raise InputError(f"{name} would both permit and deny some packets at priority {priority}")
            held[entry] += 1
            actions = _PERMIT if entry.permits else ()
            return tuple(FlowMod(name, Command.ADD, Rule(m, actions, priority)) for m in entry.matches)
        gone: list[Rule] = []
        if entry in held:
            held -= Counter([entry])
            kept = {match for other in held for match in other.matches}
            gone = [Rule(match, (), priority) for match in entry.matches if match not in kept]
        # A line that removes nothing is an update all the same. No rule at priority 0 has this match.
        return tuple(FlowMod(name, Command.DELETE_STRICT, rule) for rule in gone or [Rule(_IP, (), 0)])


def split_node(node: str, lists: Collection[str]) -> tuple[str, str] | None:
    """The ACL and the use of it that a node named ACL_PORT_in or ACL_PORT_out stands for."""
    parts = node.split("_")
    if len(parts) < 3 or parts[-1] not in ("in", "out"):
        return None
    # A port's name may have underscores too.
    cut = next((n for n in range(len(parts) - 2, 0, -1) if "_".join(parts[:n]) in lists), len(parts) - 2)
    return "_".join(parts[:cut]), "_".join(parts[cut:])


def _overlap(one: _Entry, other: _Entry) -> bool:
    return any(a.overlaps(b) for a in one.matches for b in other.matches)


def _entry(words: Sequence[str]) -> _Entry:
    if words[0] not in ("permit", "deny"):
        raise InputError(f"expected permit or deny, not {excerpt(words[0])}")
    protocols: Sequence[int] = _range(words[1], words[2], _ALL_PROTOCOLS, "protocol")
    base = _IP.with_field("nw_src", *_address(*words[3:5])).with_field("nw_dst", *_address(*words[7:9]))
    sources, targets = (_range(words[at], words[at + 1], _ALL_PORTS, "port") for at in (5, 9))
    if sources != _ALL_PORTS or targets != _ALL_PORTS:
        protocols = [protocol for protocol in _HAVE_PORTS if protocol in protocols]
        if not protocols:
            raise InputError("it names ports, which only TCP, UDP and SCTP have")
    # No switch takes a mask on the protocol, so a range of them is a rule each.
    bases = [base] if protocols == _ALL_PROTOCOLS else [base.with_field("nw_proto", p) for p in protocols]
    matches = (
        match.with_field("tp_src", *source).with_field("tp_dst", *target)
        for match, source, target in product(bases, _port_masks(sources), _port_masks(targets))
    )
    return _Entry(words[0] == "permit", tuple(matches))


def _range(low: str, high: str, everything: range, what: str) -> range:
    if low in _OPEN:
        return everything
    last = everything[-1]
    numbers = range(decimal(low, last, what), (last if high in _OPEN else decimal(high, last, what)) + 1)
    if not numbers:
        raise InputError(f"the {what}s from {low} to {high} are none")
    return numbers


def _address(address: str, wildcard: str) -> tuple[int, int]:
    if address in _OPEN:
        return 0, 0
    return _dotted(address), 0xFFFFFFFF ^ (0 if wildcard == "null" else _dotted(wildcard))


def _dotted(text: str) -> int:
    try:
        return int(IPv4Address(text))
    except AddressValueError:
        raise InputError(f"{excerpt(text)} is not an IPv4 address or wildcard") from None


def _port_masks(ports: range) -> Iterator[tuple[int, int]]:
    """The fewest prefixes that make up a range, each as a value and a mask."""
    start = ports.start
    while start < ports.stop:
        size = min(start & -start or 1 << 16, 1 << (ports.stop - start).bit_length() - 1)
        yield start, -size & 0xFFFF
        start += size
