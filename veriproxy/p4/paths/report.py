"""What a capture or a round of probes has shown, as text and as JSON values."""

from collections.abc import Iterable, Iterator, Mapping

from veriproxy.p4.paths.capture import Comparison
from veriproxy.p4.paths.faults import Group
from veriproxy.p4.paths.plan import Plan
from veriproxy.p4.paths.prober import Round
from veriproxy.p4.paths.records import Skipped
from veriproxy.report.escape import printable
from veriproxy.report.faults import fault_json, format_fault

MOST = 20  # faults or paths in a text; JSON has the rest
_REASONS = {
    Skipped.FOREIGN: "foreign (no IP option 31)",
    Skipped.CUT_OFF: "cut off",
    Skipped.NO_RECORDS: "with no record yet",
    Skipped.UNKNOWN_SOURCE: "from an address that no host has",
    Skipped.ELSEWHERE: "whose records don't lead to this port (is --at right?)",
    Skipped.UNCERTAIN: "that the model can't decide",
}


def faults_json(groups: Iterable[Group]) -> list[object]:
    return [fault_json(group.fault) | {"count": group.count} for group in groups]


def fault_paragraphs(groups: Iterable[Group]) -> Iterator[str]:
    found = list(groups)
    for group in found[:MOST]:
        heading, rest = format_fault(group.fault).split("\n", 1)
        yield f"{heading}{f'  ({group.count:,} packets)' * (group.count > 1)}\n{rest}\n"
    for group in found[MOST:]:
        yield format_fault(group.fault).partition("\n")[0] + f"  {group.fault.example}"


def capture_json(comparison: Comparison) -> dict[str, object]:
    routes = comparison.routes.items()
    return {
        "packets": comparison.packets,
        "compared": comparison.compared,
        "skipped": {reason.value: comparison.skipped[reason] for reason in Skipped},
        "partial": comparison.partial,
        "paths": [{"switches": list(way), "count": one.count, "records": one.records} for way, one in routes],
        "faults": faults_json(comparison.faults),
    }


def capture_lines(comparison: Comparison) -> Iterator[str]:
    for way, route in list(comparison.routes.items())[:MOST]:
        records = "; ".join(
            " ".join(f"{name}={value}" for name, value in one.items()) for one in route.records
        )
        yield printable(
            f"AGREES  {' > '.join(way)}  {route.count:,} packet{'s' * (route.count > 1)}  (first: {records})"
        )
    if len(comparison.routes) > MOST:
        yield f"(and {len(comparison.routes) - MOST:,} more paths)"
    if comparison.partial:
        yield f"{comparison.partial:,} of these crossed a switch that added no record, and is unchecked."
    yield from skipped_lines(comparison.skipped)


def skipped_lines(counts: Mapping[Skipped, int]) -> Iterator[str]:
    if skipped := [f"{counts[one]:,} {text}" for one, text in _REASONS.items() if counts[one]]:
        yield f"Not compared: {', '.join(skipped)}."


def round_json(plan: Plan, result: Round) -> dict[str, object]:
    return {
        "probes": len(plan.probes),
        "paths": plan.paths,
        "rules": len(plan.rules),
        "confirmed": len(result.confirmed & plan.rules),
        "sent": result.sent,
        "arrived": len(result.arrived),
        "repeated": result.repeated,
        "undecided": result.undecided + plan.undecided,
        "faults": faults_json(result.faults),
    }


def round_line(plan: Plan, result: Round) -> str:
    parts = [f"{len(result.arrived):,} of {len(plan.probes):,} probes arrived"]
    if result.repeated:
        parts[0] += f" ({result.repeated:,} only when sent again)"
    parts.append(f"{len(result.confirmed & plan.rules):,} of {len(plan.rules):,} rules confirmed")
    if undecided := result.undecided + plan.undecided:
        parts.append(f"{undecided:,} undecided")
    return ", ".join(parts)
