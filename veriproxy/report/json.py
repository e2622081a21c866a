"""Findings and outcomes as JSON values. Nothing is ever left out here, however long."""

from veriproxy.model.packets import PacketSet
from veriproxy.model.topology import ReservedPort, port_name
from veriproxy.verify.verdict import Finding, Outcome, TracedHop


def finding_json(finding: Finding) -> dict[str, object]:
    """A violation, in the one shape that every command and the events file use."""
    return {
        "invariant": finding.invariant,
        "message": finding.message,
        "certain": finding.certain,
        "packets": packets_json(finding.packets),
        "example": str(finding.example),
        "path": [_hop_json(hop) for hop in finding.path],
        "entries": [str(port) for port in finding.entries],
    }


def packets_json(packets: PacketSet) -> list[dict[str, object]]:
    return [
        {"match": str(term.match), "except": [str(exception) for exception in term.exceptions]}
        for term in packets.terms()
    ]


def outcome_json(outcome: Outcome) -> dict[str, object]:
    """What becomes of one copy of a traced packet."""
    return {
        "fate": outcome.fate.value,
        "switch": outcome.switch,
        "port": _port_json(outcome.port),
        "header": str(outcome.header),
        "certain": outcome.certain,
        "hops": [_hop_json(hop) for hop in outcome.hops],
    }


def _hop_json(hop: TracedHop) -> dict[str, object]:
    return {
        "switch": hop.switch,
        "in_port": None if hop.in_port == ReservedPort.ANY else _port_json(hop.in_port),
        "out_port": _port_json(hop.out_port),
        "rules": [str(rule) for rule in hop.rules],
    }


def _port_json(number: int | None) -> int | str | None:
    """A reserved port goes by its name, since its number differs between OpenFlow versions."""
    return number if number is None or number < ReservedPort.UNSET else port_name(number)
