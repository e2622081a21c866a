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

class Undecodable(ValueError):
    """A message that every switch must reject, or that the model can't hold. Its text is the cause."""

@final
class Decoder:
    """Turns one connection's OpenFlow messages into records."""

    def __new__(cls, switch_id: int) -> Decoder: ...
    def decode(self, message: bytes | bytearray | memoryview, /) -> bytes | None:
        """The records of a message that changes forwarding or reports it, and None for any other.

        A flow-removed message is a DELETE_STRICT with its cookie as the filter, whatever its reason. A reply
        that lists rules or groups is an add for each. The messages inside a bundle are not looked at.
        """
    def relay(
        self, engine: object, buffer: bytes | bytearray | memoryview, start: int, stop_types: int, /
    ) -> int:
        """Passes a controller's frames from `start`, and commits their changes while those are quiet.

        Returns the offset of the first frame that is incomplete, malformed, undecodable or not quiet, or
        whose type has its bit in `stop_types`. That frame hasn't touched the model.
        """
    @property
    def passed(self) -> int:
        """How many changes relay() has committed."""

def skip_frames(buffer: bytes | bytearray | memoryview, start: int, stop_types: int, /) -> int:
    """The offset of the first frame from `start` that is incomplete, malformed or of one of `stop_types`."""
