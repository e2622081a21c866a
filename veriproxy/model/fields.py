"""The header's fields, from the C table. A header is one int; bit offset 0 is its most significant bit."""

import sys
from array import array
from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum

from veriproxy import _native

HEADER_BITS = _native.WORDS * 64
ALL_BITS = (1 << HEADER_BITS) - 1
PACKET_BITS = ALL_BITS ^ ALL_BITS >> 64 * _native.TUNNEL_WORD  # the rest is beside the packet, not in it
VLAN_PRESENT = 0x1000  # in vlan_tci and vlan_vid
DSCP_BITS = 0xFC  # the part of nw_tos that goes by that name; the rest is nw_ecn


def to_cube(value: int, mask: int) -> bytes:
    """A value and a mask as the bytes of a struct vp_cube."""
    return _reorder((value << HEADER_BITS | mask).to_bytes(HEADER_BITS // 4)).tobytes()


def from_cube(cube: bytes) -> tuple[int, int]:
    """The value and the mask of a struct vp_cube."""
    both = int.from_bytes(_reorder(cube))
    return both >> HEADER_BITS, both & ALL_BITS


def _reorder(data: bytes) -> "array[int]":
    """Between big-endian words and the machine's own."""
    words = array("Q", data)
    if sys.byteorder == "little":
        words.byteswap()
    return words


class Format(StrEnum):
    """How a field's values are written."""

    DECIMAL = "DECIMAL"
    HEX = "HEX"
    MAC = "MAC"
    IPV4 = "IPV4"
    IPV6 = "IPV6"
    PORT = "PORT"
    FRAG = "FRAG"
    TCP_FLAGS = "TCP_FLAGS"
    CT_STATE = "CT_STATE"


ADDRESSES = (Format.IPV4, Format.IPV6)  # written as prefixes
FLAGS = (Format.CT_STATE, Format.TCP_FLAGS, Format.FRAG)  # whose bits each have their own meaning


@dataclass(frozen=True, slots=True, eq=False, repr=False)
class Field:
    """One row of the field table. There is one object for each, so fields compare by identity."""

    index: int
    name: str
    alias: str
    oxm_name: str
    nxm_name: str
    offset: int
    width: int
    wire_bytes: int
    format: Format
    maskable: bool
    prerequisite: tuple[tuple[int, int], ...]  # holds for a header in any of these values and masks
    ones: int = field(init=False)  # the field's greatest value
    shift: int = field(init=False)  # of its least significant bit in a header
    bits: int = field(init=False)  # its bits in a header

    def __post_init__(self) -> None:
        object.__setattr__(self, "ones", (1 << self.width) - 1)
        object.__setattr__(self, "shift", HEADER_BITS - self.offset - self.width)
        object.__setattr__(self, "bits", self.ones << self.shift)

    def __repr__(self) -> str:
        return f"FIELDS[{self.name!r}]"

    def __reduce__(self) -> tuple[object, tuple[int]]:
        return _field_at, (self.index,)

    def read(self, header: int) -> int:
        """This field of a header, or of a header's mask."""
        return header >> self.shift & self.ones

    def exists_in(self, value: int, mask: int = ALL_BITS) -> bool:
        """Whether every packet of a match has this field."""
        return any(mask & bits == bits and value & bits == wanted for wanted, bits in self.prerequisite)


def _field_at(index: int) -> Field:
    return FIELD_TABLE[index]


_PREREQUISITES = [tuple(from_cube(cube) for cube in cubes) for cubes in _native.PREREQUISITES]

FIELD_TABLE: tuple[Field, ...] = tuple(
    Field(index, *row[:7], Format(row[7]), row[8], _PREREQUISITES[row[9]])
    for index, row in enumerate(_native.FIELDS)
)
FIELDS: Mapping[str, Field] = {
    name: row for row in FIELD_TABLE for name in (row.name, row.alias, row.oxm_name, row.nxm_name) if name
}


@dataclass(frozen=True, slots=True)
class Subfield:
    """`width` bits of a field, from `offset`, which counts from its least significant bit."""

    field: Field
    offset: int
    width: int

    @property
    def mask(self) -> int:
        """These bits within the field."""
        return (1 << self.width) - 1 << self.offset
