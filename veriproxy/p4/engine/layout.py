"""Where the fields of a network's programs lie in the engine's header.

A standard header's fields are OpenFlow's, so hosts and matches mean the same here. A program's own fields get
bits that OpenFlow has for ARP, neighbour discovery and MPLS, as they are needed. Bits count from the left.
"""

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain

from veriproxy.model.fields import FIELDS, HEADER_BITS
from veriproxy.p4 import code
from veriproxy.p4.code import Var
from veriproxy.p4.engine.bits import runs
from veriproxy.p4.engine.parsing import followers, offset_of, standard_headers
from veriproxy.p4.program import Program

Bits = tuple[int, ...]  # a field's bits in the engine's header, least significant first
WireBit = tuple[str, int]  # a header, by a name that holds in every program, and an offset in it


def _span(first: str, beyond: str) -> range:
    return range(FIELDS[first].offset, FIELDS[beyond].offset)


def bits_of(name: str) -> range:
    return range(FIELDS[name].offset, FIELDS[name].offset + FIELDS[name].width)


OWN = (*bits_of("nd_target"), *_span("ipv6_exthdr", "nd_target"), *_span("mpls_label", "mpls_lse1"))
ETHERNET = (*bits_of("dl_type"), *bits_of("dl_dst"), *bits_of("dl_src"))
BEYOND_ETHERNET = (*_span("nw_dst", "vlan_tci"), *_span("nw_ttl", "mpls_lse1"))
ARRIVAL = tuple(bits_of("in_port")[::-1][: code.INGRESS_PORT.width])
_PIPELINE = _span("metadata", "conj_id")
# Oracles are always unknown. Scratch bits serve to swap fields. Salt is always zero: see rules.py.
REGISTERS, SCRATCH, ORACLES, SALT = _PIPELINE[:-192], _PIPELINE[-192:-64], _PIPELINE[-64:-32], _PIPELINE[-32:]

_PORTS = {0: "tp_src", 16: "tp_dst"}
_ICMP = {0: "icmp_type", 8: "icmp_code"}
_STANDARD = {
    "ethernet": {0: "dl_dst", 48: "dl_src", 96: "dl_type"},
    "ipv4": {8: "nw_tos", 64: "nw_ttl", 72: "nw_proto", 96: "nw_src", 128: "nw_dst"},
    "ipv6": {4: "nw_tos", 12: "ipv6_label", 48: "nw_proto", 56: "nw_ttl", 64: "ipv6_src", 192: "ipv6_dst"},
    "tcp": {**_PORTS, 100: "tcp_flags"},
    "udp": _PORTS,
    "icmp": _ICMP,
    "icmpv6": _ICMP,
}


def mask_of(bits: Iterable[int]) -> int:
    return sum(1 << HEADER_BITS - 1 - bit for bit in set(bits))


def statements_of(program: Program) -> Iterator[code.Statement]:
    bodies = [one.body for one in program.actions] + [one.body for one in program.states.values()]
    return chain(*bodies, program.deparsing)


class Layout:
    def __init__(self, programs: Sequence[Program]) -> None:
        self.programs = programs
        self.standard = {program: standard_headers(program) for program in programs}
        self._names = {program: self._wire_names(program) for program in programs}
        self._places: dict[WireBit, int] = {}
        self._stretches: dict[object, dict[str, list[tuple[int, int, int]]]] = {}
        self._free = list(reversed(OWN))
        owners: dict[int, list[str]] = {}
        clashes = {pair for program in programs for pair in self._clashes(program)}
        for protocol, fields in _STANDARD.items():
            for offset, name in (
                fields.items() if any(protocol in one for one in self.standard.values()) else ()
            ):
                if not any(
                    (protocol, other) in clashes for bit in bits_of(name) for other in owners.get(bit, ())
                ):
                    for at, bit in enumerate(bits_of(name), offset):
                        self._places[protocol, at] = bit
                        owners.setdefault(bit, []).append(protocol)
        self._named = frozenset(self._places)

    def _wire_names(self, program: Program) -> dict[str, str]:
        own = {
            name: f"{name} {[var.width for var in header.fields]}"
            for name, header in program.headers.items()
            if not header.metadata
        }
        return own | {name: protocol for protocol, name in self.standard[program].items()}

    def _clashes(self, program: Program) -> Iterator[tuple[str, str]]:
        """Protocols that can't share bits as they do in OpenFlow, since a packet may come to have both."""
        added = {one.header for one in statements_of(program) if isinstance(one, code.SetValid) and one.valid}
        added |= {one.target for one in statements_of(program) if isinstance(one, code.CopyHeader)}
        after = followers(program)
        for protocol, name in self.standard[program].items():
            for other in _STANDARD:
                if name in added or self.standard[program].get(other) in after[name]:
                    yield from ((protocol, other), (other, protocol))

    def wire_name(self, program: Program, header: str) -> str | None:
        """None for metadata."""
        return self._names[program].get(header)

    def wire_names(self, program: Program) -> set[str]:
        return set(self._names[program].values())

    def wire_bits(self, program: Program, var: Var) -> list[WireBit]:
        """Least significant first. Empty unless it is a field of the packet."""
        name = self.wire_name(program, var.header)
        if name is None or var == code.valid(var.header):
            return []
        start = offset_of(program, var)
        return [(name, at) for at in range(start, start + var.width)][::-1]

    def is_standard(self, program: Program, var: Var) -> bool:
        """Whether OpenFlow has a name for any of its bits."""
        return not self._named.isdisjoint(self.wire_bits(program, var))

    def place(self, program: Program, var: Var) -> Bits | None:
        """Gives a field its bits, if it has none yet and there is room."""
        return self._place(self.wire_bits(program, var))

    def _place(self, wanted: Sequence[WireBit]) -> Bits | None:
        missing = [one for one in reversed(wanted) if one not in self._places]
        if len(missing) > len(self._free):
            return None
        self._places.update((one, self._free.pop()) for one in missing)
        return tuple(self._places[one] for one in wanted)

    def place_bits(self, protocol: str, start: int, width: int) -> Bits | None:
        """Likewise, for some bits of a standard header."""
        return self._place([(protocol, at) for at in range(start, start + width)][::-1])

    def placed(self, program: Program, var: Var) -> list[int | None]:
        return [self._places.get(one) for one in self.wire_bits(program, var)]

    def stretches(self, program: Program) -> dict[str, list[tuple[int, int, int]]]:
        """The `runs` of each field that has bits."""
        key = program, len(self._places)
        if key not in self._stretches:
            placed = {str(var): self.placed(program, var) for owner, var in self.fields() if owner is program}
            self._stretches[key] = {name: found for name, bits in placed.items() if (found := runs(bits))}
        return self._stretches[key]

    def fields(self) -> Iterator[tuple[Program, Var]]:
        for program in self.programs:
            for name in self._names[program]:
                yield from ((program, var) for var in program.headers[name].fields)
