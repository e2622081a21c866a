"""Verifies each OpenFlow rule change before the switch sees it.

The names here are the public API. All else in the package is private, and may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from veriproxy.model.match import Match
    from veriproxy.model.packets import PacketSet
    from veriproxy.model.rule import Rule
    from veriproxy.model.topology import Port
    from veriproxy.verify.graph import ForwardingGraph
    from veriproxy.verify.path import Hop, Path
    from veriproxy.verify.plugin import Violation, invariant
    from veriproxy.verify.verdict import Fate

__all__ = [
    "Fate",
    "ForwardingGraph",
    "Hop",
    "Match",
    "PacketSet",
    "Path",
    "Port",
    "Rule",
    "Violation",
    "invariant",
]

# Each is imported when it is first used, so that `veriproxy --help` answers at once.
_HOMES = {
    "model.match": ("Match",),
    "model.packets": ("PacketSet",),
    "model.rule": ("Rule",),
    "model.topology": ("Port",),
    "verify.graph": ("ForwardingGraph",),
    "verify.path": ("Hop", "Path"),
    "verify.plugin": ("Violation", "invariant"),
    "verify.verdict": ("Fate",),
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        for home, names in _HOMES.items():
            if name in names:
                return getattr(import_module(f"veriproxy.{home}"), name)
        raise AttributeError(f"module 'veriproxy' has no attribute {name!r}")
