"""Faults as text and as JSON values."""

from collections.abc import Iterator, Sequence

from veriproxy.report import json, text
from veriproxy.verify.fault import Fault
from veriproxy.verify.verdict import TracedHop


def fault_json(fault: Fault) -> dict[str, object]:
    """`expected` and `observed` have the shape of a violation's `path`."""
    return {
        "kind": fault.kind.value,
        "source": fault.source,
        "switches": list(fault.switches),
        "message": fault.message,
        "packets": None if fault.packets is None else json.packets_json(fault.packets),
        "example": str(fault.example),
        "expected": [json._hop_json(hop) for hop in fault.expected],
        "observed": [json._hop_json(hop) for hop in fault.observed],
    }


def format_fault(fault: Fault) -> str:
    """With no final newline."""
    heading = f"FAULT  {fault.kind}  at {' or '.join(fault.switches)}  (from {fault.source})"
    if fault.source == "tables":  # its message has both sides
        return text._lines(heading, *text._field("why", [fault.message]))
    observed = list(_side("observed", fault.observed))
    if fault.source == "sflow":  # a sample doesn't say which rule matched
        observed = [line.removesuffix("(no rule)") for line in observed]
    elif fault.source in ("postcards", "probes"):  # to which a foreign rule looks like a miss
        observed = [line.replace("(no rule)", "(none of the model's rules)") for line in observed]
    return text._lines(
        heading,
        *text._field("why", [fault.message]),
        *text._field("packets", text._packets(fault.packets) if fault.packets else []),
        *text._field("example", [str(fault.example) or text._ALL_ZERO]),
        *_side("expected", fault.expected),
        *observed,
    )


def format_repaired(fault: Fault) -> str:
    return text._lines(f"RESOLVED  {fault.kind}  at {' or '.join(fault.switches)}  (was: {fault.message})")


def _side(name: str, hops: Sequence[TracedHop]) -> Iterator[str]:
    if not hops:
        yield f"  {name} nothing"
    else:
        yield f"  {name}"
        yield from (f"  {line}" for line in text._hops(hops, None, None, text.port_number))
