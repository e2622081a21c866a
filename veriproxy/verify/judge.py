"""Judges one transaction: runs the policies that it woke, and gives the verdict."""

import traceback
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

from veriproxy._native import Set
from veriproxy.model.change import Change
from veriproxy.model.match import Match
from veriproxy.model.packets import PacketSet
from veriproxy.model.valid import NOTHING
from veriproxy.verify.check import Inspection, Selector, Sighting
from veriproxy.verify.culprit import Suspects
from veriproxy.verify.ledger import Ledger, described
from veriproxy.verify.network import Network
from veriproxy.verify.policy import Response
from veriproxy.verify.verdict import Finding, Verdict


@dataclass(slots=True)
class _Result:
    ledger: Ledger
    inspection: Inspection | None  # None if the check failed
    reports: list[tuple[Sighting, Finding]] = field(default_factory=list)
    findings: list[Finding] = field(default_factory=list)
    reasons: list[Finding] = field(default_factory=list)  # for a block


class Judgement:
    """What the policies say of a region, in the model as it is now. Nothing is kept until `record`."""

    def __init__(
        self, network: Network, region: Set, suspects: Suspects, ids: Iterator[int], force: bool
    ) -> None:
        self._network = network
        self._region = region
        self._suspects = suspects
        self._ids = ids
        self._force = force
        self._results: list[_Result] = []

    def examine(self, ledger: Ledger, behind: bool = False) -> None:
        """Runs one policy. `behind`: its ledger lags the model, as changes are waiting to settle."""
        try:
            select: Selector = ledger.new_part
            if not self._force and (behind or ledger.stale & self._region):
                select = self._against_before(ledger)
            inspection = ledger.check.inspect(self._region, select, self._suspects)
        except Exception as error:
            self._results.append(self._failure(ledger, error))
            return
        result = _Result(ledger, inspection)
        for sighting in inspection.sightings.values():
            blocks, is_news = self._blocks(ledger, sighting), ledger.is_news(sighting)
            if blocks or is_news:
                finding = self._finding(
                    ledger,
                    sighting.message,
                    sighting.certain,
                    blocks,
                    self._suspects.culprit(sighting.witness),
                )
                finding = described(finding, sighting.pairs, sighting.witness)
                (result.reasons if blocks else result.findings).append(finding)
                result.reports.append((sighting, finding))
        self._results.append(result)

    def verdict(self, resolved: Sequence[Finding] = ()) -> Verdict:
        if reasons := tuple(finding for result in self._results for finding in result.reasons):
            return Verdict(True, reasons)
        return Verdict(
            False, tuple(one for result in self._results for one in result.findings), tuple(resolved)
        )

    def record(self) -> Verdict:
        """Brings the ledgers up to date, for a transaction that is committed."""
        resolved: list[Finding] = []
        for result in self._results:
            if result.inspection is None:
                result.ledger.stale |= self._region
            else:
                resolved += result.ledger.record(result.inspection, result.reports)
            self._network.engine.set_standing(result.ledger.watch, result.ledger.headers())
        return self.verdict(resolved)

    def _against_before(self, ledger: Ledger) -> Selector:
        self._network.engine.flip()
        try:
            before = ledger.check.inspect(self._region, lambda *_: NOTHING).found
        finally:
            self._network.engine.flip()
        return lambda key, headers, certain: headers - before[certain].at(key)

    def _blocks(self, ledger: Ledger, sighting: Sighting | None) -> bool:
        policy = ledger.check.policy
        if self._force or policy.action != Response.BLOCK:
            return False
        if sighting is None or sighting.certain:
            return sighting is not None or policy.block_uncertain
        # A pair that was certain and now isn't has got no worse.
        return policy.block_uncertain and any(ledger.new_part(*pair, True) for pair in sighting.pairs.items())

    def _finding(
        self, ledger: Ledger, message: str, certain: bool, blocks: bool, change: Change | None
    ) -> Finding:
        action = Response.BLOCK if blocks else Response.ALARM
        packets = PacketSet.empty()
        return Finding(
            next(self._ids), ledger.check.name, action, message, certain, packets, Match(), (), change=change
        )

    def _failure(self, ledger: Ledger, error: Exception) -> _Result:
        """A check that fails has shown nothing, so the change is undecided."""
        cause = (
            str(error) or "out of memory"
            if isinstance(error, MemoryError)
            else "".join(traceback.format_exception(error)).rstrip()
        )
        blocks = self._blocks(ledger, None)
        finding = self._finding(ledger, f"undecided: {cause}", False, blocks, self._suspects.only)
        packets = PacketSet._of_valid(self._region & ledger.check.scope)
        finding = replace(finding, packets=packets, example=packets.example() if packets else Match())
        return _Result(
            ledger, None, findings=[] if blocks else [finding], reasons=[finding] if blocks else []
        )
