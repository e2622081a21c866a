"""The packets that a switch was told to send. It samples them as if they had come in by a port."""

from collections.abc import Callable, Hashable

from veriproxy.audit.marks.cards import PROBE_SOURCE
from veriproxy.audit.past import KEEP
from veriproxy.audit.sflow.datagram import Sample

MOST = 200_000  # in one period
_START = 34  # bytes that tell frames apart: up to the end of a plain IPv4 header
_ANY = b""


class Sent:
    """It remembers each for between one period and two. The event loop adds, and a job asks."""

    def __init__(self, clock: Callable[[], float]) -> None:
        self._clock = clock
        self._began = clock()
        self._periods: tuple[set[Hashable], set[Hashable]] = set(), set()

    def add(self, switch: str, frame: bytes) -> None:
        """`frame` is empty if the switch has it in a buffer."""
        if self._clock() > self._began + KEEP:
            self._began, self._periods = self._clock(), (set(), self._periods[0])
        latest = self._periods[0]
        latest.update((switch, (switch, frame[:_START] if len(latest) < MOST else _ANY)))

    def may_be(self, switch: str, sample: Sample) -> bool:
        if sample.frame[6:10] == PROBE_SOURCE[:4]:  # further on, too, a probe may be stopped
            return True
        age, short = self._clock() - self._began, len(sample.frame) < _START
        keys = {switch} if short else {(switch, sample.frame[:_START]), (switch, _ANY)}
        return any(keys & period for period in self._periods[: (age < KEEP) + (age < 2 * KEEP)])
