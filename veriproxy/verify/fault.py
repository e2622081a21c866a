"""A fault: a switch that doesn't do what its model says."""

from dataclasses import dataclass
from enum import StrEnum

from veriproxy.model.match import Match
from veriproxy.model.packets import PacketSet
from veriproxy.verify.verdict import TracedHop


class FaultKind(StrEnum):
    # In a switch's tables
    MISSING_RULE = "missing_rule"
    FOREIGN_RULE = "foreign_rule"
    ALTERED_RULE = "altered_rule"
    # In what becomes of a packet: NetSheriff's five
    TOTAL_UNEXPECTED_FORWARDING = "total_unexpected_forwarding"  # it should have been dropped
    PARTIAL_UNEXPECTED_FORWARDING = "partial_unexpected_forwarding"  # it leaves by further ports
    UNEXPECTED_PARTIAL_DROP = "unexpected_partial_drop"  # it leaves by only some of its ports
    UNEXPECTED_TOTAL_DROP = "unexpected_total_drop"
    SUBOPTIMAL_ROUTING = "suboptimal_routing"  # it leaves by another port
    # With the right ports
    WRONG_RULE = "wrong_rule"
    WRONG_REWRITE = "wrong_rewrite"


def kind_of(expected: int, observed: int, missing: bool, extra: bool) -> FaultKind:
    """By the numbers of copies that leave a switch, and whether any is `missing` or `extra` among them."""
    if not expected:
        return FaultKind.TOTAL_UNEXPECTED_FORWARDING
    if not observed:
        return FaultKind.UNEXPECTED_TOTAL_DROP
    if missing and extra:
        return FaultKind.SUBOPTIMAL_ROUTING
    return FaultKind.UNEXPECTED_PARTIAL_DROP if missing else FaultKind.PARTIAL_UNEXPECTED_FORWARDING


@dataclass(frozen=True, slots=True)
class Fault:
    """A plain value. For a fault in a table, each side is one hop with no ports and the rules at issue."""

    kind: FaultKind
    source: str  # the evidence: tables, sflow, postcards or probes
    switches: tuple[str, ...]  # the suspects, as few as the evidence allows
    message: str
    example: Match
    expected: tuple[TracedHop, ...]
    observed: tuple[TracedHop, ...]
    packets: PacketSet | None = None  # all that it is known to affect
    id: int = 0  # given when it is reported; violations and faults count together
