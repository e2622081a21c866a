"""The audit in numbers, for the metrics and the status page. It needs no job."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import asdict

from veriproxy.audit.auditor import Auditor
from veriproxy.audit.coverage import Coverage
from veriproxy.openflow.observer import Observer
from veriproxy.report.metrics import Kind, Metric
from veriproxy.verify.fault import FaultKind

_IN_TABLES = (FaultKind.MISSING_RULE, FaultKind.FOREIGN_RULE, FaultKind.ALTERED_RULE)
_SAMPLED = tuple(kind for kind in FaultKind if kind not in _IN_TABLES)
_DROPPED = ("undecided", "malformed", "foreign", "overflow")
_OUTCOMES = {
    "sflow": ("sound", "faulty", "unplaced", *_DROPPED),
    "postcards": ("checked", *_DROPPED),
    "probes": ("sound", "faulty", *_DROPPED),
}


class Tally(Observer):
    def __init__(self, audit: Auditor) -> None:
        self._audit = audit

    @property
    def sources(self) -> list[str]:
        """Those that are on."""
        names = ("tables", *_OUTCOMES)
        return [name for name in names if getattr(self._audit.config, name) is not None]

    @property
    def evidence(self) -> dict[str, dict[str, int]]:
        """By source and outcome. A source that is on has zeros for what hasn't happened."""
        return self._counts(self.sources)

    def _counts(self, sources: Iterable[str]) -> dict[str, dict[str, int]]:
        counts = {name: dict.fromkeys(_OUTCOMES[name], 0) for name in sources if name in _OUTCOMES}
        for (source, outcome), count in dict(self._audit.faults.evidence).items():
            counts.setdefault(source, {})[outcome] = count
        return counts

    @property
    def coverage(self) -> dict[str, int] | None:
        coverage = self._audit.coverage
        return asdict(coverage) if coverage else None

    def metrics(self) -> Iterator[Metric]:
        faults, labels = self._audit.faults, ("source", "kind")
        zeros: dict[tuple[str, ...], int] = {
            (source, kind.value): 0
            for source in ("tables", *_OUTCOMES)
            for kind in (_IN_TABLES if source == "tables" else _SAMPLED)
        }
        standing = [each.fault for each in faults.standing.values()]
        kinds = Counter((fault.source, fault.kind.value) for fault in standing)
        found = {(source, kind.value): count for (source, kind), count in dict(faults.found).items()}
        yield Metric("faults", Kind.GAUGE, "Faults that stand.", labels, zeros | dict(kinds))
        yield Metric("faults_found_total", Kind.COUNTER, "Faults that were reported.", labels, zeros | found)
        suspects = Counter(switch for fault in standing for switch in fault.switches)
        suspects.update(dict.fromkeys(self._audit.instruments.network.switches, 0))  # last, past any bound
        yield Metric.by("switch", "switch_faults", Kind.GAUGE, "Standing faults that suspect it.", suspects)
        evidence: dict[tuple[str, ...], int] = {
            (source, outcome): count
            for source, counts in self._counts(_OUTCOMES).items()
            for outcome, count in counts.items()
        }
        text = "Samples, postcards and probes, by what became of them."
        yield Metric("audit_evidence_total", Kind.COUNTER, text, ("source", "outcome"), evidence)
        coverage = self._audit.coverage or Coverage()
        covered = {"any": coverage.covered, "traffic": coverage.by_traffic, "probes": coverage.by_probes}
        yield Metric.by("by", "covered_rules", Kind.GAUGE, "Rules that were lately seen to work.", covered)
        for name, kind, text, value in (
            ("unreachable_rules", Kind.GAUGE, "Rules that have no probe.", coverage.unreachable),
            ("covered_paths", Kind.GAUGE, "Paths that were lately seen to work.", coverage.paths),
            ("probes_total", Kind.COUNTER, "Probes that were sent.", coverage.probes_sent),
            (
                "lost_probes_total",
                Kind.COUNTER,
                "Probes that were lost, with no fault.",
                coverage.probes_lost,
            ),
        ):
            yield Metric.single(name, kind, text, value)
