"""Which rules and paths live traffic and probes have shown to be right, of late."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from veriproxy.audit.probes.catalogue import Catalogue, Entry, Listener

MEMORY = 600.0  # seconds for which a rule or a path counts as covered
MOST_PATHS = 250_000  # that are told apart
_PERIODS = 60  # into which that time is cut


@dataclass(frozen=True, slots=True)
class Coverage:
    """The first five count rules."""

    rules: int = 0  # in the model
    covered: int = 0  # by either, within MEMORY
    by_traffic: int = 0
    by_probes: int = 0
    unreachable: int = 0  # for which no probe has been found
    paths: int = 0  # different sequences of rules that packets have matched, within MEMORY
    probes_sent: int = 0  # since the start
    probes_lost: int = 0  # those of them that lacked a card in the end, with no fault to explain it


class Ledger(Listener):
    """It counts by periods, so ageing takes no pass over the rules. It is used in jobs."""

    def __init__(self, catalogue: Catalogue, clock: Callable[[], float]) -> None:
        self._catalogue = catalogue
        self._clock = clock
        self._start = clock()
        self._traffic, self._probes, self._either = Counter[int](), Counter[int](), Counter[int]()
        self._paths: dict[int, int] = {}  # the period for each one's hash, oldest first
        self._unreachable = 0
        catalogue.listeners.append(self)

    def cover(self, rules: Sequence[bytes], *, probe: bool) -> None:
        """One packet has matched the rules with these records, as the model says."""
        period = self._period()
        entries = [entry for rule in rules if (entry := self._catalogue.find(rule))]
        for entry in entries:
            entry.noticed |= not probe
            if probe:
                entry.promised = 0.0
                self.set_unreachable(entry, False)
            if (entry.by_probes if probe else entry.by_traffic) != period:
                self._count(entry, -1)
                entry.by_probes, entry.by_traffic = (
                    (period, entry.by_traffic) if probe else (entry.by_probes, period)
                )
                self._count(entry, 1)
        if entries:
            path = hash(tuple([entry.serial for entry in entries]))
            if self._paths.pop(path, None) or len(self._paths) < MOST_PATHS:
                self._paths[path] = period

    def set_unreachable(self, entry: Entry, unreachable: bool) -> None:
        self._unreachable += unreachable - entry.unreachable
        entry.unreachable = unreachable

    def removed(self, entry: Entry) -> None:
        self._count(entry, -1)
        self.set_unreachable(entry, False)

    def summary(self, rules: int) -> Coverage:
        """Without the counts of probes."""
        oldest = self._period() - _PERIODS + 1
        aged = []
        for path, period in self._paths.items():
            if period >= oldest:
                break
            aged.append(path)
        for path in aged:
            del self._paths[path]
        totals = []
        for counts in (self._either, self._traffic, self._probes):
            for period in [period for period in counts if period < max(oldest, 1)]:
                del counts[period]
            totals.append(min(counts.total(), rules))
        return Coverage(
            rules, totals[0], totals[1], totals[2], min(self._unreachable, rules), len(self._paths)
        )

    def _period(self) -> int:
        return int((self._clock() - self._start) * _PERIODS / MEMORY) + 1

    def _count(self, entry: Entry, step: int) -> None:
        self._traffic[entry.by_traffic] += step
        self._probes[entry.by_probes] += step
        self._either[max(entry.by_traffic, entry.by_probes)] += step
