"""Tells a link from a longer way, on which switches have forwarded a probe by their rules."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from enum import Enum, auto

from veriproxy.discovery.forwarding import Relays
from veriproxy.discovery.probes import MAX_FRAMES, WINDOW
from veriproxy.discovery.recent import Recent
from veriproxy.model.topology import Link, Port

MEMORY = 60.0  # seconds
STRAGGLERS = 0.4  # seconds for the other copies of a probe to be reported
MAX_TARGETS = 256  # of one port


class Way(Enum):
    """How a probe got from one port to another."""

    DIRECT = auto()
    RELAYED = auto()  # a port that forwards such frames leads there too
    UNDECIDED = auto()


@dataclass(slots=True)
class _Results:
    """Of one port's probes."""

    open: float | None = None  # when the oldest was sent that may still be on its way
    closed: float = float("-inf")  # when the last was sent that has had its time
    reached: dict[Port, float] = field(default_factory=dict)  # when one last came in there

    def close(self, now: float) -> None:
        if self.open is not None and now - self.open > WINDOW:
            self.closed = self.open
            self.open = None


class Evidence:
    """Where each port's probes have lately arrived, whether or not that shows a link."""

    def __init__(self) -> None:
        self._results: Recent[Port, _Results] = Recent(MEMORY, 2 * MAX_FRAMES)

    def age(self, now: float) -> None:
        self._results.age(now)

    def probed(self, port: Port, now: float) -> None:
        if (results := self._results.get(port)) is None:
            self._results.put(port, results := _Results())
        results.close(now)
        if results.open is None:
            results.open = now

    def reached(self, link: Link, now: float) -> bool:
        """False if the port's probes arrive in too many places to follow."""
        results = self._results.get(link.source)
        if results is None:
            return False
        if link.target not in results.reached and len(results.reached) >= MAX_TARGETS:
            results.reached = {port: at for port, at in results.reached.items() if now - at < MEMORY}
            if len(results.reached) >= MAX_TARGETS:
                return False
        results.reached[link.target] = now
        return True

    def way(self, link: Link, since: float, relays: Iterable[Relays], wired: set[Port], now: float) -> Way:
        """For probes that have arrived since some time. `wired` are the ports known to lead to their target.

        The way is direct if every port that may have forwarded them is known not to lead there.
        """
        way = Way.DIRECT
        outputs: set[Port] = set()
        for relay in relays:
            for entry, ports in relay.outputs.items():
                if entry == link.target:
                    continue
                if entry not in relay.reported or self._leads(link.source, entry, now - MEMORY):
                    outputs |= ports
                elif now - since < STRAGGLERS:  # that switch may yet say that the probe came in there
                    way = Way.UNDECIDED
        since -= WINDOW
        for output in outputs - {link.source}:
            results = self._results.get(output) or _Results()
            results.close(now)
            if output in wired or self._leads(output, link.target, since):
                return Way.RELAYED
            if results.closed < since:
                way = Way.UNDECIDED
        # A host there may have been given the probe, and repeated it. A cable also carries probes back.
        if link.target in outputs and not self._leads(link.target, link.source, since):
            way = Way.UNDECIDED
        return way

    def _leads(self, source: Port, target: Port, since: float) -> bool:
        results = self._results.get(source)
        return results is not None and results.reached.get(target, float("-inf")) >= since
