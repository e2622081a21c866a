"""Puts the captured segments of one direction of a TCP connection back into a stream of bytes."""

import heapq
from typing import Protocol

from dpkt.tcp import TH_FIN, TH_RST, TH_SYN

from veriproxy.formats.pcap import Segment, Stamp

WAITING_LIMIT = 1 << 24  # bytes behind a hole, past which no retransmission is expected to fill it

_OVERHEAD = 256  # bytes that it takes to hold a segment
_WRAP = 1 << 32
_WINDOW = 1 << 30  # the largest that TCP allows


class Receiver(Protocol):
    def data(self, stamp: Stamp, data: bytes) -> None:
        """The next bytes, and the packet with which they and all before them had arrived."""

    def gap(self, stamp: Stamp, size: int) -> None:
        """The capture lacks the next bytes."""


class Stream:
    """Of overlapping segments, the bytes that are delivered first count."""

    def __init__(self, receiver: Receiver) -> None:
        self._receiver = receiver
        self.first_sequence: int | None = None  # of the first byte that is known of
        self.from_start = False  # its SYN was captured
        self.ended = False
        # Positions count from that first byte, and so never wrap.
        self._next = 0
        self._sent = 0  # how far the sender is known to have got
        self._acknowledged = 0
        self._end: int | None = None  # where its FIN is
        self._stamp = self._sent_at = self._acknowledged_at = Stamp(0, 0.0)
        self._waiting: list[tuple[int, Stamp, bytes]] = []  # a heap
        self._waiting_size = 0

    def add(self, segment: Segment) -> None:
        if segment.flags & TH_RST:  # whose sequence number and data aren't the stream's
            self.ended = True
            return
        sequence = (segment.sequence + bool(segment.flags & TH_SYN)) % _WRAP
        if self.first_sequence is None:
            if not (segment.length or segment.flags & TH_SYN):
                self.ended |= bool(segment.flags & TH_FIN)
                return  # it may be a keepalive, whose number is one too low
            self.first_sequence, self.from_start = sequence, bool(segment.flags & TH_SYN)
        position = self._position(sequence)
        end = position + segment.length
        if segment.flags & TH_FIN:
            self.ended, self._end = True, end
        if end > self._sent:
            self._sent, self._sent_at = end, segment.stamp
        if segment.data and position + len(segment.data) > self._next:
            heapq.heappush(self._waiting, (position, segment.stamp, segment.data))
            self._waiting_size += len(segment.data) + _OVERHEAD
            self._deliver(WAITING_LIMIT)

    def acknowledge(self, stamp: Stamp, number: int) -> None:
        """The peer has had everything before `number`, whether or not the capture has."""
        if self.first_sequence is not None and self._acknowledged < (end := self._position(number)) < (
            self._sent + _WINDOW
        ):
            self._acknowledged, self._acknowledged_at = end, stamp

    def finish(self) -> None:
        """No more segments will come, so every hole is a gap."""
        self._deliver(0)
        end, stamp = max((self._sent, self._sent_at), (self._acknowledged, self._acknowledged_at))
        missing = (end if self._end is None else self._end) - self._next
        if missing > (self._end is None):  # a FIN that wasn't captured takes one number too
            self._receiver.gap(max(stamp, self._stamp), missing)

    def _position(self, sequence: int) -> int:
        ahead = sequence - (self.first_sequence or 0) - self._sent
        return self._sent + (ahead + _WRAP // 2) % _WRAP - _WRAP // 2

    def _deliver(self, limit: int) -> None:
        while self._waiting and (self._waiting[0][0] <= self._next or self._waiting_size > limit):
            position, stamp, data = heapq.heappop(self._waiting)
            self._waiting_size -= len(data) + _OVERHEAD
            if position + len(data) <= self._next:
                continue
            self._stamp = max(self._stamp, stamp)
            if position > self._next:
                self._receiver.gap(self._stamp, position - self._next)
            self._receiver.data(self._stamp, data[max(self._next - position, 0) :])
            self._next = position + len(data)
