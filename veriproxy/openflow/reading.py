"""One reading of a switch: the proxy's own requests, and the replies as they come in."""

import struct
from collections.abc import Iterator
from dataclasses import dataclass
from enum import StrEnum

from veriproxy.model.rule import ALL_GROUPS, ANY_GROUP
from veriproxy.model.syntax import ALL_TABLES
from veriproxy.model.topology import ReservedPort
from veriproxy.openflow import frames, messages
from veriproxy.openflow.frames import Type, Version, number_at

_FLOWS, _TABLES, _GROUPS, _PORTS, _EXTENSION = 1, 3, 7, 13, 0xFFFF  # multipart types
_NXST_FLOWS, _NXST_GROUPS = 0, 8
_MORE = 1
_OF10_ANY_PORT = 0xFFFF
LARGEST_READING = 1 << 30  # bytes


class Part(StrEnum):
    """What one request asks for."""

    BARRIER = "barrier"
    FEATURES = "features"
    PORTS = "ports"
    TABLES = "tables"
    GROUPS = "groups"
    FLOWS = "flows"


@dataclass(frozen=True, slots=True)
class _Request:
    part: Part
    frame: bytes
    fallback: bytes | None  # the body to ask with if the switch refuses this one


class Reading:
    """It begins with a barrier, so the replies show every change that was sent before it.

    Each method returns the requests to send. `replies` lacks a part that the switch refused.
    """

    def __init__(self, version: Version, xids: Iterator[int]) -> None:
        self._version = version
        self._xids = xids
        self._open: dict[int, _Request] = {}
        self._probe: tuple[int, list[int]] | None = (
            None  # a barrier's xid, and those of the requests before it
        )
        self._size = 0
        self.replies: dict[Part, list[bytes]] = {}
        self.ignored: list[bytes] = []  # requests that are taken as refused, for want of any answer

    @property
    def complete(self) -> bool:
        return not self._open

    def start(self) -> bytes:
        version = self._version
        requests = [self._ask(Part.BARRIER, b""), self._ask(Part.FEATURES, b"")]
        if version == Version.OF10:
            # The standard reply leaves out every field that 1.0 lacks, so Open vSwitch's comes first.
            flows = struct.pack("!HHB3x", _OF10_ANY_PORT, 0, ALL_TABLES)
            standard = struct.pack("!HHI36xBxH", _FLOWS, 0, (1 << 22) - 1, ALL_TABLES, _OF10_ANY_PORT)
            requests.append(self._ask(Part.GROUPS, _nicira(_NXST_GROUPS) + struct.pack("!I4x", ALL_GROUPS)))
            requests.append(self._ask(Part.FLOWS, _nicira(_NXST_FLOWS) + flows, standard))
            return b"".join(requests)
        if version >= Version.OF13:
            requests.append(self._ask(Part.PORTS, self._multipart(_PORTS, ReservedPort.ANY)))
        else:
            requests.append(self._ask(Part.TABLES, self._multipart(_TABLES)))
        requests.append(self._ask(Part.GROUPS, self._multipart(_GROUPS, ALL_GROUPS)))
        flows = struct.pack("!B3xII4xQQ", ALL_TABLES, ReservedPort.ANY, ANY_GROUP, 0, 0) + _match_all(version)
        requests.append(self._ask(Part.FLOWS, self._multipart(_FLOWS) + flows))
        return b"".join(requests)

    def probe(self) -> bytes:
        """A barrier. If it is answered ahead of a request, the switch ignores requests of that kind."""
        if self._probe or Part.BARRIER not in self.replies:
            return b""
        earlier, frame = list(self._open), self._ask(Part.BARRIER, b"")
        self._probe = frames.xid_of(frame), earlier
        return frame

    def uses(self, xid: int) -> bool:
        return xid in self._open

    def owns(self, frame: bytes) -> bool:
        """Whether a message from the switch answers one of these requests."""
        request = self._open.get(frames.xid_of(frame))
        return request is not None and answers(frame, request.frame)

    def receive(self, frame: bytes) -> bytes:
        """Takes a message that this reading owns."""
        xid, kind = frames.xid_of(frame), frames.type_of(frame)
        request = self._open[xid]
        if not (kind is Type.MULTIPART_REPLY and number_at(frame, 10, 2) & _MORE):
            del self._open[xid]
        if self._probe and xid == self._probe[0]:
            (_, earlier), self._probe = self._probe, None
            return b"".join(map(self._ignore, earlier)) if kind is Type.BARRIER_REPLY else b""
        if kind is Type.ERROR:
            return self._refused(request)
        self._size += len(frame)
        if self._size > LARGEST_READING and kind is Type.MULTIPART_REPLY:
            self.replies.pop(request.part, None)
            return b""
        self.replies.setdefault(request.part, []).append(frame)
        if kind is Type.FEATURES_REPLY and frame[0] < Version.OF13 and not messages.lists_all_ports(frame):
            return self._ask(Part.PORTS, self._multipart(_PORTS))
        return b""

    def _ignore(self, xid: int) -> bytes:
        request = self._open.get(xid)
        if request is None or request.part in self.replies:
            return b""
        self.ignored.append(self._open.pop(xid).frame)
        return self._refused(request)

    def _refused(self, request: _Request) -> bytes:
        self.replies.pop(request.part, None)
        return self._ask(request.part, request.fallback) if request.fallback else b""

    def _ask(self, part: Part, body: bytes, fallback: bytes | None = None) -> bytes:
        plain = {Part.BARRIER: Type.BARRIER_REQUEST, Part.FEATURES: Type.FEATURES_REQUEST}
        xid = next(self._xids)
        frame = frames.build(self._version, plain.get(part, Type.MULTIPART_REQUEST), xid, body)
        self._open[xid] = _Request(part, frame, fallback)
        return frame

    def _multipart(self, kind: int, which: int | None = None) -> bytes:
        """A request's start. OpenFlow 1.5 also wants to be told `which` ports or groups."""
        start = struct.pack("!HH" if self._version == Version.OF10 else "!HH4x", kind, 0)
        return start + (struct.pack("!I4x", which) if which and self._version == Version.OF15 else b"")


def answers(frame: bytes, request: bytes) -> bool:
    """The xid alone doesn't say: a FlowMod of the controller's may have had the same one."""
    if frames.xid_of(frame) != frames.xid_of(request):
        return False
    if frames.type_of(frame) is Type.ERROR:
        return request.startswith(messages.quoted_request(frame)[: frames.HEADER.size])
    if (step := frames.bundle_step(request)) is not None:
        return frames.bundle_step(frame) == step + 1
    if frames.type_of(request) is Type.ECHO_REQUEST and frame[2:] != request[2:]:
        return False
    return frame[0] == request[0] and frame[1] == request[1] + 1


def _nicira(subtype: int) -> bytes:
    return struct.pack("!HHII4x", _EXTENSION, 0, frames.NICIRA, subtype)


def _match_all(version: Version) -> bytes:
    if version > Version.OF11:
        return struct.pack("!HH4x", 1, 4)  # OXM, with no fields
    # The standard match: ten wildcard bits, and masks in which a one means "ignore".
    ones = b"\xff" * 8
    return struct.pack("!HH4xI6x6s6x6s8x4x4s4x4s12x8x8s", 0, 88, (1 << 10) - 1, *[ones] * 5)
