"""The faults that stand, whatever evidence found them."""

from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from typing import Protocol

from veriproxy.verify.fault import Fault, FaultKind
from veriproxy.verify.verifier import Verifier

MOST_FAULTS = 10_000  # that stand at once


class FaultSink(Protocol):
    def fault(self, fault: Fault, *, resolved: bool = False) -> None: ...
    def warning(self, kind: str, text: str) -> None: ...


@dataclass(frozen=True, slots=True)
class Standing:
    fault: Fault
    since: datetime


class Faults:
    """Each source names its faults by keys of its own. It may do so only while it has the model, as in a job.

    `standing` is replaced and never changed, so either thread may read it.
    """

    def __init__(self, verifier: Verifier, sink: FaultSink) -> None:
        self._verifier = verifier
        self._sink = sink
        self.standing: dict[tuple[str, Hashable], Standing] = {}  # by source and key, oldest first
        self.found = Counter[tuple[str, FaultKind]]()  # since the start, by source and kind
        self.evidence = Counter[tuple[str, str]]()  # by source, and by what became of it
        self.revision = 0

    def report(self, key: Hashable, fault: Fault) -> None:
        """One that stands is reported again, under its id, only if its kind, suspects or packets differ."""
        old = self.standing.get((fault.source, key))
        if old and _gist(old.fault) == _gist(fault):
            return
        if not old and len(self.standing) >= MOST_FAULTS:
            self._sink.warning("limit", f"{MOST_FAULTS:,} faults stand, so no more are reported")
            return
        fault = replace(fault, id=old.fault.id if old else next(self._verifier._ids))
        since = old.since if old else datetime.now(UTC)
        self.standing = {**self.standing, (fault.source, key): Standing(fault, since)}
        self.found[fault.source, fault.kind] += not old
        self.revision += 1
        self._sink.fault(fault)

    def resolve(self, source: str, key: Hashable) -> None:
        """It need not stand."""
        if old := self.standing.get((source, key)):
            self.standing = {name: each for name, each in self.standing.items() if each is not old}
            self.revision += 1
            self._sink.fault(old.fault, resolved=True)


def _gist(fault: Fault) -> object:
    return fault.kind, fault.switches, fault.packets
