"""One frame's comings and goings at the controller, and whether they show that it circles.

A host that repeats a frame also brings it to the same ports again and again. But then it comes to each
only as often as it enters the network, and never to one switch from two sides.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from veriproxy.model.topology import Port, ReservedPort
from veriproxy.verify.verdict import TracedHop

RETURNS = 16  # to one port, with no pause
PAUSE = 0.5  # seconds without a PacketOut, after which a frame that arrives has been sent anew
SPAN = 0.5  # seconds for which it must go on
MAX_PLACES = 1024
_SURPLUS = 8  # times as many arrivals as entries; a frame that is copied can reach a port by several ways
_FLOODS = frozenset({ReservedPort.FLOOD, ReservedPort.ALL})

# A switch, a port and a controller. Each controller gets a copy, which is not a second arrival.
Place = tuple[str, int, str | None]


@dataclass(slots=True)
class _Visits:
    arrivals: int = 0
    departures: int = 0
    entry: int = -1  # how often the frame had entered at the last arrival
    outputs: Sequence[int] = ()

    @property
    def circling(self) -> bool:
        return self.arrivals >= RETURNS and self.departures >= RETURNS // 2


@dataclass(frozen=True, slots=True)
class Circuit:
    """Where a frame circles."""

    hops: tuple[TracedHop, ...]
    ports: frozenset[Port]  # all that it keeps coming back to
    ordered: bool  # the hops follow known links; otherwise they are as the frame first came


class Trail:
    """Kept only for a frame that has arrived several times. The counts are since its last pause."""

    __slots__ = ("_entries", "_origin", "_sent", "_since", "_switches", "_visits", "frame")

    def __init__(self, frame: bytes, places: Sequence[Place], now: float) -> None:
        self.frame = frame
        self._origin = places[0][:2]  # where it seems to enter the network
        self._entries = 0
        self._sent = self._since = now
        self._visits: dict[Place, _Visits] = {}
        self._switches: dict[str, dict[int, None]] = {}  # the ports that it has ever come in by
        for place in places:
            self._visit(place)

    def arrived(self, place: Place, now: float) -> bool:
        """Whether it has come back there, without having entered the network anew."""
        if now - self._sent > PAUSE:
            self.restart(now)
            self._entries += 1
            if place not in self._visits:
                self._origin = place[:2]  # its sender has moved
        elif place[:2] == self._origin:
            self._entries += 1
        if (visits := self._visit(place)) is None:
            return False
        visits.arrivals += 1
        entry, visits.entry = visits.entry, self._entries
        return entry == self._entries

    def left(self, place: Place, ports: Sequence[int], now: float) -> bool:
        """A PacketOut, which need not name the port of arrival. True if the frame is worth examining."""
        self._sent = now
        switch, in_port, controller = place
        numbers = self._switches.get(switch, ())
        ripe = False
        for number in (in_port,) if in_port in numbers else numbers:
            if visits := self._visits.get((switch, number, controller)):
                visits.departures += 1
                visits.outputs = ports
                ripe |= visits.circling
        return ripe

    def restart(self, now: float) -> None:
        for visits in self._visits.values():
            visits.arrivals = visits.departures = 0
        self._since = now

    def meets_itself(self) -> bool:
        return any(len(numbers) > 1 for numbers in self._switches.values())

    def circuit(self, links: Mapping[str, Sequence[tuple[int, Port]]], now: float) -> Circuit | None:
        """None unless the frame is caught in a loop. `links` has each switch's, by the port they leave."""
        if self._sent - self._since < SPAN or now - self._sent > PAUSE:
            return None
        busy = {Port(*place[:2]): visits for place, visits in self._visits.items() if visits.circling}
        if cycle := _cycle(busy, links):
            return Circuit(cycle, frozenset(busy), True)
        by_switch = [
            ports
            for switch, numbers in self._switches.items()
            if (ports := [port for number in numbers if (port := Port(switch, number)) in busy])
        ]
        crossed = [ports for ports in by_switch if _floods_both_ways(ports, busy)]
        entered = max(
            (one.arrivals for place, one in self._visits.items() if place[:2] == self._origin), default=0
        )
        multiplies = any(one.arrivals > _SURPLUS * entered for one in busy.values()) and self.meets_itself()
        if not (crossed or multiplies):
            return None
        entry = Port(*self._origin)
        shown = [min(ports, key=lambda port: port == entry) for ports in crossed or by_switch]
        hops = tuple(TracedHop(port.switch, port.number, busy[port].outputs[0], ()) for port in shown)
        return Circuit(hops, frozenset(busy), False)

    def _visit(self, place: Place) -> _Visits | None:
        visits = self._visits.get(place)
        if visits is None and len(self._visits) < MAX_PLACES:
            visits = self._visits[place] = _Visits()
            self._switches.setdefault(place[0], {})[place[1]] = None
        return visits


def _sends(arrival: Port, outputs: Sequence[int], number: int) -> bool:
    if number == arrival.number:
        return ReservedPort.IN_PORT in outputs
    return number in outputs or not _FLOODS.isdisjoint(outputs)


def _floods_both_ways(ports: Sequence[Port], busy: Mapping[Port, _Visits]) -> bool:
    """Whether a switch keeps sending the frame out of two ports, and getting it back by both."""
    return any(
        _sends(one, busy[one].outputs, other.number) and _sends(other, busy[other].outputs, one.number)
        for index, one in enumerate(ports)
        for other in ports[:index]
    )


def _cycle(
    busy: Mapping[Port, _Visits], links: Mapping[str, Sequence[tuple[int, Port]]]
) -> tuple[TracedHop, ...]:
    """A cycle of these arrivals, each sent on to the next over a known link. Empty if there is none."""

    def onward(port: Port) -> Iterator[tuple[int, Port]]:
        leaving = links.get(port.switch, ())
        return ((out, to) for out, to in leaving if to in busy and _sends(port, busy[port].outputs, out))

    seen: set[Port] = set()
    for start in busy:
        way, waiting = {start: 0}, [] if start in seen else [(start, onward(start))]
        while waiting:
            port, rest = waiting[-1]
            seen.add(port)
            if (step := next(rest, None)) is None:
                waiting.pop()
                del way[port]
                continue
            way[port], target = step
            if target in way:
                hops = [TracedHop(at.switch, at.number, out, ()) for at, out in way.items()]
                return tuple(hops[list(way).index(target) :])
            if target not in seen:
                way[target] = 0
                waiting.append((target, onward(target)))
    return ()
