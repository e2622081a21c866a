"""Turns single deviations into faults that stand, and sound visits into their end.

Loss looks like a drop, so what rests on silence must repeat, with no packet getting through in between.
"""

from collections import Counter, deque
from collections.abc import Hashable
from dataclasses import dataclass, field, replace

from veriproxy.audit.compare import Comparison, Deviation, Matched, Sound
from veriproxy.audit.faults import Faults
from veriproxy.audit.marks import tags
from veriproxy.model.fields import FIELDS
from veriproxy.model.match import Match
from veriproxy.verify.fault import Fault, FaultKind

STREAK, STREAK_SPAN = 8, 1.0  # losses in a row, and the seconds that they must span
REPEATS = 3  # of other evidence that loss, or a port's failure, can colour
QUIET = 1.0  # seconds without a deviation, after which a packet that showed it can end a fault
LONG_QUIET = 60.0  # the same, for any packet that matches the same rules
_WINDOW = 9  # the latest deviations, which vote on the kind
_MOST_WITNESSES = 64
_MOST_KEPT = 50_000  # streaks, and sites that are no fault yet
_NOISE = FIELDS["tcp_flags"].bits | FIELDS["nw_ecn"].bits

_Site = tuple[str, tuple[int, ...]]  # a switch, and the keys of the model's rules there
_Flow = tuple[str, int, int]


@dataclass(slots=True)
class _Case:
    first: float
    last: float = 0.0
    votes: deque[Deviation] = field(default_factory=lambda: deque(maxlen=_WINDOW))
    witnesses: list[_Flow] = field(default_factory=list)
    verdict: Hashable = None  # as reported


class Suspicions:
    """Only for jobs. Times are those at which the packets set out."""

    def __init__(self, faults: Faults, source: str) -> None:
        self._faults = faults
        self._source = source
        self._streaks: dict[Hashable, tuple[int, float]] = {}  # by flow, and by site and port
        self._cases: dict[_Site, _Case] = {}
        self._witnesses: dict[_Flow, _Site] = {}

    def take(self, comparison: Comparison, time: float) -> None:
        for sound in comparison.sound:
            self._clear(sound, time)
        for deviation in comparison.deviations:
            if deviation.firm or self._repeats(deviation, time):
                self._accuse(deviation, comparison, time)

    def clear(self) -> None:
        self._streaks.clear()
        for site in list(self._cases):
            self._close(site)

    def _repeats(self, deviation: Deviation, time: float) -> bool:
        if len(self._streaks) >= _MOST_KEPT:
            self._streaks = dict(list(self._streaks.items())[_MOST_KEPT // 2 :])
        enough = False
        for key in _flow(deviation), (_site(deviation), deviation.in_port):
            count, start = self._streaks.pop(key, (0, time))
            self._streaks[key] = count + 1, start
            enough |= count + 1 >= STREAK and time - start >= STREAK_SPAN
        return enough

    def _accuse(self, deviation: Deviation, comparison: Comparison, time: float) -> None:
        site, flow = _site(deviation), _flow(deviation)
        if site not in self._cases and len(self._cases) >= _MOST_KEPT:
            self._close(next(iter(self._cases)))
        case = self._cases.setdefault(site, _Case(time))
        if case.verdict is None and time > case.last + LONG_QUIET:
            case.first = time
            case.votes.clear()
        case.last = time
        case.votes.append(deviation)
        if self._witnesses.get(flow, site) != site:  # the model has changed, and the switch is still wrong
            self._close(self._witnesses[flow])
        if flow not in self._witnesses:
            if len(case.witnesses) >= _MOST_WITNESSES:
                del self._witnesses[case.witnesses.pop(0)]
            case.witnesses.append(flow)
            self._witnesses[flow] = site
        if (shown := self._verdict(case, deviation)) and case.verdict != (shown.kind, shown.suspects):
            case.verdict = shown.kind, shown.suspects
            message = shown.message + (
                ", or else its link or the next switch loses it" * (len(shown.suspects) > 1)
            )
            paths = comparison.expected(), comparison.observed()
            fault = Fault(
                shown.kind, self._source, shown.suspects, message, Match.packet(shown.header), *paths
            )
            self._faults.report(site, fault)

    def _verdict(self, case: _Case, latest: Deviation) -> Deviation | None:
        """What to report now, if anything."""
        votes = Counter((one.kind, one.suspects) for one in case.votes)
        count, wrong_rule = (
            votes[latest.kind, latest.suspects],
            latest.matched in (Matched.OTHER, Matched.UNMARKED),
        )
        agreed = count >= REPEATS and 3 * count >= 2 * len(case.votes)
        if case.verdict is not None:
            return latest if agreed else None
        if not latest.firm:
            return latest
        if not wrong_rule:  # a group fails over before the model hears of the port
            return latest if agreed and case.last - case.first >= STREAK_SPAN else None
        if not latest.lacking:
            return latest
        return replace(latest, kind=FaultKind.WRONG_RULE, message=latest.message.rpartition(", and ")[0])

    def _clear(self, sound: Sound, time: float) -> None:
        if not (self._streaks or self._cases):
            return
        site, flow = _site(sound), _flow(sound)
        self._streaks.pop(flow, None)
        self._streaks.pop((site, sound.in_port), None)
        if flow in self._witnesses and time > self._cases[self._witnesses[flow]].last + QUIET:
            self._close(self._witnesses[flow])
        if site in self._cases and time > self._cases[site].last + LONG_QUIET:
            self._close(site)

    def _close(self, site: _Site) -> None:
        for flow in self._cases.pop(site).witnesses:
            del self._witnesses[flow]
        self._faults.resolve(self._source, site)


def _site(visit: Deviation | Sound) -> _Site:
    return visit.switch, tuple(map(tags.key_of, visit.rules))


def _flow(visit: Deviation | Sound) -> _Flow:
    return visit.switch, visit.in_port, visit.header & ~_NOISE
