"""Exact sets of packets, and how they are shown to people."""

from __future__ import annotations

from veriproxy import _native
from veriproxy.model.example import natural_packet
from veriproxy.model.fields import ALL_BITS
from veriproxy.model.match import Match
from veriproxy.model.terms import Term, describe
from veriproxy.model.valid import NOTHING, VALID, headers_of

__all__ = ["VALID", "PacketSet", "Term"]


class PacketSet:
    """An immutable set of packets, of those that can exist. `PacketSet("")` is all of them."""

    __slots__ = ("_set", "_terms")

    def __init__(self, match: Match | str) -> None:
        self._set = headers_of(Match.parse(match) if isinstance(match, str) else match) & VALID
        self._terms: tuple[Term, ...] | None = None

    @classmethod
    def _of(cls, headers: _native.Set) -> PacketSet:
        return cls._of_valid(headers & VALID)

    @classmethod
    def _of_valid(cls, headers: _native.Set) -> PacketSet:
        packets = cls.__new__(cls)
        packets._set, packets._terms = headers, None
        return packets

    @classmethod
    def empty(cls) -> PacketSet:
        """The set of no packets."""
        return cls._of_valid(NOTHING)

    def __and__(self, other: PacketSet) -> PacketSet:
        return self._of_valid(self._set & other._set) if isinstance(other, PacketSet) else NotImplemented

    def __or__(self, other: PacketSet) -> PacketSet:
        return self._of_valid(self._set | other._set) if isinstance(other, PacketSet) else NotImplemented

    def __sub__(self, other: PacketSet) -> PacketSet:
        return self._of_valid(self._set - other._set) if isinstance(other, PacketSet) else NotImplemented

    def __le__(self, other: PacketSet) -> bool:
        return not self._set - other._set if isinstance(other, PacketSet) else NotImplemented

    def __eq__(self, other: object) -> bool:
        return self._set == other._set if isinstance(other, PacketSet) else NotImplemented

    def __hash__(self) -> int:
        return hash(self._set)

    def __bool__(self) -> bool:
        return bool(self._set)

    def __contains__(self, packet: Match | str) -> bool:
        """Whether the set has this one packet. Fields that it leaves out are zero."""
        header = (Match.parse(packet) if isinstance(packet, str) else packet).value
        return bool(self._set.given(Match(header, ALL_BITS).cube))

    def example(self, *, ttl_matters: bool = False) -> Match:
        """A packet of the set that a host might send. With `ttl_matters`, its TTL is 64 if the set allows."""
        if not self:
            raise ValueError("an empty set has no example")
        return natural_packet(self._set, ttl_matters)

    def terms(self) -> tuple[Term, ...]:
        """The set, exactly, as a union of matches that each have their exceptions."""
        if self._terms is None:
            self._terms = describe(self._set)
        return self._terms

    def __str__(self) -> str:
        return "; ".join(map(str, self.terms())) or "no packets"

    def __repr__(self) -> str:
        return f"<PacketSet {self}>"
