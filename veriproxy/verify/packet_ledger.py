"""The ledger of an invariant about packets: a violation is a set of (key, header) pairs."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

from veriproxy._native import Set
from veriproxy.model.packets import PacketSet
from veriproxy.model.topology import Port
from veriproxy.model.valid import EVERYTHING, NOTHING, can_be_seen
from veriproxy.verify.check import Check
from veriproxy.verify.culprit import Suspects
from veriproxy.verify.inspection import Inspection, Selector, Sighting, Witness
from veriproxy.verify.ledger import Case, Ledger, Result, renamed
from veriproxy.verify.network import Network
from veriproxy.verify.pairs import Pairs
from veriproxy.verify.path import Key
from veriproxy.verify.policy import Response
from veriproxy.verify.survey import Survey
from veriproxy.verify.verdict import Finding


@dataclass(slots=True)
class _Standing:
    finding: Finding  # as first reported
    key: Key  # of its example
    pairs: Pairs
    headers: Set
    version: int  # of the model that `finding` describes


class PacketLedger(Ledger):
    def __init__(self, check: Check) -> None:
        super().__init__(check)
        self.pairs = (Pairs(), Pairs())  # uncertain, certain
        self._standing: list[_Standing] = []

    def changed_from(self, earlier: Network, ids: Iterator[int]) -> list[Finding]:
        """What a transient invariant says of the difference from another network."""
        case = Case(EVERYTHING, Suspects(), ids, force=True)
        try:
            inspection = Inspection(
                self.check,
                Survey(self.check.network, self.check.view, earlier=earlier),
                EVERYTHING,
                self._new_part,
            )
        except (Exception, SystemExit) as error:
            return self._failed(case, error).findings
        return [self._report(case, sighting, False) for sighting in inspection.sightings.values()]

    def current(self, id_: int) -> Finding | None:
        standing = next((one for one in self._standing if one.finding.id == id_), None)
        return self._as_it_stands(standing, None) if standing else super().current(id_)

    def rename(self, new_name: Callable[[str], str]) -> None:
        def new_key(key: Key) -> Key:
            if isinstance(key, Port):
                return Port(new_name(key.switch), key.number)
            return new_name(key[0]), key[1], key[2]

        def new_pairs(pairs: Pairs) -> Pairs:
            return Pairs((new_key(key), headers) for key, headers in pairs.items())

        self.pairs = (new_pairs(self.pairs[False]), new_pairs(self.pairs[True]))
        self._standing = [
            _Standing(renamed(one.finding, new_name), new_key(one.key), new_pairs(one.pairs), one.headers, -1)
            for one in self._standing
        ]

    def _reported(self) -> Iterator[Finding]:
        return (standing.finding for standing in self._standing)

    def _examine(self, case: Case) -> Result | None:
        check, network = self.check, self.check.network
        lags = (self.stale and self.stale & case.region) or (check.settles and network.engine.pending)
        compares = lags and case.open and not check.filter.transient
        added = self._against_before(case.region) if compares else self._new_part

        def added_or_missed(key: Key, headers: Set, certain: bool) -> Set:
            """What came about while the check was failing is news too, though not this change's doing."""
            return added(key, headers, certain) | (self._new_part(key, headers, certain) & self.stale)

        select = added_or_missed if compares and self.stale else added
        survey = Survey(network, check.view, case.suspects.read, network if case.open else None)
        inspection = Inspection(check, survey, case.region, select, case.suspects)
        if not (self._standing or inspection.sightings or any(inspection.found)):
            return None
        reports = []
        for sighting in inspection.sightings.values():
            stops = self._stops(sighting) and not case.force
            if stops and select is not added:
                stops = any(can_be_seen(added(*pair, sighting.certain)) for pair in sighting.pairs.items())
            # An uncertainty is reported once for its cause, however many packets come to share it.
            if stops or sighting.certain or not self._sharing(sighting):
                reports.append((sighting, self._report(case, sighting, stops)))
        result = Result(list, [finding for _, finding in reports])
        if network.observing or not result.reasons:  # otherwise it is never committed
            result.commit = self._recording(case, inspection, reports)
        return result

    def _new_part(self, key: Key, headers: Set, certain: bool) -> Set:
        return headers - self.pairs[certain].at(key)

    def _against_before(self, region: Set) -> Selector:
        """Where the ledger is out of date, the model before the change is the measure."""
        network = self.check.network
        try:
            with network.undone():
                before = Inspection(
                    self.check, Survey(network, self.check.view), region, lambda *_: NOTHING
                ).found
        except (Exception, SystemExit):
            return self._new_part  # this change may be the repair
        return lambda key, headers, certain: headers - before[certain].at(key)

    def _stops(self, sighting: Sighting) -> bool:
        policy = self.check.policy
        if policy.action == Response.ALARM or sighting.certain:
            return policy.action != Response.ALARM
        # A pair that was certain and now isn't has got no worse.
        return policy.block_uncertain and any(self._new_part(*pair, True) for pair in sighting.pairs.items())

    def _report(self, case: Case, sighting: Sighting, stops: bool) -> Finding:
        finding = self._finding(
            case, sighting.message, sighting.certain, stops, case.suspects.culprit(sighting.witness)
        )
        return _described(finding, sighting.pairs, sighting.witness)

    def _sharing(self, sighting: Sighting) -> _Standing | None:
        alike = (one for one in self._standing if one.finding.message == sighting.message)
        return next((one for one in alike if not one.finding.certain), None)

    def _recording(
        self, case: Case, inspection: Inspection, reports: list[tuple[Sighting, Finding]]
    ) -> Callable[[], list[Finding]]:
        """Works out the ledger's next state, and returns what puts it in place."""
        region, found = inspection.region, inspection.found
        if self.check.filter.transient:  # only what is undecided stands
            reports = [
                (one, finding)
                for one, finding in reports
                if not one.certain and one.message.startswith("undecided")
            ]
            found = (Pairs(), Pairs())
            for key, headers in inspection.found[False].items():
                found[False].add(key, headers & self.pairs[False].at(key))
            for one in inspection.sightings.values():
                if not one.certain and one.message.startswith("undecided"):
                    found[False].merge(one.pairs)
        updated = [self._updated(standing, inspection, found) for standing in self._standing]
        version = self.check.network.engine.version
        updated += [
            _Standing(finding, one.witness.key, one.pairs, one.pairs.headers(), version)
            for one, finding in reports
        ]
        pairs = (
            self.pairs[False].replaced(region, found[False]),
            self.pairs[True].replaced(region, found[True]),
        )

        def write() -> list[Finding]:
            self.pairs, self._standing = pairs, [standing for standing in updated if standing.pairs]
            return [standing.finding for standing in updated if not standing.pairs]

        return self._keeping(case, pairs[False].headers() | pairs[True].headers(), write)

    def _updated(self, standing: _Standing, inspection: Inspection, found: tuple[Pairs, Pairs]) -> _Standing:
        pairs, certain = standing.pairs, standing.finding.certain
        sighting = None if certain else inspection.sightings.get((standing.finding.message, False))
        if sighting and self._sharing(sighting) is standing:
            pairs = Pairs(pairs)
            pairs.merge(sighting.pairs)
        elif not standing.headers & inspection.region:
            return standing
        pairs = pairs.confirmed(inspection.region, found[certain])
        return _Standing(standing.finding, standing.key, pairs, pairs.headers(), -1)

    def _headers(self) -> Set:
        return self.pairs[False].headers() | self.pairs[True].headers()

    def _findings(self, baseline: Ledger | None) -> Iterator[Finding]:
        return (finding for one in self._standing if (finding := self._as_it_stands(one, baseline)))

    def _as_it_stands(self, standing: _Standing, baseline: Ledger | None) -> Finding | None:
        pairs = Pairs()
        for key, headers in standing.pairs.items():
            headers -= self.stale  # what was found there is of an earlier state
            if isinstance(baseline, PacketLedger):
                headers = baseline._new_part(
                    key, baseline._new_part(key, headers, True), standing.finding.certain
                )
            pairs.add(key, headers)
        if pairs == standing.pairs and standing.version == self.check.network.engine.version:
            return standing.finding
        if not pairs:
            return None
        key = standing.key if standing.key in pairs else next(iter(pairs))
        return self._current(standing.finding, key, pairs)

    def _current(self, finding: Finding, key: Key, pairs: Pairs) -> Finding:
        """A standing finding, with the example and the path that it has now."""

        def select(found_key: Key, headers: Set, certain: bool) -> Set:
            return headers & pairs[key] if found_key == key and certain == finding.certain else NOTHING

        region = pairs[key] & Set(self.check.example(pairs[key]).cube)
        try:
            sightings = Inspection(
                self.check, Survey(self.check.network, self.check.view), region, select
            ).sightings
        except (Exception, SystemExit):
            return finding
        sighting = sightings.get((finding.message, finding.certain)) or next(iter(sightings.values()), None)
        if sighting is None:  # a repair is waiting to settle
            return finding
        if sighting.message != finding.message:  # the change that it began with is no longer its cause
            finding = replace(finding, message=sighting.message, change=None)
        return _described(finding, pairs, sighting.witness)


def _described(finding: Finding, pairs: Pairs, witness: Witness) -> Finding:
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
