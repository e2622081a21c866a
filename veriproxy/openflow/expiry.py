"""Finds the rules behind a refusal that may have timed out without a word from their switch."""

from collections.abc import Iterable

from veriproxy.model import records
from veriproxy.model.change import Command, FlowMod
from veriproxy.verify.verdict import Verdict
from veriproxy.verify.verifier import Verifier


def expiring_reasons(verifier: Verifier, refusals: Iterable[Verdict], own: bytes) -> set[str]:
    """The switches that have such a rule. The one that the refused records begin by adding doesn't count."""
    timed = {
        (hop.switch, rule)
        for verdict in refusals
        for finding in verdict.violations
        for hop in finding.path
        for rule in hop.rules
        if rule.idle_timeout or rule.hard_timeout
    }
    if timed and own and records.command_of(own) == Command.ADD:
        added = next(verifier._network.unpack(own))
        assert isinstance(added, FlowMod)
        key = added.switch, added.rule.table, added.rule.priority, added.rule.match
        return {name for name, rule in timed if (name, rule.table, rule.priority, rule.match) != key}
    return {name for name, _ in timed}
