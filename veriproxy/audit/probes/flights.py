"""Probes on their way: their pace, their cards, and when to stop waiting for more."""

from collections import Counter, deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto

from veriproxy.audit.compare import CATCH_LAG
from veriproxy.audit.marks import tags
from veriproxy.audit.marks.cards import Card, Kind, has_crossed
from veriproxy.audit.marks.instruments import Instruments, Sight
from veriproxy.audit.probes.aim import Probe
from veriproxy.audit.probes.forecast import Fit, Stop, fit, rule_for
from veriproxy.model import records

# In seconds:
_LEAST_WAIT = 0.03  # for a card that no one expects
_LOSS = 1.0  # for one that is expected
_LONGEST_WAIT = 5.0
_CATCH_UP = 0.25  # of the rate, that may go at once after a delay
_HALF_LIFE = 0.5  # of the longest time that a card has taken
_SIGHT = 0.05  # for which the state of the switches is kept
MOST_SILENT = 50  # probes in one switch that it hasn't answered; it queues only 100 PacketIns
_MOST_CARDS = 512


class Wait(Enum):
    """How long a probe's cards are awaited, beyond those that its forecast has."""

    NONE = auto()  # only the first switch's rule is in question
    USUAL = auto()  # for any from a switch that it shouldn't get to
    FULL = auto()  # and until the next switches have spoken, since the kind of a fault is wanted


@dataclass(slots=True, eq=False)
class Flight:
    probe: Probe
    errand: Callable[["Flight", Sight], None] | None = None  # which wants the outcome, in a job
    wait: Wait = Wait.USUAL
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
        self._hasty: list[Flight] = []
        self._doubtful: list[Flight] = []  # also in one of those; a suspicion needs no further card
        self._silent = Counter[str]()
        self._answered: dict[str, float] = {}
        self._allowance, self._last_tick, self._last_sight = 0.0, self._clock(), float("-inf")
        self._lag = 0.0

    def take(self, number: int, card: Card) -> None:
        flight = self._flying.get(number)
        self._count(card, flight)
        if flight is None or len(flight.cards) >= _MOST_CARDS:
            return
        if not flight.cards:
            self._silent[flight.probe.start.switch] -= 1
        flight.cards.append(card)
        if card.kind is Kind.UNMARKED and not flight.errand:
            self._doubtful.append(flight)
        now = self._answered[card.switch] = self._clock()
        self._lag = max(self._lag, now - flight.sent)

    def _count(self, card: Card, flight: Flight | None) -> None:
        """Notes what the probe has added to the switch's counters."""
        if not card.previous and card.kind is not Kind.PUNTED and has_crossed(card):
            self._instruments.count_arrival(card.switch, card.in_port, len(card.data))
        if card.kind is Kind.RULE and (shares := self._instruments.shares(card.switch)) is not None:
            record = flight and rule_for(flight.probe.start, card)
            sent = flight.sent if flight else float("-inf")
            if record:
                size = _counted_size(card, flight.cards if flight else ())
                shares.count(records.table_of(record), tags.key_of(record), record, size, sent)
            elif not card.previous:
                shares.count(0, card.key, None, len(card.data), sent)

    def tick(self) -> None:
        now = self._clock()
        passed, self._last_tick = now - self._last_tick, now
        self._lag = max(self._lag * 0.5 ** (passed / _HALF_LIFE), passed)  # a late tick may precede its cards
        self._land(now, min(_LEAST_WAIT + 2 * self._lag, _LONGEST_WAIT))
        if now >= self._last_sight + _SIGHT:
            self.sight, self._last_sight = self._instruments.sight(), now
            self._overdue = self._sift(self._overdue, now)
        self._hasty = self._sift(self._hasty, now)
        self._allowance = min(self._allowance + passed * self.rate, max(1.0, _CATCH_UP * self.rate))
        self._launch(now)

    def _launch(self, now: float) -> None:
        """Inquiries get up to three quarters. A slow switch slows all, and a silent one is left out."""
        put_off: list[Flight] = []
        while self._allowance >= 1 and (self.urgent or self.routine):
            flight = (
                self.urgent if self.urgent and (self.sent % 4 or not self.routine) else self.routine
            ).popleft()
            packet, start = flight.probe
            flight.number = self.sent % (1 << 32)
            if self._silent[start.switch] >= MOST_SILENT:
                if flight.errand or now < self._answered.get(start.switch, 0.0) + _LOSS:
                    put_off.append(flight)
            elif flight.wait is Wait.FULL and self._too_early(start, now):
                put_off.append(flight)
            elif self._instruments.inject(start.switch, start.in_port, packet.frame, flight.number):
                flight.sent, self._flying[flight.number] = now, flight
                (self._hasty if flight.wait is Wait.NONE else self._young).append(flight)
                self._silent[start.switch] += 1
                self._allowance -= 1
                self.sent += 1
            elif flight.errand:
                self.landed.append(flight)
        for flight in reversed(put_off):
            (self.urgent if flight.errand else self.routine).appendleft(flight)

    def _too_early(self, start: Stop, now: float) -> bool:
        """The silence of a switch whose catches have just changed says nothing."""
        steady = self.sight.steady_since
        following = (stop.switch for way in start.ways for stop in way.following)
        return any(now <= steady[switch] + CATCH_LAG for switch in following if switch in steady)

    def _land(self, now: float, wait: float) -> None:
        for flight in self._doubtful:
            if self._is_settled(flight) and flight.fit is Fit.DIFFERS:
                self._finish(flight)
        self._doubtful = []
        while self._young and self._young[0].sent + wait <= now:
            flight = self._young.popleft()
            if self._is_settled(flight):
                self._finish(flight)
            else:
                self._overdue.append(flight)

    def _sift(self, flights: list[Flight], now: float) -> list[Flight]:
        """Returns those that are still awaited."""
        left, wait = [], min(_LOSS + 4 * self._lag, _LONGEST_WAIT)
        for flight in flights:
            if self._is_settled(flight) or flight.sent + wait <= now:
                self._finish(flight)
            else:
                left.append(flight)
        return left

    def _is_settled(self, flight: Flight) -> bool:
        if flight.number not in self._flying:
            return True
        packet, start = flight.probe
        flight.fit, flight.rules = fit(
            start, packet, flight.cards, self._instruments.network.topology.vlan_limit
        )
        if flight.fit is Fit.DIFFERS and flight.wait is Wait.FULL:
            heard = self.sight.heard_until
            following = (stop.switch for way in start.ways for stop in way.following)
            return all(heard[switch] > flight.sent for switch in following if switch in heard)
        return flight.fit is not Fit.LACKS

    def _finish(self, flight: Flight) -> None:
        if not self._flying.pop(flight.number, None):
            return
        if not flight.cards:
            self._silent[flight.probe.start.switch] -= 1
        self.landed.append(flight)


def _counted_size(card: Card, earlier: Sequence[Card]) -> int:
    """A rule counts a frame as it came in, or as it was recirculated. Neither is less than this."""
    if not card.previous:
        return len(card.data)
    own = [one for one in earlier if one.switch == card.switch]
    return min(len(one.data) for one in [*own, card]) if any(not one.previous for one in own) else 0
