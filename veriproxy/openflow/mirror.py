"""Keeps the model of one switch equal to the switch, from its messages and by reading its tables."""

import itertools
from collections import deque
from collections.abc import Iterator

from veriproxy._native import Decoder, Undecodable
from veriproxy.model import records
from veriproxy.model.change import Change, Knowledge, KnowledgeChange, PortChange
from veriproxy.model.topology import Port
from veriproxy.openflow import frames, messages
from veriproxy.openflow.commands import Outbox, Side, Timer
from veriproxy.openflow.frames import Effect, Type, Version
from veriproxy.openflow.network import Attachment, Network
from veriproxy.openflow.reading import Part, Reading, answers
from veriproxy.openflow.snapshot import Snapshot

FIRST_XID = 0xF5A10000  # far from where controllers start to count
PROBE_DELAY = 0.2  # seconds without an answer, after which a barrier asks whether one is still to come
PATIENCE = 5.0  # seconds without an answer, after which changes stop waiting for a reading
IN_FLIGHT = 2.0  # seconds for which a change may cross a message from the switch
CONFIRM_DELAY = 1.0  # seconds before a confirming reading ...
CONFIRM_DELAY_PER_RULE = 0.0005  # ... and more for a large switch, so that reading stays a small cost
_REMEMBERED_XIDS = 4096
_REMEMBERED_REQUESTS = 16


class Mirror:
    """One connection's view of its switch. While `reading` is true, no change may be judged or sent.

    That is what keeps a reading right: its replies show all the changes that were sent before it, and
    there are none after it.
    """

    def __init__(self, network: Network, version: Version, out: Outbox) -> None:
        self._network = network
        self._verifier = network.verifier
        self._version = version
        self._out = out
        self._attachment: Attachment | None = None
        self.decoder: Decoder | None = None  # None until the switch has said who it is
        self.reading = False
        self._requests: Reading | None = None  # outlives `reading` if the switch is too slow
        self._started = 0.0
        self._patience = PATIENCE
        self._probing = True  # until the switch turns out to answer barriers ahead of earlier requests
        self._ignored: deque[bytes] = deque(maxlen=_REMEMBERED_REQUESTS)
        self._newer: list[bytes] = []  # reports that are newer than the replies of this reading
        self._doubt = ""
        self._rules = 0
        self._confirming = False
        self._barrier: tuple[bytes, int] | None = None  # the proxy's own, and the revision that it confirms
        self._taken_xids: deque[int] = deque(maxlen=_REMEMBERED_XIDS)
        self._xids = self._free_xids()
        reports = (Type.ERROR, Type.EXPERIMENTER, Type.FLOW_REMOVED, Type.PORT_STATUS, Type.BUNDLE_CONTROL)
        replies = (Type.FEATURES_REPLY, Type.MULTIPART_REPLY, Type.BARRIER_REPLY)
        self._report_types = frames.type_mask(version, *reports)
        self._all_types = frames.type_mask(version, *reports, *replies)

    @property
    def switch(self) -> str | None:
        return self._attachment.switch if self._attachment else None

    @property
    def stop_types(self) -> int:
        """The types of message from the switch that `receive` has to see."""
        return self._all_types if self._requests or self._barrier or self._ignored else self._report_types

    # What the controller sends

    def share_xid(self, xid: int) -> bool:
        """Reserves the xid of a features or multipart request. False: a reading has it, so wait.

        Barriers need none of this. Two replies with one xid are the same bytes, and the proxy keeps the
        first, so the controller's is never early.
        """
        if self.reading and self._requests and self._requests.uses(xid):
            return False
        self._taken_xids.append(xid)
        return True

    def _free_xids(self) -> Iterator[int]:
        for count in itertools.count(FIRST_XID):
            if (xid := count & 0xFFFFFFFF) not in self._taken_xids:
                yield xid

    def changed(self) -> None:
        """Notes that changes are on their way to the switch."""
        if self._attachment:
            self._network.changed(self._attachment)

    def decode(self, frame: bytes) -> list[Change]:
        """Raises Undecodable."""
        packed = self.decoder.decode(frame) if self.decoder else None
        return list(records.unpack(packed, self._verifier._switch_name)) if packed else []

    def doubt(self, cause: str, *, quietly: bool = False) -> None:
        """Marks the switch as uncertain, until its next reading."""
        if self._attachment and cause != self._doubt:
            self._doubt = cause
            self._network.doubted.add(self._attachment.switch)
            if not quietly:
                self._out.note(f"{self.switch} is uncertain: {cause}")
            self._force(KnowledgeChange(self._attachment.switch, Knowledge.UNCERTAIN, cause))

    def _force(self, *changes: Change) -> None:
        self._out.report(self._verifier.apply(*changes, force=True))
        self._network.changed()

    # Barriers, for changes that are held on any connection

    def send_barrier(self) -> None:
        """Sends one if it is wanted. One is in flight at a time, and a reading stands in for one."""
        attachment = self._attachment
        if attachment and attachment.wanted > attachment.confirmed and not (self._barrier or self._requests):
            self._barrier = (
                frames.build(self._version, Type.BARRIER_REQUEST, next(self._xids)),
                attachment.sent,
            )
            self._out.send(Side.SWITCH, self._barrier[0])

    def _ends_barrier(self, frame: bytes) -> bool:
        if not (self._barrier and self._attachment and answers(frame, self._barrier[0])):
            return False
        (_, revision), self._barrier = self._barrier, None
        if frames.type_of(frame) is Type.ERROR:
            self._attachment.wanted = 0
        elif not self._requests:  # else the switch may have rejected a change, and the reading will tell
            self._network.confirm(self._attachment, revision)
        return True

    # Readings

    def read(self) -> None:
        """Starts a reading, unless one is open. That one covers the cause, or is followed by another."""
        if self._requests is None:
            self._requests = Reading(self._version, self._xids)
            self.reading = True
            self._started = self._network.clock()
            self._out.send(Side.SWITCH, self._requests.start())
            self._await_answer()

    def _await_answer(self) -> None:
        self._out.start_timer(Timer.READING, self._patience)
        if self._probing:
            self._out.start_timer(Timer.PROBE, PROBE_DELAY)

    def expire(self, timer: Timer) -> None:
        if timer is Timer.CONFIRM:
            self._confirming = False
            self.read()
        elif timer is Timer.PROBE:
            if self._requests and self._probing:
                self._out.send(Side.SWITCH, self._requests.probe())
        elif self.reading and self._requests:
            self.reading = False
            cause = f"it didn't list its tables within {self._patience:g} s"
            if self._identify(self._requests):
                self.doubt(cause)
            self._patience *= 2

    def _answer(self, requests: Reading, frame: bytes) -> None:
        self._out.send(Side.SWITCH, requests.receive(frame))
        self._ignored += requests.ignored
        requests.ignored.clear()
        if not requests.complete:
            self._await_answer()
            return
        in_time, newer = self.reading, self._newer
        self._requests, self.reading, self._newer = None, False, []
        if not in_time:
            self.read()  # changes have gone out meanwhile, which these replies may or may not show
        elif attachment := self._identify(requests):
            self._replace_model(attachment, requests)
            for report in newer:
                self._follow(report)

    def _identify(self, requests: Reading) -> Attachment | None:
        if self._attachment is None:
            try:
                datapath_id = messages.datapath_id(requests.replies.get(Part.FEATURES, [b""])[0])
            except messages.BadMessage:
                self._out.note("a switch hasn't given its datapath id, so its changes pass unverified")
                return None
            self._attachment = self._network.attach(datapath_id, self._version, self._out.wake)
            name = self._attachment.switch
            self.decoder = Decoder(self._verifier._switch_id(name))
            configured = self._network.topology.switches
            stranger = configured and name not in configured
            aside = "; it is not in the configuration, so no link leads to it" if stranger else ""
            self._out.note(f"{name} connected, with {self._version}{aside}")
        return self._attachment

    def _replace_model(self, attachment: Attachment, requests: Reading) -> None:
        if Part.FEATURES not in requests.replies:
            self.doubt("it refused a features request")
            return
        attachments = self._network.attachments(attachment.switch)
        snapshot = Snapshot(self._verifier, attachment.switch, requests.replies)
        changes = snapshot.changes(min(each.version for each in attachments))
        if snapshot.doubt and snapshot.doubt != self._doubt:
            self._out.note(f"{attachment.switch} is uncertain: {snapshot.doubt}")
        self._doubt, self._rules = snapshot.doubt, snapshot.rule_count
        (self._network.doubted.add if self._doubt else self._network.doubted.discard)(attachment.switch)
        self._force(*changes)
        self._network.was_read(attachment)
        # Another controller's changes didn't wait for this reading.
        if any(
            each.last_change > self._started - IN_FLIGHT for each in attachments if each is not attachment
        ):
            self._confirm_later()

    def _confirm_later(self) -> None:
        if not self._confirming:
            self._confirming = True
            self._out.start_timer(Timer.CONFIRM, CONFIRM_DELAY + CONFIRM_DELAY_PER_RULE * self._rules)

    # What the switch sends

    def receive(self, frame: bytes) -> bool:
        """Learns from a message. True if it answers the proxy, and is not for the controller."""
        if self._requests and self._requests.owns(frame):
            self._answer(self._requests, frame)
            return True
        if self._ends_barrier(frame):
            return True
        if any(answers(frame, request) for request in self._ignored):
            self._probing = False
            self._confirm_later()
            return True
        if frame[0] != self._version:
            return False
        kind = frames.type_of(frame)
        if kind is Type.ERROR:
            request = messages.quoted_request(frame)
            if len(request) < frames.HEADER.size or frames.effect_of(request) is Effect.CHANGE:
                self.read()
        elif kind is Type.PORT_STATUS:
            self._report(frame, Part.FEATURES if self._version < Version.OF13 else Part.PORTS)
        elif kind is Type.FLOW_REMOVED or (
            kind is Type.EXPERIMENTER and frames.extension_of(frame) == frames.NXT_FLOW_REMOVED
        ):
            self._report(frame, Part.FLOWS)
        elif frames.bundle_step(frame) == frames.COMMIT_REPLY:
            self.read()  # for a scheduled bundle, which the reading after its commit came too early for
        return False

    def _report(self, frame: bytes, part: Part) -> None:
        if self.reading and self._requests and part in self._requests.replies:
            self._newer.append(frame)
        self._follow(frame)

    def _follow(self, report: bytes) -> None:
        """Applies a port-status or flow-removed message."""
        if self._attachment is None:
            return
        switch = self._attachment.switch
        try:
            if frames.type_of(report) is Type.PORT_STATUS:
                port = messages.port_status(report)
                self._force(PortChange(Port(switch, port.number), port.flags))
                return
            changes = self.decode(report)
        except (messages.BadMessage, Undecodable) as error:
            self.doubt(f"a report of a port or a removed rule can't be decoded: {error}")
            self._confirm_later()
            return
        since = self._network.clock() - IN_FLIGHT
        if any(each.last_change > since for each in self._network.attachments(switch)):
            # The rule may have been added again since it was removed, and only the switch can say.
            self._confirm_later()
            if messages.follows_a_delete(report):
                return  # most likely the controller's own delete, which the model has had
        if changes:
            self._force(*changes)

    def close(self, reason: str) -> None:
        """The rules stay, as they do in the switch, but nothing follows them any more."""
        attachment = self._attachment
        if attachment is None:
            return
        self._network.detach(attachment)
        self._out.note(f"{attachment.switch} disconnected: {reason}")
        if not self._network.attachments(attachment.switch):
            self._doubt = ""
            self.doubt("it is disconnected", quietly=True)
