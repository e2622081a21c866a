"""Takes a suspicion from its first probe to its end: confirmed, narrowed, watched and resolved."""

from collections import Counter, deque
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import count
from math import ceil, log
from random import Random
from typing import NamedTuple

from veriproxy.audit.faults import Faults
from veriproxy.audit.marks import tags
from veriproxy.audit.probes.aim import Aimer
from veriproxy.audit.probes.flights import Wait
from veriproxy.audit.probes.narrowing import Batch, Course, Extent, Narrowing, Result, Sign, Trial
from veriproxy.model import records
from veriproxy.model.change import Command, FlowMod
from veriproxy.model.match import Match
from veriproxy.model.rule import Rule
from veriproxy.model.topology import port_name
from veriproxy.openflow.network import Network
from veriproxy.verify.fault import Fault, FaultKind

SOURCE = "probes"
MOST_CASES = 100  # on one switch
_MOST_WAITING = 32  # suspicions, on one switch
# The seconds before each repeat. A hard timeout's flow-removed message may lag behind the rule's end.
_FIRM, _DOUBTFUL = (0.0, 0.05), (0.0, 1.0, 1.0)
_OTHER_PORTS = 2  # that the first and the last repeat are sent from too
_VOTES = 3  # probes from each port in the last repeat, which decide the kind
_FALSE_ALARM = 1e-9  # the chance that independent losses pass for a fault
_WATCH = 1.0  # seconds between probes of a standing fault, unless that would take more than this share:
_WATCH_SHARE = 0.1
_SELDOM = 30  # such probes between looks at the tag of a rule that is only partly affected


class Suspicion(NamedTuple):
    trial: Trial
    likeness: Hashable = None
    wrong_rule: bool = False


@dataclass(slots=True, eq=False)
class Case:
    """A fault that stands."""

    number: int
    switch: str
    extent: Extent
    likeness: Hashable  # of other packets that the same cause would explain; None if only the extent counts


@dataclass(slots=True, eq=False)
class _Docket:
    """One switch's suspicions are taken one at a time, as the first may explain the rest."""

    waiting: deque[Suspicion] = field(default_factory=lambda: deque(maxlen=_MOST_WAITING))
    cases: list[Case] = field(default_factory=list)
    open: bool = False


class Cases:
    """It is used in jobs. `begin` is given each new course, with its switch."""

    def __init__(
        self,
        network: Network,
        faults: Faults,
        aimer: Aimer,
        begin: Callable[[str, Course[None]], None],
        chance: Random,
    ) -> None:
        self._network = network
        self._faults = faults
        self._aimer = aimer
        self._begin = begin
        self._chance = chance
        self._dockets: dict[str, _Docket] = {}
        self._numbers = count()
        self.rate = 1.0  # probes a second
        self.loss = 0.0  # the share of probes that have been lost of late
        self.to_relist: list[tuple[str, tuple[bytes, ...]]] = []  # rules whose tags may need putting back

    def explains(self, switch: str, trial: Trial, likeness: Hashable = None) -> bool:
        docket = self._dockets.get(switch)
        return docket is not None and any(
            case.extent.has(trial) or (likeness is not None and case.likeness == likeness)
            for case in docket.cases
        )

    def suspect(self, switch: str, suspicion: Suspicion) -> None:
        if self.explains(switch, suspicion.trial, suspicion.likeness):
            return
        docket = self._dockets.setdefault(switch, _Docket())
        if len(docket.cases) >= MOST_CASES:
            self._network.journal.warning(
                "limit", f"probes have found {MOST_CASES} faults on {switch}, and report no more"
            )
            return
        docket.waiting.append(suspicion)
        if not docket.open:
            docket.open = True
            self._begin(switch, self._inquire(switch, docket))

    def clear(self) -> None:
        """The owner drops the courses."""
        for source, key in list(self._faults.standing):
            if source == SOURCE:
                self._faults.resolve(source, key)
        self._dockets = {}

    def _inquire(self, switch: str, docket: _Docket) -> Course[None]:
        try:
            while docket.waiting and len(docket.cases) < MOST_CASES:
                trial, likeness, wrong_rule = docket.waiting.popleft()
                if self.explains(switch, trial, likeness):
                    continue
                result = yield from self._confirm(switch, trial, Wait.NONE if wrong_rule else Wait.USUAL)
                if result and not self.explains(switch, trial, likeness_of(result.rules, result.unmatched)):
                    case = Case(next(self._numbers), switch, Extent(Match()), None)
                    yield from self._locate(case, result)
                    docket.cases.append(case)
                    self._begin(switch, self._watch(case, docket))
        finally:
            docket.open = False

    def _confirm(self, switch: str, trial: Trial, wait: Wait = Wait.USUAL) -> Course[Result | None]:
        """Every repeat must go wrong, and under the same rules of the model."""
        others = [port for port in self._ports(switch) if port != trial.in_port][:_OTHER_PORTS]
        results = yield Batch([trial, *(Trial(port, trial.header) for port in others)], wait=wait)
        if not results[0].bad:
            return None
        first = max((one for one in results if one.sign is results[0].sign), key=_clarity)
        trial, rules, lost = first.trial, first.rules, first.sign is Sign.LOST
        # Each port hides the copy that would go back by it, so the others have their say on the kind.
        rivals = [] if lost else [one.trial for one in results if one is not first and _alike(one, first)]
        # However many probes are being lost, so many in a row are all but never lost by chance.
        copies = ceil(log(_FALSE_ALARM) / log(min(max(self.loss, 0.03), 0.9)) / len(_DOUBTFUL)) if lost else 1
        wrong_rule = bool(first.unmatched)
        # A group fails over, too, before the model hears of the port.
        delays = _FIRM if wrong_rule and not any(map(records.hard_timeout_of, rules)) else _DOUBTFUL
        for turn, delay in enumerate(delays, 1):
            last = turn == len(delays)
            results = yield Batch(
                [trial] * max(copies, _VOTES * last) + rivals * _VOTES * last,
                delay,
                Wait.FULL if last else Wait.NONE if wrong_rule else Wait.USUAL,
            )
            own = [result for result in results if result.trial.in_port == trial.in_port]
            if any(result.sign is Sign.SOUND or (result.bad and result.rules != rules) for result in own):
                return None
            if not any(result.bad and (lost or result.sign is Sign.FAULTY) for result in own):
                return None
        ballots = [own]
        for rival in rivals:
            votes = [result for result in results if result.trial.in_port == rival.in_port]
            if all(_alike(result, first) for result in votes):
                ballots.append(votes)
        return max(map(_elect, ballots), key=lambda result: (_shows_port(result), _clarity(result)))

    def _locate(self, case: Case, result: Result) -> Course[None]:
        assert result.fault
        if (SOURCE, case.number) not in self._faults.standing:
            self._faults.report(case.number, result.fault)
        others = [other.extent for other in self._dockets[case.switch].cases if other is not case]
        narrowing = Narrowing(
            *(result, self._ports(case.switch), partial(self._overlapping, case.switch)),
            lambda trial: any(extent.has(trial) for extent in others),
            self._chance,
        )
        extent = yield from narrowing.run()
        case.extent, case.likeness = extent, likeness_of(result.rules, result.unmatched)
        self._faults.report(case.number, _with_extent(result.fault, case))

    def _watch(self, case: Case, docket: _Docket) -> Course[None]:
        """A repair may be partial, and the model may change, so a fault is narrowed again if it shrinks."""
        for turn in count():
            standing = sum(len(each.cases) for each in self._dockets.values())
            witnesses = case.extent.witnesses
            delay = max(_WATCH, standing / (self.rate * _WATCH_SHARE))
            (result,) = yield Batch([witnesses[turn % len(witnesses)]], delay)
            if case.switch not in self._network.verifier._network.ids:
                break
            if result.unmatched and (
                _takes_all(case.extent, result.unmatched) or turn % _SELDOM == _SELDOM - 1
            ):
                self.to_relist.append((case.switch, result.rules))
            if result.sign is not Sign.SOUND:
                continue
            results = yield Batch(witnesses)
            if all(each.sign is Sign.SOUND for each in results):
                break
            left = next((each.trial for each in results if each.bad), None)
            if left and (confirmed := (yield from self._confirm(case.switch, left))):
                yield from self._locate(case, confirmed)
            elif not left and any(each.sign is Sign.SOUND for each in results):
                break  # the rest can no longer be probed
        docket.cases.remove(case)
        self._faults.resolve(SOURCE, case.number)

    def _ports(self, switch: str) -> list[int]:
        ids = self._network.verifier._network.ids
        return self._aimer.ports(ids[switch]) if switch in ids else []

    def _overlapping(self, switch: str, table: int, match: Match) -> list[bytes]:
        network = self._network.verifier._network
        if switch not in network.ids:
            return []
        query = network.pack([FlowMod(switch, Command.DELETE, Rule(match, (), table=table))])
        return list(records.split(network.engine.overlapping(query)))


def likeness_of(rules: tuple[bytes, ...], unmatched: bytes | None) -> Hashable:
    """If the right rules have matched, the cause is a group, a port or a link, which many may use."""
    return tags.traits(records.actions_of(rules[-1])).outputs if rules and not unmatched else None


def _takes_all(extent: Extent, rule: bytes) -> bool:
    """A rule that is put right with ovs-ofctl looks foreign, all over, until it has its tag back."""
    return not extent.cube.mask & ~records.match_of(rule).mask


def _alike(result: Result, other: Result) -> bool:
    return (result.sign, result.rules, result.unmatched) == (other.sign, other.rules, other.unmatched)


def _elect(repeats: list[Result]) -> Result:
    """A card from further on may have been late or lost, which changes the kind."""
    faults = [(result, result.fault) for result in repeats if result.fault]
    votes = Counter(fault.kind for _, fault in faults)
    return max(faults, key=lambda one: (len(one[1].observed), votes[one[1].kind]))[0]


def _shows_port(result: Result) -> bool:
    return result.fault is not None and result.fault.kind is not FaultKind.WRONG_RULE


def _clarity(result: Result) -> int:
    """The copies that should leave the switch, and those that did. None goes back by its ingress port."""
    paths = (result.fault.expected, result.fault.observed) if result.fault else ()
    return sum(
        (hop.switch, hop.in_port) == (hops[0].switch, hops[0].in_port) and hop.out_port is not None
        for hops in paths
        for hop in hops
    )


def _with_extent(fault: Fault, case: Case) -> Fault:
    message = fault.message
    if case.extent.in_port is not None:
        message += f"; only from port {port_name(case.extent.in_port)}"
    if case.likeness is not None or not case.extent.exact:
        message += "; other packets may fare alike"
    return replace(fault, message=message, packets=case.extent.packets())
