"""OpenFlow's framing, and what a frame's first bytes say about it, in versions 1.0 to 1.5."""

import struct
from enum import Enum, IntEnum, auto

HEADER = struct.Struct("!BBHI")  # version, type, length, xid
LONGEST_FRAME = 0xFFFF
NICIRA = 0x2320
ONF = 0x4F4E4600


class Version(IntEnum):
    """A version, by its number on the wire."""

    OF10 = 1
    OF11 = 2
    OF12 = 3
    OF13 = 4
    OF14 = 5
    OF15 = 6

    def __str__(self) -> str:
        return f"OpenFlow 1.{self - 1}"


class Type(IntEnum):
    """The message types that the proxy looks at, with their numbers from OpenFlow 1.1 on."""

    HELLO = 0
    ERROR = 1
    ECHO_REQUEST = 2
    ECHO_REPLY = 3
    EXPERIMENTER = 4
    FEATURES_REQUEST = 5
    FEATURES_REPLY = 6
    PACKET_IN = 10
    FLOW_REMOVED = 11
    PORT_STATUS = 12
    PACKET_OUT = 13
    FLOW_MOD = 14
    GROUP_MOD = 15
    PORT_MOD = 16
    TABLE_MOD = 17
    MULTIPART_REQUEST = 18
    MULTIPART_REPLY = 19
    BARRIER_REQUEST = 20
    BARRIER_REPLY = 21
    ROLE_REQUEST = 24
    ROLE_REPLY = 25
    METER_MOD = 29
    ROLE_STATUS = 30
    BUNDLE_CONTROL = 33
    BUNDLE_ADD = 34

    def number(self, version: int) -> int | None:
        """This type's number in `version`, if it has one."""
        if version == Version.OF10 and self > Type.FLOW_MOD:
            return _OF10_NUMBERS.get(self)
        return self.value


_OF10_NUMBERS = {
    Type.PORT_MOD: 15,
    Type.MULTIPART_REQUEST: 16,
    Type.MULTIPART_REPLY: 17,
    Type.BARRIER_REQUEST: 18,
    Type.BARRIER_REPLY: 19,
}
_OF10_TYPES = {kind.number(Version.OF10): kind for kind in Type}
_LATER_TYPES = {kind.value: kind for kind in Type}


class Effect(Enum):
    """What a message from the controller can do to forwarding."""

    NONE = auto()
    CHANGE = auto()  # the decoder can say what it does
    COMMIT = auto()  # installs a bundle
    METER_DELETE = auto()  # also removes the rules that use the meter


class MalformedFrame(ValueError):
    """The peer's bytes can't be split into messages, so its connection can't go on."""


def frame_at(buffer: bytes | bytearray, start: int) -> bytes | None:
    """The frame that begins at `start`, or None if it hasn't all arrived."""
    if len(buffer) - start < 4:
        return None
    length = buffer[start + 2] << 8 | buffer[start + 3]
    if length < HEADER.size:
        raise MalformedFrame(f"a message gives its length as {length}, less than a header's 8 bytes")
    return bytes(buffer[start : start + length]) if start + length <= len(buffer) else None


def build(version: int, kind: Type, xid: int, body: bytes = b"") -> bytes:
    """A frame."""
    return HEADER.pack(version, kind.number(version), HEADER.size + len(body), xid) + body


def type_of(frame: bytes) -> Type | None:
    """None for a type that the proxy doesn't look at."""
    return (_OF10_TYPES if frame[0] == Version.OF10 else _LATER_TYPES).get(frame[1])


def xid_of(frame: bytes) -> int:
    return number_at(frame, 4, 4)


def number_at(frame: bytes, offset: int, size: int) -> int:
    """A big-endian number; 0 past the frame's end."""
    return int.from_bytes(frame[offset : offset + size])


def type_mask(version: int, *kinds: Type) -> int:
    """The `stop_types` at which the C loops hand a frame to Python."""
    numbers = {kind.number(version) for kind in kinds}
    return sum(1 << number for number in numbers if number is not None)


def extension_of(frame: bytes) -> tuple[int, int]:
    """An experimenter message's owner and subtype."""
    return number_at(frame, 8, 4), number_at(frame, 12, 4)


CHANGE_TYPES = (Type.FLOW_MOD, Type.GROUP_MOD, Type.PORT_MOD, Type.TABLE_MOD)
NXT_FLOW_MOD = (NICIRA, 13)
NXT_FLOW_REMOVED = (NICIRA, 14)
NXT_FLOW_MOD_TABLE_ID = (NICIRA, 15)  # changes how later FlowMods are read
NXT_GROUP_MOD = (NICIRA, 31)
ONF_BUNDLE_CONTROL = (ONF, 2300)
ONF_BUNDLE_ADD = (ONF, 2301)
OPEN_REQUEST, COMMIT_REQUEST, COMMIT_REPLY, DISCARD_REQUEST = 0, 4, 5, 6
_METER_DELETE = 2


def bundle_step(frame: bytes) -> int | None:
    """The type of a bundle control message, in OpenFlow 1.4's form or the ONF extension's."""
    kind = type_of(frame)
    if kind is Type.BUNDLE_CONTROL:
        return number_at(frame, 12, 2)
    if kind is Type.EXPERIMENTER and extension_of(frame) == ONF_BUNDLE_CONTROL:
        return number_at(frame, 20, 2)
    return None


def effect_of(frame: bytes) -> Effect:
    """Needs only a message's first 24 bytes, so it works on the part that an error quotes."""
    kind = type_of(frame)
    if kind in CHANGE_TYPES:
        return Effect.CHANGE
    if kind is Type.EXPERIMENTER and extension_of(frame) in (
        NXT_FLOW_MOD,
        NXT_GROUP_MOD,
        NXT_FLOW_MOD_TABLE_ID,
    ):
        return Effect.CHANGE
    if kind is Type.METER_MOD and number_at(frame, 8, 2) == _METER_DELETE:
        return Effect.METER_DELETE
    return Effect.COMMIT if bundle_step(frame) == COMMIT_REQUEST else Effect.NONE


def offered_versions(hello: bytes) -> int:
    """A bit for each version in a HELLO's bitmap; without one, for each up to the header's."""
    offset = HEADER.size
    while (length := number_at(hello, offset + 2, 2)) >= 4:
        if number_at(hello, offset, 2) == 1 and length >= 8:  # OFPHET_VERSIONBITMAP
            return number_at(hello, offset + 4, 4) & ~1
        offset += (length + 7) // 8 * 8
    return (2 << hello[0]) - 2
