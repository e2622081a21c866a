"""Tells the model how far switches are known, for many at once.

Each such transaction checks the whole network, and a controller's restart brings one about for every switch,
twice. Those that come while the model is busy share the next turn.
"""

from __future__ import annotations

from collections import defaultdict
from typing import TYPE_CHECKING

from veriproxy.model.change import Knowledge, KnowledgeChange
from veriproxy.openflow.desk import Steps

if TYPE_CHECKING:
    from veriproxy.openflow.network import Network
    from veriproxy.openflow.switch import Switch


class Doubts:
    """Turns keep their order, so no change that comes after a mark is judged before it."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._waiting: dict[Switch, str] = {}

    def mark(self, switch: Switch, cause: str) -> None:
        """With no `cause` the switch is known, unless a doubt waits too, which is newer than its reading."""
        first = not self._waiting
        self._waiting[switch] = cause or self._waiting.get(switch, "")
        if first:
            self._network.desk.perform(self._apply())

    def _apply(self) -> Steps[None]:
        waiting, self._waiting = self._waiting, {}
        changes = defaultdict(list)  # by cause, as a transaction has only one
        for switch, cause in waiting.items():
            switch.set_doubt(cause, quietly=True)  # a reading may have had its turn in between
            knowledge = Knowledge.UNCERTAIN if cause else Knowledge.KNOWN
            changes[cause].append(KnowledgeChange(switch.name, knowledge, cause))
        for alike in changes.values():
            yield from self._network.forcing(alike)
