"""Counts what happens on the channels, and turns that and a reading of the model into metrics."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial

from veriproxy import _native
from veriproxy.model.change import Knowledge, KnowledgeChange, LinkChange
from veriproxy.openflow.attachment import Attachment
from veriproxy.openflow.network import Network
from veriproxy.openflow.observer import Judgement, Observer
from veriproxy.openflow.switch import Switch
from veriproxy.report.metrics import Durations, Kind, Metric
from veriproxy.verify.browse import setup_records
from veriproxy.verify.verdict import Verdict

_COUNTER, _GAUGE = Kind.COUNTER, Kind.GAUGE
_VERDICTS = ("pass", "alarm", "block")
_DISCONNECTED = "disconnected"


@dataclass(frozen=True, slots=True)
class _Reading:
    """What only a job can tell."""

    rules: Mapping[str, int] = field(default_factory=dict)  # by switch
    unknown: frozenset[str] = frozenset()  # the switches whose tables the model doesn't vouch for
    links: Mapping[str, int] = field(default_factory=dict)  # by origin
    # By invariant:
    violations: Mapping[str, int] = field(default_factory=dict)
    uncertain: Mapping[str, int] = field(default_factory=dict)
    errors: Mapping[str, int] = field(default_factory=dict)


class Meter(Observer):
    """`read` is a job. `metrics` is for the event loop, and has what the last `read` found."""

    def __init__(self, network: Network) -> None:
        self._network = network
        # By the object, which keeps its counts when a reload gives it another name.
        self._events: defaultdict[Switch, Counter[str]] = defaultdict(Counter)
        self._alarms, self._refusals = Counter[str](), Counter[str]()  # by invariant
        self._reading = _Reading()
        self._progress = network.clock()  # when a job was last seen to end
        self._setup: object = None  # what the reading's links and unknown switches were made from

    def passed(self, switch: str, records: bytes, count: int, controller: str | None) -> None:
        self._events[self._network.switches[switch]]["pass"] += count

    def judged(self, judgement: Judgement) -> None:
        verdict = judgement.verdict
        if judgement.messages and judgement.switch:
            word = "block" if verdict.blocked else "alarm" if verdict.violations else "pass"
            self._events[self._network.switches[judgement.switch]][word] += judgement.messages
        self.settled(verdict)

    def settled(self, verdict: Verdict) -> None:
        self._progress = self._network.clock()
        if verdict.blocked:
            self._refusals.update({finding.invariant for finding in verdict.violations})
        elif verdict.violations:
            self._alarms.update(finding.invariant for finding in verdict.violations)

    def disconnected(self, attachment: Attachment) -> None:
        if not attachment.auxiliary:
            self._events[self._network.switches[attachment.switch]][_DISCONNECTED] += 1

    @property
    def busy_seconds(self) -> float:
        """For how long the model has been at one thing. A queue that moves doesn't count."""
        desk = self._network.desk
        return 0.0 if desk.idle else self._network.clock() - max(desk.busy_since, self._progress)

    def read(self) -> None:
        """It walks nothing, and takes no longer for a model with more rules."""
        network, verifier = self._network, self._network.verifier
        counts = _native.rule_counts(verifier._engine)
        standing = [finding for ledger in verifier._ledgers for finding in ledger.reported()]
        standing += network.other_violations.values()
        # A storm is a violation of `loop` in any configuration.
        invariants = dict.fromkeys([*(ledger.check.name for ledger in verifier._ledgers), "loop"], 0)
        self._reading = replace(
            self._with_setup(self._reading),
            rules={name: counts[id_] for name, id_ in verifier._network.ids.items()},
            violations=invariants | Counter(finding.invariant for finding in standing),
            uncertain=invariants | Counter(finding.invariant for finding in standing if not finding.certain),
            errors=invariants | verifier.errors,
        )
        self._progress = network.clock()

    def _with_setup(self, reading: _Reading) -> _Reading:
        """Going through the links would be most of a reading's work, and they seldom change."""
        verifier, given = self._network.verifier, self._network.topology.links
        records = setup_records(verifier)
        if (source := (records, verifier.switches, given)) == self._setup:
            return reading
        setup = list(verifier._network.unpack(records))
        links = {(one.link.source, one.link.target) for one in setup if isinstance(one, LinkChange)}
        configured = len(links & {(link.source, link.target) for link in given})
        marks = (one for one in setup if isinstance(one, KnowledgeChange))
        unknown = frozenset(one.switch for one in marks if one.knowledge is not Knowledge.KNOWN)
        self._setup = source
        return replace(
            reading, unknown=unknown, links={"configured": configured, "discovered": len(links) - configured}
        )

    def metrics(self) -> Iterator[Metric | Durations]:
        yield from self._of_switches()
        yield from self._of_invariants()
        yield from self._of_the_model()

    def _of_switches(self) -> Iterator[Metric]:
        network, reading = self._network, self._reading
        # In this order, the same switches keep their labels when there are too many.
        names = dict.fromkeys([*network.topology.switches, *network.switches, *reading.rules], 0)
        nothing = Counter[str]()
        events = dict.fromkeys(names, nothing) | {
            name: self._events.get(switch, nothing) for name, switch in network.switches.items()
        }
        yield Metric(
            "changes_total",
            _COUNTER,
            "Changes that controllers have sent, by their verdict.",
            ("switch", "verdict"),
            {(name, word): events[name][word] for name in names for word in _VERDICTS},
        )
        by_switch = partial(Metric.by, "switch")
        yield by_switch("rules", _GAUGE, "Rules in the model.", {**names, **reading.rules})
        yield by_switch(
            "connections",
            _GAUGE,
            "Connections to a controller that are open, not counting auxiliary ones.",
            names | {name: len(switch.mains) for name, switch in network.switches.items()},
        )
        yield by_switch(
            "disconnections_total",
            _COUNTER,
            "Connections to a controller that have ended.",
            {name: events[name][_DISCONNECTED] for name in names},
        )
        yield by_switch(
            "uncertain_switches",
            _GAUGE,
            "1 for a switch whose tables the model can't vouch for.",
            {name: int(name in reading.unknown or name in network.doubted) for name in names},
        )

    def _of_invariants(self) -> Iterator[Metric]:
        reading, by_invariant = self._reading, partial(Metric.by, "invariant")
        for name, help_, values in (
            ("violations", "Standing violations, the uncertain ones too.", reading.violations),
            ("uncertain_violations", "Standing violations that are uncertain.", reading.uncertain),
        ):
            yield by_invariant(name, _GAUGE, help_, values)
        for name, help_, counts in (
            ("alarms_total", "Violations that have been reported and not blocked.", self._alarms),
            ("refusals_total", "Times that an invariant has blocked a change or a bundle.", self._refusals),
            ("plugin_errors_total", "Checks that have ended in an exception.", reading.errors),
        ):
            yield by_invariant(name, _COUNTER, help_, _with_zeros(reading.violations, counts))

    def _of_the_model(self) -> Iterator[Metric | Durations]:
        network = self._network
        yield Durations(
            "verify_seconds",
            "Time to verify a controller's change, or changes that are judged together.",
            network.latencies,
            network.verifier._engine.latency_total,
        )
        yield Metric.by("origin", "links", _GAUGE, "Links in the model, each way.", self._reading.links)
        yield Metric.single(
            "budget_overruns_total", _COUNTER, "Changes that have waited past the budget.", network.overruns
        )
        unverified = sum(switch.unverified for switch in network.switches.values())
        for name, help_, value in (
            ("held_changes", "Changes that are held, at most one for each connection.", network.held),
            ("unverified_changes", "Changes that have gone out and await their check.", unverified),
            ("model_busy_seconds", "Time for which the running check has kept the model.", self.busy_seconds),
            ("rules_limit", "The most rules that the model takes.", network.settings.limits.rules),
            ("observing", "1 if the proxy only observes, and blocks nothing.", int(network.settings.observe)),
        ):
            yield Metric.single(name, _GAUGE, help_, value)


def _with_zeros(names: Iterable[str], counts: Mapping[str, int]) -> dict[str, int]:
    """Prometheus sees no increase in a series that begins with its first event."""
    return dict.fromkeys(names, 0) | dict(counts)
