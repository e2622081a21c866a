"""What all channels share: the verifier, who is connected to each switch, and what each has confirmed."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from veriproxy.model.change import Knowledge, KnowledgeChange
from veriproxy.model.topology import Topology
from veriproxy.openflow.frames import Version
from veriproxy.verify.verdict import Verdict
from veriproxy.verify.verifier import Verifier

HOLD_TIMEOUT = 1.0  # seconds


@dataclass(eq=False, slots=True)
class Attachment:
    """One connection to a switch whose datapath id is known."""

    switch: str
    version: Version
    wake: Callable[[], None]
    last_change: float = float("-inf")  # when a change was last sent on it
    # Revisions of the model:
    sent: int = 0  # the last that a change on this connection brought about
    wanted: int = 0  # the last for which a held change awaits confirmation
    confirmed: int = 0  # the last that the switch is known to have installed


class Network:
    """`clock` gives seconds. Nothing here waits for it: it only tells how long ago something was."""

    def __init__(
        self,
        verifier: Verifier,
        topology: Topology,
        clock: Callable[[], float] = time.monotonic,
        hold_timeout: float = HOLD_TIMEOUT,
    ) -> None:
        self.verifier = verifier
        self.topology = topology
        self.clock = clock
        self.last_change = float("-inf")  # when the model last changed
        self.hold_timeout = hold_timeout
        self.revision = 0  # rises whenever the model changes
        self.doubted: set[str] = set()  # the switches that are uncertain
        self._watchers: dict[Callable[[], None], None] = {}  # channels with a held change, oldest first
        self._orphans: dict[str, list[Attachment]] = {}  # closed, with changes that were never confirmed
        self._names = {dpid: name for name, dpid in topology.switches.items() if dpid is not None}
        self._attached: dict[str, list[Attachment]] = {}

    def start(self) -> Verdict:
        """Marks the configured switches as not yet seen."""
        cause = "it hasn't connected yet"
        unseen = [KnowledgeChange(name, Knowledge.UNSEEN, cause) for name in self.topology.switches]
        return self.verifier.apply(*unseen, force=True) if unseen else Verdict()

    def attach(self, datapath_id: int, version: Version, wake: Callable[[], None]) -> Attachment:
        """A switch that the configuration lacks is named by its datapath id, as Open vSwitch prints it."""
        attachment = Attachment(self._names.get(datapath_id, f"{datapath_id:016x}"), version, wake)
        self._attached.setdefault(attachment.switch, []).append(attachment)
        return attachment

    def detach(self, attachment: Attachment) -> None:
        self._attached[attachment.switch].remove(attachment)
        if not self._attached[attachment.switch]:
            del self._attached[attachment.switch]
        if attachment.sent > attachment.confirmed:
            self._orphans.setdefault(attachment.switch, []).append(attachment)

    def attachments(self, switch: str) -> Sequence[Attachment]:
        """The switch's connections: one for each of its controllers."""
        return self._attached.get(switch, ())

    def changed(self, through: Attachment | None = None) -> None:
        """The model has changed: by what was sent `through` a connection, or else by what a switch said."""
        self.revision += 1
        self.last_change = self.clock()
        if through:
            through.last_change, through.sent = self.last_change, self.revision
        self._wake_watchers()

    def watch(self, wake: Callable[[], None], watching: bool) -> None:
        """Says whether a channel is to be woken by each change and each confirmation."""
        if watching:
            self._watchers[wake] = None
        else:
            self._watchers.pop(wake, None)

    def request_confirmation(self, since: int) -> dict[Attachment, int]:
        """Has a barrier sent wherever changes may be in flight, and returns the revision that each awaits.

        A closed connection counts if it had a change after `since`. Only a new reading can confirm that.
        """
        awaited = [
            each for listed in self._attached.values() for each in listed if each.sent > each.confirmed
        ]
        for each in awaited:
            each.wanted = each.sent
            each.wake()
        awaited += (each for listed in self._orphans.values() for each in listed if each.sent > since)
        return {each: each.sent for each in awaited}

    def confirm(self, attachment: Attachment, revision: int) -> None:
        attachment.confirmed = max(attachment.confirmed, revision)
        self._wake_watchers()

    def was_read(self, attachment: Attachment) -> None:
        """A reading shows what has become of every change before it."""
        for each in (attachment, *self._orphans.pop(attachment.switch, ())):
            self.confirm(each, each.sent)

    def _wake_watchers(self) -> None:
        for wake in self._watchers:
            wake()
