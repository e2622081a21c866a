"""Cuts one direction of a captured connection into OpenFlow messages, and finds their starts after a gap."""

import re
from collections.abc import Callable

from veriproxy.formats.pcap import Stamp
from veriproxy.openflow.frames import HEADER, LONGEST_FRAME, Type, Version

PATIENCE = 1 << 18  # bytes without a first message, after which a stream is taken for another protocol

_CONVINCING = 4  # headers in a row
_LAST_TYPE = {1: 21, 2: 23, 3: 25, 4: 29, 5: 34, 6: 35}  # by version
_HEADER_LIKE = re.compile(rb"(?=[\x01-\x06][\x00-\x23])")
_TLS = re.compile(rb"[\x14-\x17]\x03[\x00-\x04][\x00-\x48]")


class Framer:
    """A receiver for a TCP stream. It calls `found` with each message, and `lost` with a count of bytes."""

    def __init__(self, found: Callable[[Stamp, bytes], None], lost: Callable[[Stamp, int], None]) -> None:
        self._found, self._lost = found, lost
        self._buffer = b""
        self._in_step = False  # the buffer starts with a message
        self._starts: list[int] = []  # of the segments in the buffer, while it isn't
        self._skip = 0  # the rest of a message that had a gap
        self._stamp = Stamp(0, 0.0)
        self.version: int | None = None
        self.size = 0  # the bytes so far
        self.messages = 0
        self.greeted = False  # its first bytes are a HELLO
        self.tls = False

    @property
    def foreign(self) -> bool:
        return self.tls or (not self.messages and self.size > PATIENCE)

    def data(self, stamp: Stamp, data: bytes) -> None:
        self.tls |= not self.size and bool(_TLS.match(data))
        self.size += len(data)
        if self.foreign:
            self._buffer = b""
            return
        skipped = min(self._skip, len(data))
        self._skip -= skipped
        self._stamp = stamp
        if not self._in_step:
            self._starts.append(len(self._buffer))
        self._buffer += data[skipped:]
        if self.size == len(self._buffer) >= 4 and not self._in_step:
            self.greeted = self._in_step = self._buffer[1] == Type.HELLO and bool(self._length(0))
        while (self._in_step or self._hunt(last_chance=False)) and not self._cut():
            self._lost(stamp, 0)

    def gap(self, stamp: Stamp, size: int) -> None:
        self.finish()
        self._lost(stamp, size)
        left = self._skip or (
            self._in_step and len(self._buffer) >= 4 and self._length(0) - len(self._buffer)
        )
        self._in_step = left >= size  # the gap ends inside a message, or at its end
        self._buffer, self._starts, self._skip = b"", [], max(left - size, 0)
        self.size += size

    def finish(self) -> None:
        """Nothing will follow the bytes so far."""
        if not self._in_step and self._hunt(last_chance=True):
            self._cut()

    def _length(self, offset: int) -> int:
        """That of the message at `offset`, or 0 if none can start there."""
        version, kind = self._buffer[offset : offset + 2]
        length = int.from_bytes(self._buffer[offset + 2 : offset + 4])
        if length < HEADER.size or version not in _LAST_TYPE:
            return 0
        if self._in_step or kind == Type.HELLO:
            return length if self._in_step or length <= 64 else 0
        if kind > _LAST_TYPE[version] or version != (self.version or version):
            return 0
        return 0 if kind == Type.FLOW_MOD and (length % 8 or length < 56) else length

    def _cut(self) -> bool:
        """Passes on the whole messages. False: what follows them is no message."""
        buffer, offset = self._buffer, 0
        while len(buffer) - offset >= 4:
            if not (length := self._length(offset)):
                self._buffer, self._in_step, self._starts = buffer[offset + 1 :], False, []
                return False
            if offset + length > len(buffer):
                break
            if buffer[offset + 1] > Type.ERROR:  # those two may come before the version is agreed
                self.version = Version(buffer[offset])
            self.messages += 1
            self._found(self._stamp, buffer[offset : offset + length])
            offset += length
        self._buffer = buffer[offset:]
        return True

    def _hunt(self, last_chance: bool) -> bool:
        """Looks for a run of headers that chance is unlikely to make, and starts the buffer there."""
        buffer, starts = self._buffer, set(self._starts)
        for candidate in _HEADER_LIKE.finditer(buffer):
            start = offset = candidate.start()
            count = 0
            while count < _CONVINCING and offset + 4 <= len(buffer) and (length := self._length(offset)):
                offset, count = offset + length, count + 1
            fits = offset == len(buffer) and (start in starts or count > 1 or self.version)
            unrefuted = last_chance and start in starts and offset + 4 > len(buffer) and self.version
            if count == _CONVINCING or (count and (fits or unrefuted)):
                if start and not self.messages:
                    self._lost(self._stamp, start)
                self._buffer, self._in_step, self._starts = buffer[start:], True, []
                return True
        if (excess := len(buffer) - LONGEST_FRAME) > LONGEST_FRAME // 4:
            self._buffer = buffer[excess:]
            self._starts = [start - excess for start in self._starts if start >= excess]
        return False
