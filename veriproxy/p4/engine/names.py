"""Matches in a program's own terms, as in "udp,hdr.myTunnel.dst_id=2": reading them, and spelling them."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from functools import cached_property, reduce
from operator import or_

from veriproxy._native import Set
from veriproxy.errors import InputError, suggest
from veriproxy.formats.text import excerpt
from veriproxy.model.fields import ALL_BITS, FIELDS, HEADER_BITS, PACKET_BITS, VLAN_PRESENT, to_cube
from veriproxy.model.match import Match
from veriproxy.model.packets import PacketSet, Term
from veriproxy.model.valid import EVERYTHING, NOTHING, headers_of
from veriproxy.p4.code import Var
from veriproxy.p4.engine import layout
from veriproxy.p4.engine.blocks import Blocks, Start
from veriproxy.p4.engine.parsing import TAGS
from veriproxy.p4.engine.plan import Planner
from veriproxy.p4.program import Program
from veriproxy.p4.values import prefix_length, read_value, spell_value

PREFIX = "hdr."
_OWN_MASK = layout.mask_of(layout.OWN)
# An example shows these whole, also where OpenFlow's protocols don't have them, as inside a tunnel.
_WHOLE = [FIELDS[name].bits for name in ("nw_src", "nw_dst", "nw_proto", "tp_src", "tp_dst")]


@dataclass(frozen=True, slots=True, repr=False)
class _Match(Match):
    names: Names | None = field(default=None, compare=False)

    def _words(self, packet: bool = False) -> list[str]:
        return self.names.words(self, packet) if self.names else []


class SpeltPackets(PacketSet):
    __slots__ = ("_names",)

    def __init__(self, packets: PacketSet, names: Names) -> None:
        self._set, self._terms, self._names = packets._set, None, names

    @classmethod
    def _of_valid(cls, headers: Set) -> PacketSet:
        return PacketSet._of_valid(headers)

    def terms(self) -> tuple[Term, ...]:
        spelt = self._names.match
        return tuple(Term(spelt(one.match), tuple(map(spelt, one.exceptions))) for one in super().terms())


class Names:
    """The fields of a network's programs."""

    def __init__(self, planner: Planner) -> None:
        self._planner, self._layout = planner, planner.layout
        self._found: dict[str, Set] = {}

    @cached_property
    def _fields(self) -> dict[str, tuple[Program, Var]]:
        fields: dict[str, tuple[Program, Var]] = {}
        for program, var in self._layout.fields():
            fields.setdefault(f"{PREFIX}{var}", (program, var))
        return fields

    def packets(self, text: str) -> PacketSet:
        """A header's name, alone or with a field's, stands for the packets in which a parser finds it."""
        items = [item for item in re.split(r"[,\s]+", text) if item]
        headers = self._standard(Match.parse(",".join(item for item in items if not item.startswith(PREFIX))))
        for item in (item for item in items if item.startswith(PREFIX)):
            headers &= self._item(*item.partition("=")[::2])
        return PacketSet._of(headers)

    def _standard(self, match: Match) -> Set:
        """As in OpenFlow, dl_type is the type after any tags. In the engine it is the Ethernet header's."""
        tags = {
            tag: reduce(or_, (self._having(one[tag]) for one in self._layout.standard.values() if tag in one))
            for tag in TAGS
            if any(tag in one for one in self._layout.standard.values())
        }
        (tci, tci_mask), (kind, kind_mask) = match.get("vlan_tci"), match.get("dl_type")
        if tci and not tags:
            raise InputError("the match asks for a VLAN tag, and no program parses one")
        if match.mask & _OWN_MASK:
            own = Match(match.value & _OWN_MASK, match.mask & _OWN_MASK)
            raise InputError(f"a P4 network has no field for {own}; write {PREFIX}HEADER.FIELD")
        headers = headers_of(match.with_field("vlan_tci", 0, 0).with_field("dl_type", 0, 0))
        typed = headers_of(Match().with_field("dl_type", kind, kind_mask))
        for tag, having in tags.items() if kind_mask else ():
            typed |= having & _cube(self._layout.place_bits(tag, 16, 16), kind, kind_mask, "dl_type")
        if tci_mask and tags:
            tagged = tags[TAGS[0]]
            fitting = tagged & _cube(
                self._layout.place_bits(TAGS[0], 0, 16), tci, tci_mask & ~VLAN_PRESENT, "a tag"
            )
            present = fitting if tci & VLAN_PRESENT or not tci_mask & VLAN_PRESENT else NOTHING
            headers &= present if tci else present | (EVERYTHING - tagged)
        return headers & typed

    def _item(self, name: str, text: str) -> Set:
        if name not in self._fields:
            headers = {f"{PREFIX}{var.header}": var.header for _, var in self._fields.values()}
            if not text and (header := headers.get(name.removesuffix(".isValid()"))):
                return self._having(header)
            hint = suggest(name, self._fields if text else headers)
            raise InputError(f"no program has the {'field' if text else 'header'} {excerpt(name)}{hint}")
        program, var = self._fields[name]
        given, separator, limit = re.split(r"(/|&&&|$)", text, maxsplit=1)
        value, mask = read_value(given, var.width, name), (1 << var.width) - 1
        if separator == "/" and re.fullmatch("[0-9]{1,4}", limit):
            if int(limit) > var.width:
                raise InputError(f"{name} has {var.width} bits, so it has no prefix of {limit}")
            mask ^= mask >> int(limit)
        elif separator:
            mask = read_value(limit, var.width, f"the mask of {name}")
        return _cube(self._layout.place(program, var), value, mask, name) & self._having(var.header)

    def _having(self, header: str) -> Set:
        if header not in self._found:
            found = NOTHING
            for program in (one for one in self._layout.programs if header in one.headers):
                plan = self._planner.finding(program, header)
                for case in Blocks(plan).cases(plan.start, Start.ARRIVAL):
                    found |= case.headers if case.template else NOTHING
            self._found[header] = found.forget(to_cube(0, ALL_BITS ^ PACKET_BITS))
        return self._found[header]

    def values(self, program: Program, packet: Match) -> dict[str, int]:
        """The fields that have bits in the engine's header."""
        found, header = {}, packet.value
        for name, stretches in self._layout.stretches(program).items():
            value = 0
            for at, ones, to in stretches:
                value |= (header >> to & ones) << at
            found[name] = value
        return found

    def match(self, match: Match) -> Match:
        return _Match(match.value, match.mask, self, is_packet=match.is_packet)

    def words(self, match: Match, packet: bool) -> list[str]:
        mask = match.mask | sum(bits for bits in _WHOLE if packet and bits & match.mask)
        words = Match(match.value, mask & ~_OWN_MASK)._words(packet)
        left = mask & _OWN_MASK
        for name, (program, var) in self._fields.items() if left else ():
            positions = self._layout.placed(program, var)
            if shown := left & layout.mask_of(bit for bit in positions if bit is not None):
                left ^= shown
                value, known = _read(match.value, positions), _read(mask, positions)
                length = var.width if packet else prefix_length(known, var.width)
                limit = "" if length == var.width else f"/{known:#x}" if length is None else f"/{length}"
                words.append(f"{name}={spell_value(value, var.width, name)}{limit}")
        return words


def _cube(positions: layout.Bits | None, value: int, mask: int, name: str) -> Set:
    if positions is None:
        raise InputError(
            f"{name} doesn't fit in the {len(layout.OWN)} bits that the programs' own fields share"
        )
    ones, masked = (
        layout.mask_of(bit for at, bit in enumerate(positions) if one >> at & 1) for one in (value, mask)
    )
    return Set(to_cube(ones & masked, masked))


def _read(header: int, positions: list[int | None]) -> int:
    return sum(
        (header >> HEADER_BITS - 1 - bit & 1) << at for at, bit in enumerate(positions) if bit is not None
    )
