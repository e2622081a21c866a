"""The marks on all switches: what postcards and probes use."""

import secrets
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field

from veriproxy._native import setup_records
from veriproxy.audit.marks import listings, rules, tags, wire
from veriproxy.audit.marks.cards import HOP_BITS, PROBE_SOURCE, Card, Kind, has_crossed
from veriproxy.audit.marks.fitting import Fitting
from veriproxy.audit.marks.shares import Shares
from veriproxy.model import records
from veriproxy.model.change import Command, LinkChange
from veriproxy.model.match import Match
from veriproxy.model.rule import Group
from veriproxy.model.topology import Port
from veriproxy.openflow import packets
from veriproxy.openflow.attachment import Attachment
from veriproxy.openflow.network import Network
from veriproxy.openflow.observer import Judgement, Observer, Origin
from veriproxy.openflow.reading import Part
from veriproxy.openflow.requests import Replies
from veriproxy.openflow.switch import Switch

_WAYS_INTERVAL = 0.2  # seconds between looks at where the rules' outputs lead
_PREFIX = PROBE_SOURCE[: -HOP_BITS // 8]
_SHORTEST_FRAME = 60


@dataclass(frozen=True, slots=True)
class Sight:
    """What the cards can show, at one moment. A job may keep it."""

    unmarked: Mapping[str, frozenset[int]] = field(default_factory=dict)  # for each switch that reports
    marked_since: Mapping[str, float] = field(default_factory=dict)  # when all its other rules had tags
    steady_since: Mapping[str, float] = field(default_factory=dict)  # when its catches last changed
    heard_until: Mapping[str, float] = field(default_factory=dict)  # the cards that it sent before have come
    chosen: Match | None = None


class Instruments(Observer):
    """It is used on the event loop, and its owner calls `tick` several times a second while it is `busy`.

    While it is off it hears of nothing but readings, which may show what an earlier run has left.
    """

    def __init__(self, network: Network, evidence: Counter[tuple[str, str]]) -> None:
        self.network = network
        self.on_postcard: Callable[[Card], None] = lambda card: None
        self.on_inject: Callable[[str, bytes], None] = lambda switch, frame: None
        self.on_probe: Callable[[int, Card], None] = lambda number, card: None
        self._evidence = evidence  # by source and outcome
        self.chosen: Match | None = None
        self.probes = False
        self.last_use = float("-inf")  # when a card last came, or a probe went
        self.next_remark = 0.0  # the earliest time for a sweep that only `remark` has asked for
        self.paused = False  # the chosen traffic is not being caught
        self.token = secrets.token_bytes(8)  # in each packet that this process makes
        self.trial_frame = (bytes(6) + PROBE_SOURCE + b"\x88\xb5" + self.token).ljust(
            _SHORTEST_FRAME, b"\xff"
        )
        self._fittings: dict[Switch, Fitting] = {}  # replaced, not changed, so that a job can go through it
        self._left_out: dict[Switch, str] = {}  # until they connect again
        self._own: dict[tuple[int, frozenset[int]], list[rules.Own]] = {}
        self._tied: set[str] = set()
        self._ways_revision = -1  # of the model, when it was last asked
        self._ways_changes = 0
        self._ways_due = 0.0
        self._senders: dict[Port, Port | None] = {}  # by a link's far end, where that is one to one; replaced
        network.sift = self._sift

    @property
    def wanted(self) -> bool:
        return self.probes or self.chosen is not None

    @property
    def busy(self) -> bool:
        return self.wanted or bool(self._fittings)

    @property
    def removing(self) -> bool:
        """Whether marks that are no longer wanted are still being taken out."""
        return not self.wanted and any(fitting.removing for fitting in self._fittings.values())

    def configure(self, chosen: Match | None, probes: bool) -> None:
        """Switches that have been left out get another try."""
        self.chosen, self.probes, self.paused = chosen, probes, False
        self._own, self._left_out = {}, {}
        self.ways_changed()
        for fitting in self._fittings.values():
            fitting.hurry()
            if self.wanted and not fitting.holding:
                fitting.obstacle = fitting.clash = ""
        for switch in self.network.switches.values():
            if self.wanted and switch.connections and switch not in self._fittings:
                self._fit(switch).attach(fresh=False)
        self.tick()

    def pause(self, paused: bool) -> None:
        """Stops catching the chosen traffic, or starts again."""
        self.paused, self._own = paused, {}
        for fitting in self._fittings.values():
            fitting.install()

    def tick(self) -> None:
        for switch, fitting in self._fittings.items():
            fitting.review()
            if fitting.finished():
                for tap in fitting.taps.values():
                    tap.remove()
                self._forget(switch)
                if fitting.obstacle:
                    self._left_out[switch] = fitting.obstacle
        if self.probes:
            self._review_ways()
        if self.busy != (self in self.network.observers):
            others = [observer for observer in self.network.observers if observer is not self]
            self.network.observers = [*others, self] if self.busy else others

    def ready(self, switch: str) -> bool:
        """Whether a switch's rules have their tags, and its cards come."""
        return self._ready(switch) is not None

    def left_out(self) -> dict[str, str]:
        """The switches that are left alone, each with the reason."""
        reasons = self._left_out | {switch: fitting.obstacle for switch, fitting in self._fittings.items()}
        return {switch.name: why for switch, why in reasons.items() if why}

    def sight(self) -> Sight:
        ready = {switch.name: fitting for switch, fitting in self._fittings.items() if fitting.ready}
        return Sight(
            {name: fitting.unmarked for name, fitting in ready.items()},
            {name: fitting.marked_since for name, fitting in ready.items()},
            {name: fitting.changed for name, fitting in ready.items()},
            {name: fitting.hearing.until for name, fitting in ready.items()},
            self.chosen,
        )

    def inject(self, switch: str, in_port: int, frame: bytes, number: int) -> bool:
        """Has a switch treat a probe as if it had come in by a port. False if it isn't ready.

        One from PROBE_SOURCE crosses links. Any other is stopped at the first rule that has an output.
        """
        fitting = self._ready(switch) if self.probes else None
        if fitting is None or (tap := fitting.writer) is None or fitting.holding:
            return False
        actions = rules.probe_actions(tap.version, confined=frame[6:10] != _PREFIX)
        frame = frame.ljust(_SHORTEST_FRAME, b"\0") + self.token + number.to_bytes(4)
        self.last_use = self.network.clock()
        self.on_inject(switch, frame)
        tap.send(wire.packet_out(tap.version, tap.xid, in_port, actions, frame))
        return True

    def remark(self, switch: str, doubted: Iterable[bytes] | None = None) -> None:
        """Has rules listed soon, by their records or else all, so that one repaired by hand gets its tag."""
        if fitting := self._ready(switch):
            fitting.remark(doubted)

    def shares(self, switch: str) -> Shares | None:
        """For either thread."""
        known = self.network.switches.get(switch)
        fitting = self._fittings.get(known) if known else None
        return fitting.shares if fitting else None

    def count_arrival(self, switch: str, in_port: int, size: int) -> None:
        """A probe has come over a link."""
        if (shares := self.shares(switch)) is not None:
            shares.received[in_port].add(1, size)
        sender = self._senders.get(Port(switch, in_port))
        if sender and (shares := self.shares(sender.switch)) is not None:
            shares.sent[sender.number].add(1, size)

    def _ready(self, name: str) -> Fitting | None:
        switch = self.network.switches.get(name)
        fitting = self._fittings.get(switch) if switch else None
        return fitting if fitting and fitting.ready else None

    def _fit(self, switch: Switch) -> Fitting:
        self._fittings = {**self._fittings, switch: Fitting(self, switch)}
        return self._fittings[switch]

    def _forget(self, switch: Switch) -> None:
        self._fittings = {each: fitting for each, fitting in self._fittings.items() if each is not switch}

    # The network's news

    def connected(self, attachment: Attachment) -> None:
        switch = self.network.switches[attachment.switch]
        if switch in self._fittings or self.wanted:
            self._left_out.pop(switch, None)
            fitting = self._fittings.get(switch) or self._fit(switch)
            fitting.attach(fresh=len(switch.connections) == len(fitting.taps) + 1)

    def disconnected(self, attachment: Attachment) -> None:
        switch = self.network.switches[attachment.switch]
        if fitting := self._fittings.get(switch):
            fitting.attach(fresh=False)
            if not switch.connections:
                self._forget(switch)

    def judged(self, judgement: Judgement) -> None:
        if judgement.origin is Origin.READING and judgement.switch in self.network.switches:
            fitting = self._fittings.get(self.network.switches[judgement.switch])
            if fitting and Command.ADD in map(records.command_of, records.split(judgement.records)):
                fitting.intakes += 1

    def _sift(self, switch: Switch, replies: Replies) -> Replies:
        """A reading that no tap has cleaned may show an earlier run's marks."""
        flows = replies.get(Part.FLOWS, ())
        clean = [listings.clean_flows(reply) for reply in flows]
        if clean == list(flows):
            return replies
        if fitting := self._fittings.get(switch):
            fitting.soiled = True
        else:
            fitting = self._fit(switch)
            fitting.soiled, fitting.obstacle = True, self._left_out.get(switch, "")
            fitting.attach(fresh=False)
            self.tick()
        return {**replies, Part.FLOWS: clean}

    # For the fittings

    def own_rules(self, version: int, open_ways: frozenset[int]) -> list[rules.Own]:
        """The same list, for as long as nothing changes."""
        if (version, open_ways) not in self._own:
            if len(self._own) > 4 * len(self._fittings):
                self._own = {}
            chosen = None if self.paused else self.chosen
            self._own[version, open_ways] = rules.own_rules(version, chosen, self.probes, sorted(open_ways))
        return self._own[version, open_ways]

    def note_tie(self, switch: str) -> None:
        if switch not in self._tied:
            self._tied.add(switch)
            self.network.journal.warning(
                "audit",
                f"a rule on {switch} has priority {tags.TOP} in table 0, which clashes with postcards and "
                "probes: the packets that it matches may go unreported there",
            )

    def take_card(self, fitting: Fitting, read: tuple[Card, bool] | None) -> None:
        if read is None:
            self._evidence["probes" if self.chosen is None else "postcards", "malformed"] += 1
            return
        card, probe = read
        self.last_use = self.network.clock()
        # While a catch is going, the datapath's cache still sends cards, but the switch counts no lookup.
        if (card.kind is Kind.ARRIVED and not self.paused) or (probe and not card.previous):
            # A probe's own lookup comes after the catch's, unless it has been injected here.
            lookups = 1 + (probe and card.kind is not Kind.SPENT and has_crossed(card))
            fitting.shares.tables[0].add(lookups, lookups - (card.kind is Kind.UNMARKED))
        if card.data[-12:-4] == self.token:
            if self.probes and card.kind is not Kind.ARRIVED:
                self.on_probe(int.from_bytes(card.data[-4:]), card)
        elif not probe and self.chosen is not None:
            self.on_postcard(card)
        else:
            self._evidence["probes" if probe else "postcards", "foreign"] += 1

    def take_punted(self, fitting: Fitting, message: bytes) -> None:
        packet = packets.packet_in(message)
        if packet and packet.data[-12:-4] == self.token and self.probes:
            card = Card(fitting.switch.name, packet.port, Kind.PUNTED, 0, 0, 0, False, packet.data)
            self.on_probe(int.from_bytes(card.data[-4:]), card)

    # The rules that a probe may pass

    def ways_changed(self) -> None:
        self._ways_revision = -1
        self._ways_changes += 1

    def _review_ways(self) -> None:
        network, now, changes = self.network, self.network.clock(), self._ways_changes
        if self._ways_revision == network.revision or now < self._ways_due:
            return
        self._ways_revision, self._ways_due = network.revision, float("inf")
        ways = {
            fitting: {way: set(outputs) for way, outputs in fitting.ways.items()}
            for fitting in self._fittings.values()
        }

        def done(found: dict[Fitting, frozenset[int]]) -> None:
            self._ways_due = network.clock() + _WAYS_INTERVAL
            for fitting, open_ways in found.items():
                if changes != self._ways_changes:  # leave out what may have changed meanwhile
                    plain = (way for way in open_ways if not any(one.groups for one in ways[fitting][way]))
                    open_ways = frozenset(way for way in plain if fitting.ways[way] == ways[fitting][way])
                fitting.open_ways = open_ways
                fitting.install()

        network.desk.submit(lambda: self._open_ways(ways), done)

    def _open_ways(
        self, ways: Mapping[Fitting, Mapping[int, set[tags.Outputs]]]
    ) -> dict[Fitting, frozenset[int]]:
        """A job. A way is open if it leads only over links, to switches that will stop a probe in turn."""
        verifier, ready = self.network.verifier, {one.switch.name for one in ways if one.own.catches}
        links: dict[str, dict[int, bool]] = {}
        senders: dict[Port, Port | None] = {}
        for change in verifier._network.unpack(setup_records(verifier._engine)):
            if isinstance(change, LinkChange):
                source, target = change.link.source, change.link.target
                ports = links.setdefault(source.switch, {})
                senders[target] = None if target in senders or source.number in ports else source
                ports[source.number] = ports.get(source.number, True) and target.switch in ready
        self._senders = senders
        found = {}
        for fitting, known in ways.items():
            name = fitting.switch.name
            grouped = any(one.groups for outputs in known.values() for one in outputs)
            groups = {group.id: group for group in verifier.groups(name)} if grouped else {}
            found[fitting] = frozenset(
                way for way, outputs in known.items() if _stay_inside(outputs, links.get(name, {}), groups)
            )
        return found


def _stay_inside(
    outputs: Iterable[tags.Outputs], links: Mapping[int, bool], groups: Mapping[int, Group]
) -> bool:
    waiting: list[tags.Outputs | None] = list(outputs)
    seen: set[int] = set()
    for each in waiting:
        if each is None or not all(map(links.get, each.ports)) or each.groups - groups.keys():
            return False
        waiting += (
            tags.outputs_of(bucket.actions) for one in each.groups - seen for bucket in groups[one].buckets
        )
        seen |= each.groups
    return True
