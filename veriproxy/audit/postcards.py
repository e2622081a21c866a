"""Postcards: gathers the chosen traffic's cards into histories, has them judged, and limits their rate."""

from collections import deque
from collections.abc import Callable, Sequence
from itertools import takewhile
from typing import NamedTuple

from veriproxy.audit.compare import Comparison, Deviation, Matched
from veriproxy.audit.expectation import Expectations
from veriproxy.audit.faults import Faults
from veriproxy.audit.history import fingerprint, visits
from veriproxy.audit.marks.cards import Card
from veriproxy.audit.marks.instruments import Instruments, Sight
from veriproxy.audit.suspicion import Suspicions
from veriproxy.openflow import packets
from veriproxy.openflow.attachment import Attachment
from veriproxy.openflow.network import Network
from veriproxy.openflow.observer import Observer

SOURCE = "postcards"
RATE, BURST = 2000, 4000  # cards a second over all switches, and at once
GATHERING = 0.5  # seconds after a packet's first card, by when the others have come
_IN_FLIGHT = 0.1  # seconds for which a packet may still be on its way
_SENT = 5.0  # seconds for which a PacketOut is remembered
_LONGEST_PAUSE = 30.0  # seconds
_MOST_CARDS = 512  # different ones, in one history
_MOST_WAITING = 2000  # histories
_JOB = 0.002  # seconds, after which changes get their turn


class _History(NamedTuple):
    started: float
    cards: list[Card]


class Postcards(Observer):
    """It lives on the event loop, and its owner calls `tick` several times a second.

    Its two callbacks are called in a job: one with the records of the rules of a history's sound visits,
    the other with the switch, the port and the header of a visit that is surely not sound.
    """

    def __init__(
        self, network: Network, instruments: Instruments, model: Expectations, faults: Faults
    ) -> None:
        self._network = network
        self._instruments = instruments
        self._model = model
        self._evidence = faults.evidence
        self._suspicions = Suspicions(faults, SOURCE)
        self.on_sound: Callable[[Sequence[bytes]], None] = lambda rules: None
        self.on_deviation: Callable[[str, int, int], None] = lambda switch, in_port, header: None
        self._open: dict[bytes, _History] = {}  # by fingerprint, oldest first
        self._waiting: deque[tuple[_History, Sight]] = deque()
        self._sent: dict[bytes, float] = {}  # when a controller last sent each fingerprint, oldest first
        self._judging = False
        self._allowance, self._refilled = float(BURST), network.clock()
        instruments.on_postcard = self.take

    def reset(self) -> None:
        """Other traffic has been chosen, or none, so no fault could be seen to end."""
        self._open.clear()
        self._sent.clear()
        self._waiting = deque()
        self._network.desk.submit(self._suspicions.clear)

    def take(self, card: Card) -> None:
        self._allowance = max(self._allowance - 1, -RATE * _LONGEST_PAUSE)
        if self._allowance < 0:
            self._evidence[SOURCE, "overflow"] += 1
            self._pause()
            return
        key = fingerprint(card.data)
        if key not in self._open:
            self._open[key] = _History(self._network.clock(), [])
        self._open[key].cards.append(card)

    def packet_out(self, attachment: Attachment, frame: bytes) -> None:
        """A controller may send a packet anywhere, so its history says nothing of the switches."""
        if self._instruments.chosen is not None and (packet := packets.packet_out(frame)):
            key = fingerprint(packet.data)
            self._sent.pop(key, None)
            self._sent[key] = self._network.clock()

    def tick(self) -> None:
        now, network = self._network.clock(), self._network
        if (following := self._instruments.chosen is not None) != (self in network.observers):
            network.observers = [one for one in network.observers if one is not self] + [self] * following
        for key in list(takewhile(lambda key: self._sent[key] < now - _SENT, self._sent)):
            del self._sent[key]
        self._allowance, self._refilled = min(self._allowance + RATE * (now - self._refilled), BURST), now
        if self._instruments.paused and self._allowance >= BURST:
            self._open.clear()  # what the switches sent as they stopped
            self._instruments.pause(False)
        self._close(now - GATHERING)

    def _pause(self) -> None:
        """The switches stop sending cards until the average is back at the rate. The rest are cut short."""
        if not self._instruments.paused:
            self._close(self._network.clock() - _IN_FLIGHT)
            self._instruments.pause(True)
            self._network.journal.warning(
                "audit",
                f"the chosen traffic causes over {RATE:,} postcards a second, so it is followed in spells",
            )

    def _close(self, before: float) -> None:
        due = [key for key, history in self._open.items() if history.started <= before]
        sight = self._instruments.sight() if due else Sight()
        for key in due:
            history = self._open.pop(key)
            if key in self._sent:
                self._evidence[SOURCE, "undecided"] += len(history.cards)
            elif len(self._waiting) < _MOST_WAITING and len(set(history.cards)) <= _MOST_CARDS:
                self._waiting.append((history, sight))
            else:
                self._evidence[SOURCE, "overflow"] += len(history.cards)
        self._submit()

    def _submit(self) -> None:
        if self._waiting and not self._judging:
            self._judging, waiting = True, self._waiting
            self._network.desk.submit(lambda: self._judge(waiting), self._judged)

    def _judge(self, waiting: deque[tuple[_History, Sight]]) -> list[Deviation]:
        """A job. Returns the visits whose rule may have been repaired by hand, and only lack its tag."""
        clock, unmarked = self._network.clock, []
        deadline = clock() + _JOB
        while waiting and clock() <= deadline:
            history, sight = waiting.popleft()
            try:
                unmarked += self._compare(history, sight)
            except Exception as error:
                self._network.journal.failure("comparing a packet's history with the model", error)
        return unmarked

    def _compare(self, history: _History, sight: Sight) -> list[Deviation]:
        comparison = Comparison(
            self._model, sight, visits(history.cards, self._model.vlan_limit), history.started
        )
        decided = comparison.sound or comparison.deviations
        self._evidence[SOURCE, "checked" if decided else "undecided"] += len(history.cards)
        self._suspicions.take(comparison, history.started)
        if comparison.sound:
            self.on_sound([rule for sound in comparison.sound for rule in sound.rules])
        for deviation in comparison.deviations:
            if deviation.firm:
                self.on_deviation(deviation.switch, deviation.in_port, deviation.header)
        return [one for one in comparison.deviations if one.matched is Matched.UNMARKED]

    def _judged(self, unmarked: list[Deviation]) -> None:
        self._judging = False
        for deviation in unmarked:
            self._instruments.remark(deviation.switch, deviation.rules)
        self._submit()
