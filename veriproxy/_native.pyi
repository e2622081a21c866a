"""The C extension. A cube is the bytes of a struct vp_cube, and a record those of a struct vp_change."""

from typing import final

WORDS: int
TUNNEL_WORD: int
PIPELINE_WORD: int
# name, alias, OXM name, NXM name, offset, width, wire bytes, format, maskable, index into PREREQUISITES
FIELDS: tuple[tuple[str, str, str, str, int, int, int, str, bool, int], ...]
ACTIONS: tuple[str, ...]
PREREQUISITES: tuple[tuple[bytes, ...], ...]  # each holds for the packets in any of its cubes

@final
class Set:
    """An immutable set of headers. Equal sets compare and hash equal in constant time."""

    def __new__(cls, cube: bytes) -> Set: ...
    def __and__(self, other: Set, /) -> Set: ...
    def __or__(self, other: Set, /) -> Set: ...
    def __sub__(self, other: Set, /) -> Set: ...
    def __bool__(self) -> bool: ...
    def bound(self) -> bytes:
        """The smallest cube around a set that isn't empty."""
    def pick(self) -> bytes:
        """A cube inside a set that isn't empty; its value is the set's lowest header."""
    def support(self) -> bytes:
        """A cube whose mask has the bits that membership depends on."""
    def given(self, cube: bytes, /) -> Set:
        """The headers that are in the set once the cube's bits are written into them (the cofactor)."""
    def forget(self, cube: bytes, /) -> Set:
        """The set with the bits of the cube's mask left open."""
    def split(self) -> tuple[int, Set, Set] | None:
        """The first bit that matters, and the set given 0 and given 1 there. None if no bit matters."""
