"""What the proxy learns from one connection to a switch, and its own part in the talk there."""

from collections.abc import Callable

from veriproxy._native import Decoder, Undecodable
from veriproxy.model import records
from veriproxy.model.change import PortChange
from veriproxy.model.topology import Port
from veriproxy.openflow import frames, messages
from veriproxy.openflow.admission import Admission
from veriproxy.openflow.attachment import Attachment, ControllerRole, Peer
from veriproxy.openflow.bundles import Bundles
from veriproxy.openflow.commands import Outbox, Timer
from veriproxy.openflow.frames import Effect, Type, Version
from veriproxy.openflow.network import Network
from veriproxy.openflow.reading import Part
from veriproxy.openflow.requests import Replies, Requests
from veriproxy.openflow.roles import Roles
from veriproxy.openflow.switch import Switch

IN_FLIGHT = 2.0  # seconds for which a change may cross a message from the switch

_REPORTS = (Type.ERROR, Type.EXPERIMENTER, Type.FLOW_REMOVED, Type.PORT_STATUS, Type.BUNDLE_CONTROL)
_ROLES = (Type.ROLE_REPLY, Type.ROLE_STATUS)
_REPLIES = (Type.FEATURES_REPLY, Type.MULTIPART_REPLY, Type.BARRIER_REPLY, Type.ECHO_REPLY)


class Mirror:
    """While `waiting` is true, no change may be judged or sent. Once `dismissed`, the owner hangs up."""

    def __init__(
        self, network: Network, version: Version, out: Outbox, peer: Peer, controller: str | None
    ) -> None:
        self._network = network
        self.out = out
        self.version = version
        self.switch: Switch | None = None  # None until the connection has been admitted
        self.attachment: Attachment | None = None
        self.decoder = Decoder(0)  # its records are of use once the switch has an id
        self.decoder.most_rules = network.settings.limits.rules
        self.requests = Requests(version, out, self._heard, self._surprised)
        self.admission = Admission(network, self, peer, controller, out.wake)
        self.roles = Roles()
        self.bundles = Bundles(self.decode)
        self.heirs: list[Callable[[], None]] = []  # called when it ends
        self.dismissed = ""
        self.overdue = False  # its reading is taking too long
        self._barrier = False  # one of the proxy's own is in flight
        self._report_types = frames.type_mask(version, *_REPORTS, *_ROLES)
        self._all_types = frames.type_mask(version, *_REPORTS, *_ROLES, *_REPLIES)

    @property
    def waiting(self) -> bool:
        return self.switch.follower.paused if self.switch else self.admission.pending

    @property
    def stop_types(self) -> int:
        """The types of message from the switch that `receive` has to see."""
        return self._all_types if self.requests.expecting or not self.switch else self._report_types

    def start_timer(self, timer: Timer, seconds: float) -> None:
        self.out.start_timer(timer, seconds)

    def expire(self, timer: Timer) -> None:
        if timer is Timer.PROBE:
            self.requests.probe()
        elif timer is Timer.ADMISSION:
            self.admission.expire()
        elif timer is Timer.FOLLOW and self.switch:
            self.switch.follower.expire()

    # Its beginning and end

    def join(self, switch: Switch, attachment: Attachment) -> None:
        self.switch, self.attachment = switch, attachment
        switch.attach(self, attachment)
        self.out.wake()

    def dismiss(self, reason: str) -> None:
        self.dismissed = self.dismissed or reason
        self.out.wake()

    def close(self, reason: str) -> None:
        self.admission.close()
        if self.switch and self in self.switch.connections:
            self.switch.detach(self, reason)
        heirs, self.heirs = self.heirs, []
        for heir in heirs:
            heir()

    # What the controller sends

    def share_xid(self, xid: int) -> bool:
        """Reserves the xid of a features or multipart request. False: the proxy has it, so wait.

        Barriers need none of this. Two replies with one xid are the same bytes, and the proxy keeps the
        first, so the controller's is never early.
        """
        if self.requests.uses(xid) and not self.overdue and (self.switch or self.admission.pending):
            return False
        self.requests.avoid(xid)
        return True

    def decode(self, frame: bytes) -> bytes:
        """A message's records. Raises Undecodable."""
        packed = self.decoder.decode(frame)
        if packed and (self.switch is None or self.switch.id is None):
            raise Undecodable("it came before the switch was known")
        return packed or b""

    def changed(self, packed: bytes) -> None:
        """Notes that changes are on their way to the switch."""
        if self.switch and self.attachment:
            self._network.changed(self.attachment)
            self.switch.changed(self, self.attachment, packed)

    def lose_track(self, cause: str, *, read: bool) -> None:
        """The model can't follow what has been sent. With `read`, later changes wait until it can again."""
        if self.switch:
            self._network.changed(self.attachment)
            self.switch.follower.lose_track(cause, quietly=read)
            if read:
                self.switch.follower.read()

    # Barriers, for readings on the switch's other connections and for changes that are held on any

    def send_barrier(self) -> None:
        """Sends one if it is wanted. One is in flight at a time, and a reading stands in for one."""
        own = self.attachment
        if not own or own.wanted <= own.confirmed or self._barrier:
            return
        if not self.waiting or (own.wanted > own.flushed and not self.listing):
            self._barrier, revision = True, own.sent
            self.requests.ask(Type.BARRIER_REQUEST, lambda reply: self._end_barrier(reply, revision))

    def _end_barrier(self, reply: bytes, revision: int) -> None:
        assert self.switch and self.attachment
        self._barrier = False
        self.attachment.flushed = max(self.attachment.flushed, revision)
        if frames.type_of(reply) is Type.ERROR:
            self.attachment.wanted = 0
        elif not self.waiting:  # else the switch may have rejected a change, and the reading will tell
            self.attachment.confirmed = max(self.attachment.confirmed, revision)
            self._network.wake_watchers()
        self.switch.follower.review()

    # Readings

    @property
    def listing(self) -> bool:
        return self.requests.reading is not None

    def list_tables(self) -> None:
        self.requests.read()

    def has_listed(self, part: Part) -> bool:
        return self.requests.reading is not None and part in self.requests.reading.replies

    def _heard(self, replies: Replies | None) -> None:
        assert self.switch
        self.switch.follower.progress()
        if replies is not None:
            self.overdue = False
            self.switch.follower.listed(self, self._network.sift(self.switch, replies))

    def _surprised(self) -> None:
        if self.switch:
            self.switch.follower.check_soon()

    # What the switch sends

    def receive(self, frame: bytes) -> bool:
        """Learns from a message. True if it answers the proxy, and is not for the controller."""
        if self.requests.expecting and self.requests.receive(frame):
            return True
        kind = frames.type_of(frame)
        if frame[0] != self.version:
            return False
        if kind is Type.FEATURES_REPLY:
            self.admission.identify(frame)
        elif kind is Type.ERROR:
            self._take_error(frame)
        elif (
            kind is Type.PORT_STATUS
            or kind is Type.FLOW_REMOVED
            or (kind is Type.EXPERIMENTER and frames.extension_of(frame) == frames.NXT_FLOW_REMOVED)
        ):
            self._take_report(frame)
        elif (role := self.roles.received(frame)) and self.switch and self.attachment:
            self.attachment.role = role
            if role is ControllerRole.MASTER:
                self.switch.promote(self.attachment)
        elif (
            self.switch and self.version >= Version.OF15 and frames.bundle_step(frame) == frames.COMMIT_REPLY
        ):
            self.switch.follower.check_soon()  # it may have been scheduled, and a reading have come between
        return False

    def _take_error(self, error: bytes) -> None:
        """Only a reading undoes a rejected change exactly, whatever followed it and whatever its xid was."""
        request = messages.quoted_request(error)
        quoted = len(request) >= frames.HEADER.size
        if quoted:
            self.roles.failed(request)
            self.bundles.failed(error)
        if not self.switch or not self.attachment:
            return
        if self.roles.rejected and self.attachment.sent <= self.attachment.confirmed:
            return
        if not quoted or frames.effect_of(request) in (Effect.CHANGE, Effect.COMMIT):
            self.switch.follower.doubt_changes()
            self.switch.follower.read()

    def _take_report(self, report: bytes) -> None:
        switch = self.switch
        if switch is None or switch.id is None:  # its first reading is still to come
            return
        try:
            if frames.type_of(report) is Type.PORT_STATUS:
                port, switch_id = messages.port_status(report), switch.id
                packed = records.pack(
                    PortChange(Port(switch.name, port.number), port.flags), lambda _: switch_id
                )
                switch.follower.reported(
                    self, Part.FEATURES if self.version < Version.OF13 else Part.PORTS, packed
                )
                switch.report(packed)
                return
            packed = self.decode(report)
        except (messages.BadMessage, Undecodable) as error:
            switch.follower.lose_track(f"a report of a port or a removed rule can't be decoded: {error}")
            return
        since = self._network.clock() - IN_FLIGHT
        if any(each.last_change > since for each in switch.attachments):
            # The rule may have been added again since it was removed, and only the switch can say.
            switch.follower.check_soon()
            if messages.follows_a_delete(report):
                return  # most likely the controller's own delete, which the model has had
        if packed:
            switch.follower.reported(self, Part.FLOWS, packed)
            switch.report(packed)
