"""One switch, however many connections it has: who may speak for it, and how far its model is trusted."""

from __future__ import annotations

from collections import deque
from typing import TYPE_CHECKING

from veriproxy.openflow.attachment import Attachment, ControllerRole, Peer
from veriproxy.openflow.desk import Steps
from veriproxy.openflow.follower import Follower
from veriproxy.openflow.observer import Origin

if TYPE_CHECKING:
    from veriproxy.openflow.mirror import Mirror
    from veriproxy.openflow.network import Network

MOST_REPORTS = 100_000  # that wait for the model; past that, a reading stands in for them
_MOST_ORPHANS = 16


class Switch:
    """It outlives its connections, as its rules do."""

    def __init__(self, network: Network, name: str, datapath_id: int) -> None:
        self.network = network
        self.name = name
        self.datapath_id = datapath_id
        self.id: int | None = network.verifier._network.ids.get(name)  # in the engine
        self.doubt = ""  # why its model may be wrong
        self.port_names: dict[int, str] = {}  # as of its last reading; replaced, never changed
        self.connections: dict[Mirror, Attachment] = {}  # oldest first
        self.orphans: deque[Attachment] = deque(maxlen=_MOST_ORPHANS)  # closed, with unconfirmed changes
        self.unverified = 0  # messages that it has been sent ahead of their check
        self.follower = Follower(self)
        self._last_peer: Peer | None = None
        self._reports: deque[tuple[bytes, int]] = deque()  # with the model's revision when each came

    @property
    def attachments(self) -> list[Attachment]:
        return list(self.connections.values())

    @property
    def mains(self) -> list[Mirror]:
        """The connections that aren't auxiliary: one for each controller."""
        return [mirror for mirror, each in self.connections.items() if not each.auxiliary]

    def rival_of(self, attachment: Attachment) -> Mirror | None:
        """The connection that this one would replace. A switch has only one to each controller."""
        same = (one for one in self.mains if self.connections[one].controller == attachment.controller)
        return next(same, None)

    def attach(self, mirror: Mirror, attachment: Attachment) -> None:
        first = not self.connections
        if not attachment.auxiliary:
            self._introduce(attachment)
        self.connections[mirror] = attachment
        self.network.tell("connected", attachment)
        if not attachment.auxiliary:
            self.follower.read(anew=True)
        if self.id is not None:
            mirror.decoder.switch_id = self.id
        elif first:
            self.network.desk.submit(lambda: self.network.verifier._switch_id(self.name), self._enrolled)

    def _enrolled(self, number: int) -> None:
        self.id = number
        for mirror in self.connections:
            mirror.decoder.switch_id = self.id
        self.follower.review()

    def _introduce(self, attachment: Attachment) -> None:
        journal, configured = self.network.journal, self.network.topology.switches
        aside = "; it is not in the configuration" if configured and self.name not in configured else ""
        journal.note(f"{self.name} connected, with {attachment.version}{aside}")
        known = self.attachments[0].peer if self.connections else self._last_peer
        if known and not known.is_like(attachment.peer):
            how = (
                "with another certificate"
                if known.host == attachment.peer.host
                else f"from {attachment.peer}"
            )
            then = f"its tables are still read from {known}" if self.connections else f"it was at {known}"
            journal.warning("takeover", f"{self.name} has connected {how}; {then}")

    def detach(self, mirror: Mirror, reason: str) -> None:
        """The rules stay, as they do in the switch."""
        attachment = self.connections.pop(mirror)
        if attachment.sent > attachment.confirmed:
            self.orphans.append(attachment)
        self.network.tell("disconnected", attachment)
        if not attachment.auxiliary:
            self.network.journal.note(f"{self.name} disconnected: {reason}")
            self._last_peer = attachment.peer
            if not self.mains:
                for other in self.connections:
                    other.dismiss("its main connection has ended")
                self.mistrust("it is disconnected", quietly=True)
        self.follower.lose(mirror, attachment)

    def changed(self, mirror: Mirror, attachment: Attachment, records: bytes) -> None:
        """These changes are in the model, and have been handed to this connection."""
        if mirror not in self.connections:  # it ended during their check, so the switch never gets them
            if attachment not in self.orphans:
                self.orphans.append(attachment)
            self.follower.doubt_changes()
            self.follower.read(anew=True)
            return
        self.follower.changed(records)
        if len(self.connections) > 1 and any(
            each is not attachment and each.sent > each.flushed for each in self.connections.values()
        ):
            # The switch takes its connections in any order, and two changes may concern one rule.
            self.follower.doubt_changes()
            self.follower.check_soon()

    def reconfigure(self) -> None:
        admit = self.network.settings.admit
        for mirror, attachment in self.connections.items():
            mirror.decoder.most_rules = self.network.settings.limits.rules
            if admit and (why := admit(self.datapath_id, attachment.peer)):
                mirror.dismiss(why)
        self.follower.reschedule()

    def promote(self, master: Attachment) -> None:
        """A switch has one master, and before OpenFlow 1.4 it doesn't tell the one that it demotes."""
        for each in self.attachments:
            if each is not master and each.role is ControllerRole.MASTER:
                each.role = ControllerRole.SLAVE

    def mistrust(self, cause: str, *, quietly: bool = False) -> None:
        """Marks the switch as uncertain, until its next reading."""
        if cause != self.doubt:
            self.set_doubt(cause, quietly=quietly)
            self.network.doubts.mark(self, cause)

    def set_doubt(self, cause: str, *, quietly: bool = False) -> None:
        if cause and cause != self.doubt and not quietly:
            self.network.journal.note(f"{self.name} is uncertain: {cause}")
        self.doubt = cause
        (self.network.doubted.add if cause else self.network.doubted.discard)(self.name)

    def report(self, records: bytes) -> None:
        """Takes in what the switch says has happened to a port or a rule."""
        if len(self._reports) >= MOST_REPORTS:
            self.follower.lose_track("it has reported more than could be taken in")
            return
        self._reports.append((records, self.network.revision))
        if len(self._reports) == 1:
            self.network.desk.perform(self._take_reports())

    def _take_reports(self) -> Steps[None]:
        """Those that have come so far. The rest get a new turn, so that a flood of them stops nobody."""
        for _ in range(len(self._reports)):
            records, revision = self._reports[0]
            if any(each.sent > revision for each in self.attachments):
                self.follower.check_soon()  # a later change has had its turn first, and this may undo it
            try:
                yield from self.network.take_in(Origin.REPORT, self.name, records)
            except Exception as error:
                self.network.journal.failure(f"following {self.name}", error)
                self.follower.lose_track("one of its reports could not be taken in")
            self._reports.popleft()
        if self._reports:
            self.network.desk.perform(self._take_reports())
