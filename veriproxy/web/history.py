"""Remembers the latest changes and refusals, and when each violation began. It formats them only if asked."""

import time
from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice

from veriproxy.model.change import Change, KnowledgeChange
from veriproxy.model.records import split
from veriproxy.model.topology import Topology
from veriproxy.openflow.attachment import Attachment
from veriproxy.openflow.network import Network
from veriproxy.openflow.observer import Judgement, Observer, Origin
from veriproxy.report.repeats import Tally
from veriproxy.verify.verdict import Finding, Verdict
from veriproxy.web.shapes import Json, clipped, time_json
from veriproxy.web.standing import reported

CHANGES = 200  # that are remembered
REFUSALS = 100  # different ones
_OF_A_TRANSACTION = 20  # changes; a bundle or a reading can have a million


@dataclass(slots=True)
class _Entry:
    time: float
    records: bytes
    count: int  # of records
    controller: str | None
    origin: Origin = Origin.CONTROLLER
    verdict: str = "pass"
    invariants: tuple[str, ...] = ()
    cause: str = ""
    cut: bool = False  # the transaction had more records
    rows: list[Json] | None = None  # for the last of the records, the latest first


@dataclass(slots=True)
class Refused:
    """One reason for which one change was blocked, however often that was sent."""

    finding: Finding  # the latest, with the id of the first
    first: float | None  # None if that has been forgotten
    last: float
    count: int


class History(Observer):
    """The hooks and the jobs that read it never run at once, so it needs no lock.

    `tallies` is the journal's, so that a refusal has the id and the count that it has in the events file.
    """

    def __init__(self, network: Network, tallies: Callable[[Verdict], Sequence[Tally]]) -> None:
        self.started = time.time()
        self.revision = 0
        self.last_progress = time.monotonic()  # when a check last ended
        self.counts = Counter({"pass": 0, "alarm": 0, "block": 0})  # of the controllers' changes
        self.began: dict[int, float] = {}  # by a violation's id
        self._network = network
        self._tallies = tallies
        self._entries: deque[_Entry] = deque()
        self._held = 0  # the changes in them
        self._refusals: dict[int, Refused] = {}  # by id, the latest last
        self._prune_at = 1000

    def passed(self, switch: str, records: bytes, count: int, controller: str | None) -> None:
        self.counts["pass"] += count
        self._add(_Entry(time.time(), records, count, controller))

    def judged(self, judgement: Judgement) -> None:
        verdict = judgement.verdict
        word = "block" if verdict.blocked else "alarm" if verdict.violations else "pass"
        self.counts[word] += judgement.messages
        records = list(islice(split(judgement.refused or judgement.records), _OF_A_TRANSACTION + 1))
        cut, records = len(records) > _OF_A_TRANSACTION, records[:_OF_A_TRANSACTION]
        names = tuple(dict.fromkeys(finding.invariant for finding in verdict.violations))
        if records:
            sent = b"".join(records), len(records), judgement.controller, judgement.origin
            self._add(_Entry(time.time(), *sent, word, names, judgement.cause, cut))
        self.settled(verdict)

    def settled(self, verdict: Verdict) -> None:
        now, self.last_progress = time.time(), time.monotonic()
        self.revision += 1
        if verdict.blocked:
            for finding, tally in zip(verdict.violations, self._tallies(verdict), strict=True):
                self._refused(replace(finding, id=tally.id), tally.count, now)
        else:
            self.began.update((finding.id, now) for finding in verdict.violations)
        if len(self.began) > self._prune_at:  # some end with no word, and some never stand
            self.began = {f.id: self.began[f.id] for f in reported(self._network) if f.id in self.began}
            self._prune_at = 1000 + 2 * len(self.began)

    def configured(self, topology: Topology) -> None:
        self.revision += 1

    def connected(self, attachment: Attachment) -> None:
        self.revision += 1

    def disconnected(self, attachment: Attachment) -> None:
        self.revision += 1

    def refusals(self) -> list[Refused]:
        """The latest first."""
        return list(reversed(self._refusals.values()))

    def changes(self, limit: int) -> list[Json]:
        """The latest first."""
        rows: list[Json] = []
        for entry in reversed(self._entries):
            wanted = min(limit - len(rows), entry.count)
            if not wanted:
                break
            if entry.rows is None or len(entry.rows) < wanted:
                entry.rows = list(self._rows(entry, wanted))[::-1]
            rows += entry.rows[:wanted]
        return rows

    def _add(self, entry: _Entry) -> None:
        self.revision += 1
        self._entries.append(entry)
        self._held += entry.count
        while self._held - self._entries[0].count >= CHANGES:
            self._held -= self._entries.popleft().count

    def _refused(self, finding: Finding, count: int, now: float) -> None:
        earlier = self._refusals.pop(finding.id, None)
        first = earlier.first if earlier else now if count == 1 else None
        self._refusals[finding.id] = Refused(finding, first, now, count)
        if len(self._refusals) > REFUSALS:
            del self._refusals[next(iter(self._refusals))]

    def _rows(self, entry: _Entry, count: int) -> Iterator[Json]:
        records = b"".join(deque(split(entry.records), count))
        for change in self._network.verifier._network.unpack(records):
            yield {
                "time": time_json(entry.time),
                "switch": change.switch,
                "change": clipped(_with_cause(change, entry.cause)),
                "verdict": entry.verdict,
                "invariants": entry.invariants,
                "origin": entry.origin.name.lower(),
                "controller": entry.controller,
                "truncated": entry.cut,
            }


def _with_cause(change: Change, cause: str) -> Change:
    return replace(change, cause=cause) if isinstance(change, KnowledgeChange) else change
