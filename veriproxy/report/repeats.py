"""Folds a refusal that comes again and again into its first, and says when to report the count."""

from collections import Counter, OrderedDict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from hashlib import blake2b

from veriproxy.verify.verdict import Finding, Verdict

REMEMBERED = 50_000  # different refusals; the one that came longest ago makes room
FORGOTTEN_AFTER = 3600.0  # seconds without a repeat, after which the next is news again
FIRST_DELAY = 1.0  # seconds from a repeat to the report of the count
BACKOFF = 4  # each report multiplies that by this
LONGEST_DELAY = 600.0
_CHANGE_CHARACTERS = 300


@dataclass(frozen=True, slots=True)
class Tally:
    """A refusal, with how often it has happened. It holds no packets, so any thread may use it."""

    id: int  # of the violation as it was reported, the first time
    count: int
    invariant: str
    switch: str | None
    change: str | None  # cut short, if it is very long


@dataclass(slots=True)
class _Entry:
    tally: Tally
    last: float  # when it last happened
    delay: float = FIRST_DELAY


class Repeats:
    """Times are seconds on any one clock."""

    def __init__(self) -> None:
        self._entries: OrderedDict[bytes, _Entry] = OrderedDict()  # the one that happened last is last
        self._owed: dict[bytes, float] = {}  # those with repeats not yet reported, and when they are due
        self._evicted: list[Tally] = []  # forgotten with a report owed

    def fold(self, verdict: Verdict, now: float) -> Verdict:
        """Counts a refusal, and returns it with only the violations that are news."""
        news = []
        for key, finding in _keyed(verdict):
            entry = self._entries.get(key)
            if entry and now - entry.last < FORGOTTEN_AFTER:
                entry.tally, entry.last = replace(entry.tally, count=entry.tally.count + 1), now
                self._owed.setdefault(key, now + entry.delay)
                self._entries.move_to_end(key)
                continue
            if entry or len(self._entries) >= REMEMBERED:
                self._forget(key if entry else next(iter(self._entries)))
            self._entries[key] = _Entry(_first(finding), now)
            news.append(finding)
        return replace(verdict, violations=tuple(news))

    def tallies(self, verdict: Verdict) -> tuple[Tally, ...]:
        """One for each violation of a verdict that has just been folded."""
        entries = ((self._entries.get(key), finding) for key, finding in _keyed(verdict))
        return tuple(entry.tally if entry and verdict.blocked else _first(one) for entry, one in entries)

    def take_evicted(self) -> list[Tally]:
        """The last counts of the refusals that `fold` has forgotten."""
        evicted, self._evicted = self._evicted, []
        return evicted

    def take_due(self, now: float) -> list[Tally]:
        """The counts that are to be reported now."""
        due = []
        for key in [key for key, time in self._owed.items() if time <= now]:
            del self._owed[key]
            entry = self._entries[key]
            entry.delay = min(entry.delay * BACKOFF, LONGEST_DELAY)
            due.append(entry.tally)
        return due

    def _forget(self, key: bytes) -> None:
        entry = self._entries.pop(key)
        if self._owed.pop(key, None) is not None:
            self._evicted.append(entry.tally)


def _keyed(verdict: Verdict) -> Iterator[tuple[bytes, Finding]]:
    """One change may break one invariant in several ways, which are told apart by their order."""
    seen = Counter[str]()
    for finding in verdict.violations:
        change = finding.change
        what = (change.switch, str(change)) if change else (finding.message, str(finding.example))
        text = ascii((finding.invariant, what))
        seen[text] += 1
        yield blake2b(f"{text}{seen[text]}".encode(), digest_size=16).digest(), finding


def _first(finding: Finding) -> Tally:
    if finding.change is None:
        return Tally(finding.id, 1, finding.invariant, None, None)
    text = str(finding.change)
    if len(text) > _CHANGE_CHARACTERS:
        text = text[:_CHANGE_CHARACTERS] + "..."
    return Tally(finding.id, 1, finding.invariant, finding.change.switch, text)
