"""Probes on their way: their pace, their cards, and when to stop waiting for more."""

from collections import Counter, deque
from collections.abc import Callable
from dataclasses import dataclass, field

from veriproxy.audit.marks.cards import Card
from veriproxy.audit.marks.instruments import Instruments, Sight
from veriproxy.audit.probes.aim import Probe
from veriproxy.audit.probes.forecast import Fit, fit

# In seconds:
_LEAST_WAIT = 0.03  # for a card that no one expects
_LOSS = 1.0  # for one that is expected
_LONGEST_WAIT = 5.0
_CATCH_UP = 0.1  # of the rate, that may go at once after a delay
_HALF_LIFE = 0.5  # of the longest time that a card has taken
_SIGHT = 0.05  # for which the state of the switches is kept
MOST_SILENT = 50  # probes in one switch that it hasn't answered; it queues only 100 PacketIns
_MOST_CARDS = 512


@dataclass(slots=True, eq=False)
class Flight:
    probe: Probe
    errand: Callable[["Flight", Sight], None] | None = None  # which wants the outcome, in a job
    patient: bool = False  # its kind is wanted, so the next switches must have had time to speak
    number: int = 0
    sent: float = 0.0  # 0 if it couldn't be
    cards: list[Card] = field(default_factory=list)
    fit: Fit = Fit.LACKS
    rules: list[bytes] = field(default_factory=list)  # that it has matched, if it fits


class Flights:
    """It lives on the event loop. A job may add to `routine` and `urgent`, and take from `landed`."""

    def __init__(self, instruments: Instruments, rate: float) -> None:
        self._instruments = instruments
        self._clock = instruments.network.clock
        self.rate = rate
        self.routine: deque[Flight] = deque()
        self.urgent: deque[Flight] = deque()
        self.landed: deque[Flight] = deque()
        self.sight = Sight()
        self.sent = 0
        self._flying: dict[int, Flight] = {}
        self._young: deque[Flight] = deque()
        self._overdue: list[Flight] = []
        self._silent = Counter[str]()
        self._allowance, self._last_tick, self._last_sight = 0.0, self._clock(), float("-inf")
        self._lag = 0.0

    def take(self, number: int, card: Card) -> None:
        if (flight := self._flying.get(number)) is None or len(flight.cards) >= _MOST_CARDS:
            return
        if not flight.cards:
            self._silent[flight.probe.start.switch] -= 1
        flight.cards.append(card)
        self._lag = max(self._lag, self._clock() - flight.sent)

    def tick(self) -> None:
        now = self._clock()
        passed, self._last_tick = now - self._last_tick, now
        self._lag = max(self._lag * 0.5 ** (passed / _HALF_LIFE), passed)  # a late tick may precede its cards
        self._land(now, min(_LEAST_WAIT + 2 * self._lag, _LONGEST_WAIT))
        if now >= self._last_sight + _SIGHT:
            self.sight, self._last_sight = self._instruments.sight(), now
            self._land_overdue(now, min(_LOSS + 4 * self._lag, _LONGEST_WAIT))
        self._allowance = min(self._allowance + passed * self.rate, max(1.0, _CATCH_UP * self.rate))
        self._launch(now)

    def _launch(self, now: float) -> None:
        """Inquiries get up to three quarters. A switch that is slow to answer gets fewer probes."""
        put_off = []
        while self._allowance >= 1 and (self.urgent or self.routine):
            flight = (
                self.urgent if self.urgent and (self.sent % 4 or not self.routine) else self.routine
            ).popleft()
            packet, start = flight.probe
            flight.number = self.sent % (1 << 32)
            if self._silent[start.switch] >= MOST_SILENT:
                put_off += [flight] if flight.errand else []
            elif self._instruments.inject(start.switch, start.in_port, packet.frame, flight.number):
                flight.sent, self._flying[flight.number] = now, flight
                self._young.append(flight)
                self._silent[start.switch] += 1
                self._allowance -= 1
                self.sent += 1
            elif flight.errand:
                self.landed.append(flight)
        self.urgent.extendleft(reversed(put_off))

    def _land(self, now: float, wait: float) -> None:
        while self._young and self._young[0].sent + wait <= now:
            flight = self._young.popleft()
            if self._is_settled(flight):
                self._finish(flight)
            else:
                self._overdue.append(flight)

    def _land_overdue(self, now: float, wait: float) -> None:
        overdue, self._overdue = self._overdue, []
        for flight in overdue:
            if self._is_settled(flight) or flight.sent + wait <= now:
                self._finish(flight)
            else:
                self._overdue.append(flight)

    def _is_settled(self, flight: Flight) -> bool:
        packet, start = flight.probe
        flight.fit, flight.rules = fit(
            start, packet, flight.cards, self._instruments.network.topology.vlan_limit
        )
        if flight.fit is Fit.DIFFERS and flight.patient:
            heard = self.sight.heard_until
            following = (stop.switch for way in start.ways for stop in way.following)
            return all(heard[switch] > flight.sent for switch in following if switch in heard)
        return flight.fit is not Fit.LACKS

    def _finish(self, flight: Flight) -> None:
        del self._flying[flight.number]
        if not flight.cards:
            self._silent[flight.probe.start.switch] -= 1
        self.landed.append(flight)
