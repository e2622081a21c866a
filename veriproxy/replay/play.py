"""Replays a History. The model follows what really happened, whatever the policies would have done."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field, replace
from itertools import count
from time import perf_counter_ns

from veriproxy.formats.batch import pack_transaction
from veriproxy.formats.config import Config
from veriproxy.formats.history import UPDATES, History, Kind, Step
from veriproxy.model import records
from veriproxy.model.change import Change, Knowledge, KnowledgeChange, LinkChange, Miss, MissChange
from veriproxy.model.syntax import ALL_TABLES
from veriproxy.replay.progress import Meter, silent
from veriproxy.replay.run import KEPT, ClassSample, Listener, Result, Tally, bucket_of
from veriproxy.verify.verdict import Finding, Verdict
from veriproxy.verify.verifier import Verifier


@dataclass(frozen=True, slots=True)
class Moment:
    """Something for the report's timeline: a finding that came or went, or a change that was rejected."""

    time: float
    subject: Finding | Change | str  # text says why a change can't be decoded
    blocked: bool = False
    resolved: bool = False
    others: int = 0  # changes that were rejected with this one


@dataclass(slots=True)
class Course:
    """How a History went."""

    moments: list[Moment] = field(default_factory=list)  # the first
    more_moments: int = 0
    differing: int = 0  # verdicts that have other findings than the proxy's had
    first_differing: float = 0.0  # its time


class Player:
    def __init__(self, history: History, config: Config) -> None:
        self.verifier = Verifier(config.topology, config.policies, plugins=config.plugins)
        self.course = Course()
        self._history, self._config = history, config
        self._names = list(history.switches)
        self._links = dict.fromkeys(config.topology.links)
        self._misses = dict.fromkeys(config.topology.switches, Miss.DROP)
        self._states: dict[str, dict[int | None, KnowledgeChange | MissChange]] = defaultdict(
            dict
        )  # by table
        self._ids: dict[int, int] = {}  # the proxy's, by ours, for the findings that stand
        self._free_ids = count(max((max(step.found) for step in history.steps if step.found), default=0) + 1)

    @property
    def config(self) -> Config:
        """With the links and the table misses as they are now."""
        topology = replace(self._config.topology, links=tuple(self._links))
        return replace(self._config, topology=topology, table_miss_of=self._misses)

    @property
    def states(self) -> dict[str, list[KnowledgeChange | MissChange]]:
        """What no dump can say of each switch: a doubt, and single tables' misses."""
        return {switch: list(state.values()) for switch, state in self._states.items() if state}

    def play(
        self,
        stop_after: int | None,
        listener: Listener | None,
        meter: Meter = silent,
        count_classes: bool = False,
    ) -> Result:
        verifier, steps = self.verifier, self._history.steps
        tally, sample = Tally(verifier), ClassSample(verifier, self._history, stop_after)
        histogram: Counter[int] = Counter()
        elapsed = longest = 0
        time = steps[0].time if steps else 0.0
        end: tuple[tuple[Finding, ...], int] | None = None

        def conclude() -> tuple[tuple[Finding, ...], int]:
            start = perf_counter_ns()
            verdict = verifier.settle()
            settling = perf_counter_ns() - start
            report(self._renumbered(verdict, None), told=not self._history.has_verdicts)  # the proxy had none
            return verifier.violations, settling

        def report(verdict: Verdict, told: bool = True) -> None:
            if end is None:
                self._note(verdict, time)
                tally.add(replace(verdict, resolved=tuple(one for one in verdict.resolved if one.certain)))
            if listener and told and (verdict.violations or verdict.resolved):
                listener(verdict, time)

        for index, step in enumerate(steps):
            if step.kind in UPDATES and tally.updates == stop_after:
                if any(index in span for span in self._history.assumed):
                    self._history.doubts.append("at the stop, a switch may have rules that aren't shown")
                break
            time, changes = step.time, self._changes(step)
            if not index % 1024:
                meter("Replaying", index / len(steps))
            if step.kind is Kind.STOPPING:
                end = end or conclude()
                continue
            if count_classes and changes and step.kind in UPDATES:
                list(sample.split(pack_transaction(changes, verifier._switch_id)))
            start = perf_counter_ns()
            verdict = self._judge(step, changes)
            took = perf_counter_ns() - start
            elapsed += took
            if step.kind in UPDATES:
                tally.updates += 1
                histogram[bucket_of(took)] += 1
                longest = max(longest, took)
            if step.kind is Kind.REJECTED:
                self._add(Moment(time, changes[0] if changes else step.cause, others=len(changes[1:])))
            elif step.kind is not Kind.BLOCKED and end is None:
                self._follow(changes)
            # Once the proxy is stopping, replay has settled where the proxy didn't.
            report(self._renumbered(verdict, step, compare=end is None))
        violations, settling = end or conclude()
        latencies = [(min(bound, longest), times) for bound, times in sorted(histogram.items())]
        return tally.result(elapsed, latencies, sample.counts, violations, settling)

    def _changes(self, step: Step) -> list[Change]:
        return [
            replace(change, cause=step.cause) if isinstance(change, KnowledgeChange) else change
            for change in records.unpack(step.records, self._names.__getitem__)
        ]

    def _judge(self, step: Step, changes: list[Change]) -> Verdict:
        verifier = self.verifier
        verifier._network.observing = step.kind is not Kind.BLOCKED
        if step.kind is Kind.SETTLE:
            return verifier.settle()
        if step.kind is Kind.REJECTED or not changes:
            return Verdict(step.kind is Kind.REJECTED)
        if step.kind is not Kind.BLOCKED:
            verifier._note_doubts(changes)  # and from here on only the records count, as in the proxy
            packed = verifier._network.pack(changes)
            return verifier._transact(packed, (), step.kind is not Kind.SENT, True, step.controller)
        reasons = verifier.what_if(*changes, controller=step.controller).violations
        if step.culprit:
            culprit = next(records.unpack(step.culprit, self._names.__getitem__))
            reasons = tuple(replace(finding, change=culprit) for finding in reasons)
        return Verdict(True, reasons)

    def _follow(self, changes: list[Change]) -> None:
        for change in changes:
            if isinstance(change, MissChange) and change.table == ALL_TABLES:
                self._misses[change.switch] = change.miss
                state = self._states[change.switch]
                self._states[change.switch] = {None: state[None]} if None in state else {}
            elif isinstance(change, MissChange):
                self._states[change.switch][change.table] = change
            elif isinstance(change, KnowledgeChange) and change.knowledge is Knowledge.KNOWN:
                self._states[change.switch].pop(None, None)
            elif isinstance(change, KnowledgeChange):
                self._states[change.switch][None] = change
            elif isinstance(change, LinkChange) and change.present:
                self._links[change.link] = None
            elif isinstance(change, LinkChange):
                self._links.pop(change.link, None)

    def _renumbered(self, verdict: Verdict, step: Step | None, compare: bool = False) -> Verdict:
        """The verdict with the proxy's ids, which also counted the findings of changes that it only tried."""
        found, ended = (step.found, step.resolved) if step else ((), ())
        if not (verdict.violations or verdict.resolved or found or ended):
            return verdict
        same = len(found) == len(verdict.violations)
        numbers = found if same else [next(self._free_ids) for _ in verdict.violations]
        violations = tuple(replace(one, id=n) for one, n in zip(verdict.violations, numbers, strict=True))
        if not verdict.blocked:
            self._ids.update(zip((one.id for one in verdict.violations), numbers, strict=True))
        resolved = tuple(
            replace(one, id=self._ids.pop(one.id, 0) or next(self._free_ids)) for one in verdict.resolved
        )
        same &= sorted(ended) == sorted(one.id for one in resolved)
        if step and compare and self._history.has_verdicts and not same:
            self.course.first_differing = self.course.first_differing or step.time
            self.course.differing += 1
        return Verdict(verdict.blocked, violations, resolved)

    def _note(self, verdict: Verdict, time: float) -> None:
        """Uncertain findings come and go with every connection, and would crowd the others out."""
        for finding in verdict.violations:
            if finding.certain or verdict.blocked:
                self._add(Moment(time, finding, verdict.blocked))
        for finding in verdict.resolved:
            if finding.certain:
                self._add(Moment(time, finding, resolved=True))

    def _add(self, moment: Moment) -> None:
        if len(self.course.moments) < 2 * KEPT:
            self.course.moments.append(moment)
        else:
            self.course.more_moments += 1
