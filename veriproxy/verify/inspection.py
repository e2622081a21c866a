"""Runs an invariant on each class of a region, and collects what it yields."""

from collections.abc import Callable, Container
from dataclasses import dataclass, field

from veriproxy._native import Set
from veriproxy.model.fields import ALL_BITS
from veriproxy.model.match import Match
from veriproxy.model.valid import can_be_seen
from veriproxy.verify.check import Check
from veriproxy.verify.pairs import Pairs
from veriproxy.verify.path import Key, Path
from veriproxy.verify.plugin import Violation
from veriproxy.verify.survey import Survey
from veriproxy.verify.trace import comes_back_at, traced_hop
from veriproxy.verify.verdict import TracedHop

# Of the headers found for a key, certain or not, those to report.
Selector = Callable[[Key, Set, bool], Set]


@dataclass(frozen=True, slots=True)
class Witness:
    """One packet of a violation, and its path."""

    key: Key
    example: Match
    path: tuple[TracedHop, ...]
    headers: tuple[bytes, ...]  # the cube of the packet as it arrives at each hop
    back_at: int | None


@dataclass(slots=True)
class Sighting:
    """The selected pairs that share a message and a certainty."""

    message: str
    certain: bool
    witness: Witness
    pairs: Pairs = field(default_factory=Pairs)


class Inspection:
    """What an invariant says of a region. A loop is shown from one of the `changed` switches if it can be."""

    __slots__ = ("_changed", "_check", "_select", "found", "region", "sightings")

    def __init__(
        self, check: Check, survey: Survey, region: Set, select: Selector, changed: Container[str] = ()
    ) -> None:
        self._check, self._select, self._changed = check, select, changed
        self.region = region
        self.found = (Pairs(), Pairs())  # uncertain, certain
        self.sightings: dict[tuple[str, bool], Sighting] = {}
        try:
            for graph in survey.graphs(region & check.scope):
                violations = check.call(Violation, graph)
                if survey.unknown:
                    violations += [Violation(f"undecided: {path.cause}", path) for path in graph._undecided()]
                # Certain ones come first, as a pair that is certain is not also reported as uncertain.
                for certain in (True, False) if violations else ():
                    for violation in violations:
                        if (violation.certain and violation.path.certain) == certain:
                            self._note(violation, certain)
            for path in survey.doubts():
                self._note(Violation(f"undecided: {path.cause}", path), certain=False)
        finally:
            survey.close()

    def _note(self, violation: Violation, certain: bool) -> None:
        path, message, selected = violation.path, str(violation.message), []
        if not certain and (doubt := path._doubt()) and doubt not in message:
            message += f"; uncertain, as {doubt}"
        for hop, key, found in path._pairs():
            headers = found if violation.packets is None else found & violation.packets._set
            if not can_be_seen(headers):
                continue
            if not certain:
                headers -= self.found[True].at(key)
            self.found[certain].add(key, headers)
            if can_be_seen(chosen := self._select(key, headers, certain)):
                selected.append((hop, key, chosen))
        if not selected:
            return
        at_change = next((one for one in selected if _switch_of(one[1]) in self._changed), None)
        sighting = self.sightings.get((message, certain))
        if sighting is None:
            witness = self._witness(path, *(at_change or selected[0]))
            sighting = self.sightings[message, certain] = Sighting(message, certain, witness)
        elif at_change and _switch_of(sighting.witness.key) not in self._changed:
            sighting.witness = self._witness(path, *at_change)
        for _, key, chosen in selected:
            sighting.pairs.add(key, chosen)

    def _witness(self, path: Path, first: int, key: Key, headers: Set) -> Witness:
        steps, way = path._steps, [*path._way[first:], *path._way[:first]]
        example = self._check.example(headers)
        packet = Match(example.value, ALL_BITS).cube
        hops = tuple(traced_hop(steps, step, packet) for step in way)
        arriving = tuple([steps.walk.header(steps.walk.place(step.node)[2], packet) for step in way])
        return Witness(key, example, hops, arriving, comes_back_at(way))


def _switch_of(key: Key) -> str:
    return key[0] if isinstance(key, tuple) else key.switch
