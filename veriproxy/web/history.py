"""Remembers the latest changes and refusals, and when each violation began. It formats them only if asked."""

import time
from collections import deque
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


@dataclass(frozen=True, slots=True)
class _Outcome:
    origin: Origin = Origin.CONTROLLER
    verdict: str = "pass"
    invariants: tuple[str, ...] = ()
    cause: str = ""
    cut: bool = False  # the transaction had more records


_QUIET = _Outcome()
# The time, the records and the controller. A tuple, since the relay makes one for each read.
_Entry = tuple[float, bytes, str | None, _Outcome]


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
        self.revision = 0  # rises with what `Network.revision` leaves out
        self.last_progress = time.monotonic()  # when a check last ended
        self.counts = {"pass": 0, "alarm": 0, "block": 0}  # of the controllers' changes
        self.began: dict[int, float] = {}  # by a violation's id
        self._network = network
        self._tallies = tallies
        self._entries: deque[_Entry] = deque(maxlen=CHANGES)
        self._refusals: dict[int, Refused] = {}  # by id, the latest last
        self._prune_at = 1000

    def passed(self, switch: str, records: bytes, count: int, controller: str | None) -> None:
        self.counts["pass"] += count
        if count >= CHANGES:  # so at most one long run is kept
            self._entries.clear()
        self._entries.append((time.time(), records, controller, _QUIET))

    def judged(self, judgement: Judgement) -> None:
        verdict = judgement.verdict
        word = "block" if verdict.blocked else "alarm" if verdict.violations else "pass"
        self.counts[word] += judgement.messages
        records = list(islice(split(judgement.refused or judgement.records), _OF_A_TRANSACTION + 1))
        cut, records = len(records) > _OF_A_TRANSACTION, records[:_OF_A_TRANSACTION]
        names = tuple(dict.fromkeys(finding.invariant for finding in verdict.violations))
        if records:
            outcome = _Outcome(judgement.origin, word, names, judgement.cause, cut)
            self._entries.append((time.time(), b"".join(records), judgement.controller, outcome))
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
        return list(islice(self._rows(limit), limit))

    def _refused(self, finding: Finding, count: int, now: float) -> None:
        earlier = self._refusals.pop(finding.id, None)
        first = earlier.first if earlier else now if count == 1 else None
        self._refusals[finding.id] = Refused(finding, first, now, count)
        if len(self._refusals) > REFUSALS:
            del self._refusals[next(iter(self._refusals))]

    def _rows(self, limit: int) -> Iterator[Json]:
        unpack = self._network.verifier._network.unpack
        for when, records, controller, outcome in reversed(self._entries):
            moment = time_json(when)
            for record in reversed(deque(split(records), limit)):
                change = next(unpack(record))
                yield {
                    "time": moment,
                    "switch": change.switch,
                    "change": clipped(_with_cause(change, outcome.cause)),
                    "verdict": outcome.verdict,
                    "invariants": outcome.invariants,
                    "origin": outcome.origin.name.lower(),
                    "controller": controller,
                    "truncated": outcome.cut,
                }


def _with_cause(change: Change, cause: str) -> Change:
    return replace(change, cause=cause) if isinstance(change, KnowledgeChange) else change
