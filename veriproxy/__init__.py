"""Verifies each OpenFlow rule change before the switch sees it.

The names here, in `veriproxy.testing` and in `veriproxy.osken` are the public API. All else in the package is
private, and may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from veriproxy.errors import InputError
    from veriproxy.library import build_topology, describe, verifier_from_config, verifier_from_snapshot
    from veriproxy.model.actions import Action
    from veriproxy.model.change import Change, Command, FlowMod, GroupMod, PortChange
    from veriproxy.model.match import Match
    from veriproxy.model.packets import PacketSet
    from veriproxy.model.rule import Bucket, Group, GroupType, Rule
    from veriproxy.model.terms import Term
    from veriproxy.model.topology import Host, Link, Port, PortFlag, ReservedPort, Topology
    from veriproxy.verify.graph import ForwardingGraph
    from veriproxy.verify.path import Hop, Path
    from veriproxy.verify.places import Place, Switches
    from veriproxy.verify.plugin import RuleViolation, Violation, invariant, rule_invariant
    from veriproxy.verify.policy import Policy, Response
    from veriproxy.verify.rule_change import RuleChange
    from veriproxy.verify.verdict import Fate, Finding, Outcome, TracedHop, Verdict
    from veriproxy.verify.verifier import Verifier

__all__ = [
    "Action",
    "Bucket",
    "Change",
    "Command",
    "Fate",
    "Finding",
    "FlowMod",
    "ForwardingGraph",
    "Group",
    "GroupMod",
    "GroupType",
    "Hop",
    "Host",
    "InputError",
    "Link",
    "Match",
    "Outcome",
    "PacketSet",
    "Path",
    "Place",
    "Policy",
    "Port",
    "PortChange",
    "PortFlag",
    "ReservedPort",
    "Response",
    "Rule",
    "RuleChange",
    "RuleViolation",
    "Switches",
    "Term",
    "Topology",
    "TracedHop",
    "Verdict",
    "Verifier",
    "Violation",
    "build_topology",
    "describe",
    "invariant",
    "rule_invariant",
    "verifier_from_config",
    "verifier_from_snapshot",
]

# Each is imported when it is first used, so that `veriproxy --help` answers at once.
_HOMES = {
    "errors": ("InputError",),
    "library": ("build_topology", "describe", "verifier_from_config", "verifier_from_snapshot"),
    "model.actions": ("Action",),
    "model.change": ("Change", "Command", "FlowMod", "GroupMod", "PortChange"),
    "model.match": ("Match",),
    "model.packets": ("PacketSet",),
    "model.rule": ("Bucket", "Group", "GroupType", "Rule"),
    "model.terms": ("Term",),
    "model.topology": ("Host", "Link", "Port", "PortFlag", "ReservedPort", "Topology"),
    "verify.graph": ("ForwardingGraph",),
    "verify.path": ("Hop", "Path"),
    "verify.places": ("Place", "Switches"),
    "verify.plugin": ("RuleViolation", "Violation", "invariant", "rule_invariant"),
    "verify.policy": ("Policy", "Response"),
    "verify.rule_change": ("RuleChange",),
    "verify.verdict": ("Fate", "Finding", "Outcome", "TracedHop", "Verdict"),
    "verify.verifier": ("Verifier",),
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        for home, names in _HOMES.items():
            if name in names:
                globals()[name] = value = getattr(import_module(f"veriproxy.{home}"), name)
                return value
        raise AttributeError(f"module 'veriproxy' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
