"""A match: the packets whose header has given values in given bits."""

from __future__ import annotations

from dataclasses import dataclass, field

from veriproxy.model.fields import ALL_BITS, FIELDS, from_cube, to_cube
from veriproxy.model.match_syntax import fields_of, match_words, parse_match
from veriproxy.model.syntax import PortNames, items


@dataclass(frozen=True, slots=True, repr=False)
class Match:
    """A value and a mask over the whole header. `Match()` matches every packet."""

    value: int = 0  # has no bit outside the mask
    mask: int = 0
    is_packet: bool = field(default=False, compare=False, kw_only=True)  # spelt for ofproto/trace

    def __post_init__(self) -> None:
        if self.value & self.mask != self.value:
            object.__setattr__(self, "value", self.value & self.mask)

    @classmethod
    def parse(cls, text: str, ports: PortNames = None) -> Match:
        """Reads ovs-ofctl's syntax, with the port names in `ports`. Raises InputError."""
        return cls(*parse_match(items(text), ports, payload=True))

    @classmethod
    def from_cube(cls, cube: bytes) -> Match:
        """The match in the bytes of a struct vp_cube."""
        return cls(*from_cube(cube))

    @classmethod
    def packet(cls, header: int, relevant_mask: int = 0) -> Match:
        """One packet. It names the fields that it has and that are non-zero or touch `relevant_mask`."""
        shown = header | relevant_mask
        mask = sum(field.bits for field in fields_of(header, ALL_BITS) if shown & field.bits)
        return cls(header & mask, mask, is_packet=True)

    @property
    def cube(self) -> bytes:
        """The bytes of a struct vp_cube."""
        return to_cube(self.value, self.mask)

    def get(self, field_name: str) -> tuple[int, int]:
        """A field's value and mask."""
        field = FIELDS[field_name]
        return field.read(self.value), field.read(self.mask)

    def with_field(self, name: str, value: int, mask: int = -1) -> Match:
        """This match with another value and mask for one field. Its prerequisite is left to the caller."""
        field = FIELDS[name]
        if not 0 <= value <= field.ones:
            raise ValueError(f"{value} doesn't fit in the {field.width} bits of {name}")
        return Match(
            self.value & ~field.bits | value << field.shift,
            self.mask & ~field.bits | (mask & field.ones) << field.shift,
            is_packet=self.is_packet and mask & field.ones == field.ones,
        )

    def overlaps(self, other: Match) -> bool:
        """Whether some header is in both."""
        return not (self.value ^ other.value) & self.mask & other.mask

    def covers(self, other: Match) -> bool:
        """Whether every header of `other` is in this match."""
        return self.mask & other.mask == self.mask and other.value & self.mask == self.value

    def _words(self, packet: bool = False) -> list[str]:
        return match_words(self.value, self.mask, packet)

    def __str__(self) -> str:
        return ",".join(self._words(self.is_packet))

    def __repr__(self) -> str:
        return f"Match.parse({str(self)!r})"
