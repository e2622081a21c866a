"""The proxy's own requests on one connection, whose replies the controller must never see."""

import itertools
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence

from veriproxy.openflow import frames
from veriproxy.openflow.commands import Outbox, Side, Timer
from veriproxy.openflow.frames import Type, Version
from veriproxy.openflow.reading import Part, Reading, answers

FIRST_XID = 0xF5A10000  # far from where controllers start to count
PROBE_DELAY = 0.2  # seconds without an answer, after which a barrier asks whether one is still to come
_REMEMBERED_XIDS = 4096
_REMEMBERED_REQUESTS = 16
_MOST_OPEN = 1024  # single requests; past that the oldest is taken to have been ignored

Replies = Mapping[Part, Sequence[bytes]]


class Requests:
    """Single requests, and one reading at a time.

    `heard` is called with each part of a reading, and with all its replies once it is complete. `surprised`
    is called when the switch answers a request that it was taken to have ignored.
    """

    def __init__(
        self,
        version: Version,
        out: Outbox,
        heard: Callable[[Replies | None], None],
        surprised: Callable[[], None],
    ) -> None:
        self._version = version
        self._out = out
        self._heard = heard
        self._surprised = surprised
        self.reading: Reading | None = None
        self.expecting = False  # any message from the switch may be a reply
        self._single: dict[int, tuple[bytes, Callable[[bytes], None]]] = {}
        self._probing = True  # until the switch turns out to answer barriers ahead of earlier requests
        self._ignored: deque[bytes] = deque(maxlen=_REMEMBERED_REQUESTS)
        self._taken_xids: deque[int] = deque(maxlen=_REMEMBERED_XIDS)
        self.xids = self._free_xids()

    def uses(self, xid: int) -> bool:
        return xid in self._single or bool(self.reading and self.reading.uses(xid))

    def avoid(self, xid: int) -> None:
        """The controller has used this xid for a request whose reply could be taken for the proxy's."""
        self._taken_xids.append(xid)

    def _free_xids(self) -> Iterator[int]:
        for count in itertools.count(FIRST_XID):
            if (xid := count & 0xFFFFFFFF) not in self._taken_xids:
                yield xid

    def ask(self, kind: Type, then: Callable[[bytes], None], body: bytes = b"") -> None:
        """`then` gets the reply, or the error."""
        self.send(frames.build(self._version, kind, next(self.xids), body), then)

    def send(self, request: bytes, then: Callable[[bytes], None]) -> None:
        """The same for a whole frame, with one of `xids`."""
        if len(self._single) >= _MOST_OPEN:
            del self._single[next(iter(self._single))]
        self._single[frames.xid_of(request)] = request, then
        self.expecting = True
        self._out.send(Side.SWITCH, request)

    def read(self) -> None:
        self.reading, self.expecting = Reading(self._version, self.xids), True
        self._out.send(Side.SWITCH, self.reading.start())
        self._await_answer()

    def probe(self) -> None:
        """For the timer."""
        if self.reading and self._probing:
            self._out.send(Side.SWITCH, self.reading.probe())

    def _await_answer(self) -> None:
        if self._probing:
            self._out.start_timer(Timer.PROBE, PROBE_DELAY)

    def receive(self, frame: bytes) -> bool:
        """True if a message from the switch answers one of these requests."""
        if self.reading and self.reading.owns(frame):
            self._answer(self.reading, frame)
        elif (single := self._single.get(frames.xid_of(frame))) and answers(frame, single[0]):
            self._single.pop(frames.xid_of(frame))[1](frame)
        elif any(answers(frame, request) for request in self._ignored):
            self._probing = False
            self._surprised()
        else:
            return False
        self.expecting = bool(self.reading or self._single or self._ignored)
        return True

    def _answer(self, reading: Reading, frame: bytes) -> None:
        self._out.send(Side.SWITCH, reading.receive(frame))
        self._ignored += reading.ignored
        reading.ignored.clear()
        if reading.complete:
            self.reading = None
        else:
            self._await_answer()
        self._heard(reading.replies if reading.complete else None)
