"""What all channels share: the verifier, the switches' names, and who is connected to each."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from veriproxy.model.change import Knowledge, KnowledgeChange
from veriproxy.model.topology import Topology
from veriproxy.openflow.frames import Version
from veriproxy.verify.verdict import Verdict
from veriproxy.verify.verifier import Verifier


@dataclass(eq=False, slots=True)
class Attachment:
    """One connection to a switch whose datapath id is known."""

    switch: str
    version: Version
    last_change: float = float("-inf")  # when a change was last sent on it


class Network:
    """`clock` gives seconds. Nothing here waits for it: it only tells how long ago something was."""

    def __init__(
        self, verifier: Verifier, topology: Topology, clock: Callable[[], float] = time.monotonic
    ) -> None:
        self.verifier = verifier
        self.topology = topology
        self.clock = clock
        self.last_change = float("-inf")  # when the model last changed
        self._names = {dpid: name for name, dpid in topology.switches.items() if dpid is not None}
        self._attached: dict[str, list[Attachment]] = {}

    def start(self) -> Verdict:
        """Marks the configured switches as not yet seen."""
        cause = "it hasn't connected yet"
        unseen = [KnowledgeChange(name, Knowledge.UNSEEN, cause) for name in self.topology.switches]
        return self.verifier.apply(*unseen, force=True) if unseen else Verdict()

    def attach(self, datapath_id: int, version: Version) -> Attachment:
        """A switch that the configuration lacks is named by its datapath id, as Open vSwitch prints it."""
        attachment = Attachment(self._names.get(datapath_id, f"{datapath_id:016x}"), version)
        self._attached.setdefault(attachment.switch, []).append(attachment)
        return attachment

    def detach(self, attachment: Attachment) -> None:
        self._attached[attachment.switch].remove(attachment)
        if not self._attached[attachment.switch]:
            del self._attached[attachment.switch]

    def attachments(self, switch: str) -> Sequence[Attachment]:
        """The switch's connections: one for each of its controllers."""
        return self._attached.get(switch, ())
