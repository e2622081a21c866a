"""What only a reader of other programs' messages has to know: bundles, and requests for listings."""

from enum import Enum, auto

from veriproxy.model.rule import ALL_GROUPS, ANY_GROUP
from veriproxy.model.syntax import ALL_TABLES
from veriproxy.model.topology import ReservedPort
from veriproxy.openflow import frames
from veriproxy.openflow.frames import Type, Version, number_at

_BUNDLE_ADD = 34
_ONF_BUNDLE_ADD = (frames.ONF, 2301)
_EXTENSION = 0xFFFF
_OF10_ANY_PORT = 0xFFFF
_OF10_FLAGS = 0x3000FF  # the wildcard bits of the fields that have no prefix length
_LLDP, _BDDP = b"\x88\xcc", b"\x89\x42"


class Part(Enum):
    """What a switch can list about itself."""

    RULES = auto()
    GROUPS = auto()
    PORTS = auto()


_STANDARD = {1: Part.RULES, 7: Part.GROUPS, 13: Part.PORTS}  # by multipart type
_NICIRA = {0: Part.RULES, 8: Part.GROUPS}


def may_be_probe(frame: bytes) -> bool:
    """Whether a PacketIn or PacketOut may hold a frame that discovers links."""
    return _LLDP in frame or _BDDP in frame


def bundle_id(frame: bytes) -> int:
    return number_at(frame, 16 if frames.type_of(frame) is Type.EXPERIMENTER else 8, 4)


def bundled(frame: bytes) -> bytes:
    """The message that this one adds to a bundle, if it does."""
    if frame[0] >= Version.OF14 and frame[1] == _BUNDLE_ADD:
        start = 16
    elif frames.type_of(frame) is Type.EXPERIMENTER and frames.extension_of(frame) == _ONF_BUNDLE_ADD:
        start = 24
    else:
        return b""
    inner = frame[start : start + number_at(frame, start + 2, 2)]
    return inner if len(inner) >= frames.HEADER.size else b""


def is_nicira(multipart: bytes) -> bool:
    kind, owner = number_at(multipart, 8, 2), number_at(multipart, 12, 4)
    return multipart[0] == Version.OF10 and (kind, owner) == (_EXTENSION, frames.NICIRA)


def listed_part(multipart: bytes) -> Part | None:
    """What a request or a reply is about."""
    if is_nicira(multipart):
        return _NICIRA.get(number_at(multipart, 16, 4))
    part = _STANDARD.get(number_at(multipart, 8, 2))
    return None if part is Part.GROUPS and multipart[0] == Version.OF10 else part


def is_listing(multipart: bytes) -> bool:
    return listed_part(multipart) is not None


def has_more(reply: bytes) -> bool:
    return bool(number_at(reply, 10, 2) & 1)


def scope_of(request: bytes) -> int | None:
    """The table that a request asks for all of, or ALL_TABLES. None if it asks for only some entries."""
    part, version = listed_part(request), request[0]
    if part is not Part.RULES:
        every = ALL_GROUPS if part is Part.GROUPS else ReservedPort.ANY
        if is_nicira(request):
            return ALL_TABLES if number_at(request, 24, 4) == every else None
        return ALL_TABLES if version < Version.OF15 or number_at(request, 16, 4) == every else None
    if is_nicira(request):
        table, whole = 28, (number_at(request, 24, 2), number_at(request, 26, 2)) == (_OF10_ANY_PORT, 0)
    elif version == Version.OF10:
        wildcards = number_at(request, 12, 4)
        open_ = wildcards & _OF10_FLAGS == _OF10_FLAGS and all(wildcards >> at & 32 for at in (8, 14))
        table, whole = 52, open_ and number_at(request, 54, 2) == _OF10_ANY_PORT
    else:
        filters = (number_at(request, 20, 4), number_at(request, 24, 4), number_at(request, 40, 8))
        table, whole = 16, filters == (ReservedPort.ANY, ANY_GROUP, 0) and _matches_all(request[48:], version)
    return request[table] if whole else None


def _matches_all(match: bytes, version: int) -> bool:
    if version > Version.OF11:
        return number_at(match, 2, 2) == 4
    # Ten wildcard bits, and the masks of the Ethernet addresses and the metadata, where a one ignores a bit.
    # The IP addresses count only with an Ethernet type.
    masks = match[18:24] + match[30:36] + match[80:88]
    return number_at(match, 8, 4) & 0x3FF == 0x3FF and masks == b"\xff" * 20
