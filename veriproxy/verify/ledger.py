"""One policy's standing violations, against which each change is judged by what it adds."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace

from veriproxy._native import Set
from veriproxy.model.packets import PacketSet
from veriproxy.model.topology import Port
from veriproxy.model.valid import NOTHING
from veriproxy.verify.check import Check, Inspection, Sighting, Witness
from veriproxy.verify.pairs import Pairs
from veriproxy.verify.path import Key
from veriproxy.verify.verdict import Finding


@dataclass(slots=True)
class _Standing:
    finding: Finding  # as first reported
    pairs: Pairs
    headers: Set


class Ledger:
    """The pairs that violate a policy now, and the reports that they belong to."""

    def __init__(self, check: Check, watch: int) -> None:
        self.check = check
        self.watch = watch
        self.pairs = (Pairs(), Pairs())  # uncertain, certain
        self.stale = NOTHING  # where a check failed, so that `pairs` may be out of date
        self._standing: list[_Standing] = []

    def new_part(self, key: Key, headers: Set, certain: bool) -> Set:
        """The selector for what doesn't stand already."""
        return headers - self.pairs[certain].at(key)

    def headers(self) -> Set:
        """The packets that a change may repair."""
        return self.pairs[False].headers() | self.pairs[True].headers() | self.stale

    def is_news(self, sighting: Sighting) -> bool:
        """An uncertainty is reported once for its cause, however many packets come to share it."""
        return sighting.certain or self._sharing(sighting) is None

    def record(self, inspection: Inspection, reports: Collection[tuple[Sighting, Finding]]) -> list[Finding]:
        """Takes in an inspection and the reports of its news. Returns the findings that it resolves."""
        region = inspection.region
        for sighting in inspection.sightings.values():
            if not sighting.certain and (standing := self._sharing(sighting)):
                standing.pairs.merge(sighting.pairs)
                standing.headers |= sighting.pairs.headers()
        for standing in self._standing:
            if standing.headers & region:
                standing.pairs = standing.pairs.confirmed(region, inspection.found[standing.finding.certain])
                standing.headers = standing.pairs.headers()
        resolved = [standing.finding for standing in self._standing if not standing.pairs]
        self._standing = [standing for standing in self._standing if standing.pairs]
        self._standing += [_Standing(finding, one.pairs, one.pairs.headers()) for one, finding in reports]
        uncertain, certain = (old.confirmed(region, Pairs()) for old in self.pairs)
        uncertain.merge(inspection.found[False])
        certain.merge(inspection.found[True])
        self.pairs = uncertain, certain
        self.stale -= region
        return resolved

    def findings(self, baseline: "Ledger | None" = None) -> Iterator[Finding]:
        """What stands now, each with a current example and path. With a baseline, only what that lacks."""
        for standing in self._standing:
            finding, pairs = standing.finding, Pairs()
            for key, headers in standing.pairs.items():
                if baseline:
                    headers = baseline.new_part(key, baseline.new_part(key, headers, True), finding.certain)
                pairs.add(key, headers)
            if pairs:
                yield self._current(finding, pairs)

    def _sharing(self, sighting: Sighting) -> _Standing | None:
        alike = (one for one in self._standing if one.finding.message == sighting.message)
        return next((one for one in alike if not one.finding.certain), None)

    def _current(self, finding: Finding, pairs: Pairs) -> Finding:
        first = finding.path[0]
        key: Key = Port(first.switch, first.in_port)
        if not finding.entries:
            key = (first.switch, first.in_port, first.out_port)
        key = key if key in pairs else next(iter(pairs))

        def select(found_key: Key, headers: Set, certain: bool) -> Set:
            return headers & pairs[key] if found_key == key and certain == finding.certain else NOTHING

        example = self.check.example(pairs[key])
        sightings = self.check.inspect(pairs[key] & Set(example.cube), select).sightings
        sighting = sightings.get((finding.message, finding.certain)) or next(iter(sightings.values()), None)
        if sighting is None:  # a repair is waiting to settle
            return finding
        return described(replace(finding, message=sighting.message), pairs, sighting.witness)


def described(finding: Finding, pairs: Pairs, witness: Witness) -> Finding:
    """A finding with these pairs. A loop's packets are given as they are at its first hop."""
    entries = tuple(sorted(key for key in pairs if isinstance(key, Port)))
    packets = PacketSet._of_valid(pairs.headers() if entries else pairs[witness.key])
    return replace(
        finding,
        packets=packets,
        example=witness.example,
        path=witness.path,
        entries=entries,
        back_at=witness.back_at,
    )
