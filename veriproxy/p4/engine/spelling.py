"""Matches and findings in a program's own terms: its fields and its entries, not the engine's."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

from veriproxy._native import Set
from veriproxy.errors import InputError, suggest
from veriproxy.formats.text import excerpt
from veriproxy.model import actions
from veriproxy.model.change import Change, Command, FlowMod
from veriproxy.model.fields import ALL_BITS, FIELDS, HEADER_BITS, PACKET_BITS, to_cube
from veriproxy.model.match import Match
from veriproxy.model.packets import PacketSet, Term
from veriproxy.model.rule import Rule
from veriproxy.model.topology import ReservedPort
from veriproxy.model.valid import EVERYTHING, NOTHING
from veriproxy.p4.code import Var
from veriproxy.p4.engine import layout
from veriproxy.p4.engine.blocks import Blocks, Start
from veriproxy.p4.engine.loader import Loader
from veriproxy.p4.engine.plan import Planner
from veriproxy.p4.entries import Entry, Update
from veriproxy.p4.program import Program
from veriproxy.p4.values import read_value, spell_value
from veriproxy.verify.verdict import Finding, TracedHop

PREFIX = "hdr."
_OWN_MASK = layout.mask_of(layout.OWN)
_ADDRESSES = [FIELDS[name].bits for name in ("nw_src", "nw_dst", "nw_proto", "tp_src", "tp_dst", "nw_tos")]
_CAUSES = (
    (r"no rule on (\S+) matches them", r"\1 chooses no port for them"),
    (r"a rule on (\S+) drops them", r"\1 drops them"),
    (r"a rule on (\S+) has an action that is not modelled", r"the program on \1 does what is not modelled"),
    (r"acts on header bits that the model can't know", r"acts on a value that the model can't know"),
    (r"has no port UNSET", r"has no such port"),
)


@dataclass(frozen=True, slots=True, repr=False)
class _Match(Match):
    names: Names | None = field(default=None, compare=False)

    def _words(self, packet: bool = False) -> list[str]:
        return self.names.words(self, packet) if self.names else []


class _Packets(PacketSet):
    __slots__ = ("_names",)

    def __init__(self, packets: PacketSet, names: Names) -> None:
        self._set, self._terms, self._names = packets._set, None, names

    @classmethod
    def _of_valid(cls, headers: Set) -> PacketSet:
        return PacketSet._of_valid(headers)

    def terms(self) -> tuple[Term, ...]:
        spelt = self._names.match
        return tuple(Term(spelt(one.match), tuple(map(spelt, one.exceptions))) for one in super().terms())


@dataclass(frozen=True, slots=True)
class _Rule(Rule):
    text: str = ""

    def __str__(self) -> str:
        return self.text


@dataclass(frozen=True, slots=True)
class EntryChange(FlowMod):
    """A finding's `change`, where an update of a P4 switch is to blame."""

    update: Update | None = None
    text: str = ""

    def __str__(self) -> str:
        return self.text


class Names:
    """The fields of a network's programs, as in "hdr.myTunnel.dst_id"."""

    def __init__(self, planner: Planner) -> None:
        self._planner, self._layout = planner, planner.layout

    @cached_property
    def _fields(self) -> dict[str, tuple[Program, Var]]:
        return {
            f"{PREFIX}{var}": (program, var)
            for program, var in reversed(list(self._layout.fields()))
            if var.width
        }

    def packets(self, text: str) -> PacketSet:
        """A header's name, alone or with a field's, stands for the packets in which a parser finds it."""
        items = [item for item in re.split(r"[,\s]+", text) if item]
        standard = Match.parse(",".join(item for item in items if not item.startswith(PREFIX)))
        if standard.mask & _OWN_MASK or standard.get("vlan_tci")[0]:
            raise InputError(
                f"VLAN, MPLS and ARP fields go by the P4 program's names, as in {PREFIX}vlan.vid"
            )
        packets = PacketSet(standard)
        for item in (item for item in items if item.startswith(PREFIX)):
            packets &= PacketSet._of(self._item(*item.partition("=")[::2]))
        return packets

    def _item(self, name: str, text: str) -> Set:
        headers = {f"{PREFIX}{var.header}": var.header for _, var in self._fields.values()}
        if not text and (header := headers.get(name.removesuffix(".isValid()"))):
            return self._having(header)
        if name not in self._fields:
            raise InputError(
                f"no program has the field {excerpt(name)}{suggest(name, [*self._fields, *headers])}"
            )
        program, var = self._fields[name]
        given, separator, limit = re.split(r"(/|&&&|$)", text, maxsplit=1)
        value, mask = read_value(given, var.width, name), (1 << var.width) - 1
        if (
            separator == "/"
            and limit.isascii()
            and limit.isdigit()
            and len(limit) < 5
            and int(limit) <= var.width
        ):
            mask ^= mask >> int(limit)
        elif separator:
            mask = read_value(limit, var.width, f"the mask of {name}")
        if not (positions := self._layout.place(program, var)):
            raise InputError(
                f"{name} doesn't fit in the {len(layout.OWN)} bits that the programs' own fields share"
            )
        ones, masked = (
            layout.mask_of(bit for at, bit in enumerate(positions) if one >> at & 1) for one in (value, mask)
        )
        return Set(to_cube(ones & masked, masked)) & self._having(var.header)

    def _having(self, header: str) -> Set:
        found = NOTHING
        for program in (one for one in self._layout.programs if header in one.headers):
            plan = self._planner.finding(program, header)
            for case in Blocks(plan, [0], None, anywhere=True).cases(plan.start, Start.ARRIVAL):
                found |= case.headers if case.sends else NOTHING
        # A header that the program only adds is never found, and its fields are then free.
        return found.forget(to_cube(0, ALL_BITS ^ PACKET_BITS)) or EVERYTHING

    def values(self, program: Program, packet: Match) -> dict[str, int]:
        """The fields that have bits in the engine's header."""
        placed = (
            (var, self._layout.placed(program, var))
            for owner, var in self._layout.fields()
            if owner is program
        )
        return {
            str(var): _read(packet.value, bits)
            for var, bits in placed
            if any(bit is not None for bit in bits)
        }

    def match(self, match: Match) -> Match:
        return _Match(match.value, match.mask, self, is_packet=match.is_packet)

    def words(self, match: Match, packet: bool) -> list[str]:
        mask = match.mask | sum(bits for bits in _ADDRESSES if packet and bits & match.mask)
        words = Match(match.value, mask & ~_OWN_MASK)._words(packet)
        left = mask & _OWN_MASK
        for name, (program, var) in reversed(self._fields.items()) if left else ():
            positions = self._layout.placed(program, var)
            if shown := left & layout.mask_of(bit for bit in positions if bit is not None):
                left ^= shown
                value, known = _read(match.value, positions), _read(mask, positions)
                whole = packet or known == (1 << var.width) - 1
                words.append(
                    f"{name}={spell_value(value, var.width, name)}" + ("" if whole else f"/{known:#x}")
                )
        return words

    def finding(
        self, finding: Finding, loaders: Mapping[str, Loader], updates: Mapping[object, Update]
    ) -> Finding:
        """`updates` are those under judgement, by their items."""
        message = finding.message
        for pattern, replacement in _CAUSES:
            message = re.sub(pattern, replacement, message)
        return replace(
            finding,
            message=message,
            packets=_Packets(finding.packets, self),
            example=self.match(finding.example),
            path=tuple(_hop(hop, loaders.get(hop.switch)) for hop in finding.path),
            change=_change(finding.change, loaders, updates),
        )


def _read(header: int, positions: list[int | None]) -> int:
    return sum(
        (header >> HEADER_BITS - 1 - bit & 1) << at for at, bit in enumerate(positions) if bit is not None
    )


def _spelt(rule: Rule, text: str) -> Rule:
    return _Rule(rule.match, (), rule.priority, rule.table, text=text)


def _lines(rule: Rule, loader: Loader) -> Iterator[str]:
    item = loader.items.get(rule.cookie)
    if item is not None and not (isinstance(item, Entry) and loader.switch.tables[item.table].table.hidden):
        yield loader.switch.describe(item)
    yield from (f"({one.text} is not modelled)" for one in rule.actions if isinstance(one, actions.Unknown))


def _hop(hop: TracedHop, loader: Loader | None) -> TracedHop:
    rules = [_spelt(rule, line) for rule in hop.rules if loader for line in _lines(rule, loader)]
    if not rules and hop.rules:
        rules = [_spelt(Rule(table=0xFF), "(no table)")]
    return replace(
        hop, rules=tuple(rules), out_port=None if hop.out_port == ReservedPort.UNSET else hop.out_port
    )


def _change(
    change: Change | None, loaders: Mapping[str, Loader], updates: Mapping[object, Update]
) -> Change | None:
    if not isinstance(change, FlowMod):
        return change
    loader = loaders.get(change.switch)
    if not loader or (item := loader.items.get(change.rule.cookie)) is None:
        return None
    update = updates.get(item)
    verb = update.kind if update else "write" if change.command is Command.ADD else "delete"
    text = f"{verb} {loader.switch.describe(item if verb == 'delete' or not update else update.item)}"
    return EntryChange(change.switch, change.command, change.rule, update=update, text=text)
