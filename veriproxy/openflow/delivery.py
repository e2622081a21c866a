"""Carries out the decision on a controller's message: it goes to the switch, or gets its error."""

from veriproxy.model.change import Change
from veriproxy.openflow import bundles, frames, messages
from veriproxy.openflow.commands import Outbox, Side
from veriproxy.openflow.frames import Type
from veriproxy.openflow.mirror import Mirror
from veriproxy.openflow.network import Network
from veriproxy.openflow.queue import Message, Role
from veriproxy.verify.verdict import Verdict


class Delivery:
    """`decided` has the messages that only wait for their report to be written."""

    def __init__(self, network: Network, mirror: Mirror, out: Outbox) -> None:
        self._network = network
        self._mirror = mirror
        self._out = out
        self.decided: list[tuple[Message, Verdict]] = []
        self.progress = 0.0  # when one was last sent or refused
        self._packet_types = frames.type_mask(mirror.version, Type.PACKET_OUT)

    def flush(self) -> None:
        decided, self.decided = self.decided, []
        for message, verdict in decided:
            if verdict.blocked:
                self._refuse(message, verdict.violations[0].change)
            else:
                self.send(message)
        self.progress = self._network.clock()

    def forward(self, data: bytes) -> None:
        """Sends whole frames."""
        self._out.send(Side.SWITCH, data)
        self._network.show_packets("packet_out", self._mirror.attachment, data, self._packet_types)

    def send(self, message: Message) -> None:
        mirror = self._mirror
        self.forward(message.frame)
        if message.records:
            mirror.changed(message.records)
        if message.cause:
            mirror.lose_track(message.cause, read=message.role is Role.METER_DELETE or bool(message.bundle))
        elif message.role is Role.UNJUDGED and mirror.switch:
            mirror.switch.follower.check_soon()  # in case the switch doesn't hold a slave to its role

    def refuse_for_room(self, message: Message) -> None:
        if message.bundle:
            self._discard(message.frame, bundles.TOO_MANY_MESSAGES)
        else:
            self._out.send(Side.CONTROLLER, messages.refusal(message.frame, full=True))

    def _refuse(self, message: Message, culprit: Change | None) -> None:
        if message.bundle is None:
            self._out.send(Side.CONTROLLER, messages.refusal(message.frame))
            return
        # As a switch does when one of a bundle's messages fails: an error for that, and one for the commit.
        parts = [part for part in message.bundle.parts.values() if part.records]
        record = self._network.verifier._network.pack([culprit]) if culprit else b""
        part = next((part for part in reversed(parts) if part.records == record), parts[-1])
        self._out.send(Side.CONTROLLER, messages.refusal(part.inner, wrapper=part.frame))
        self._discard(message.frame, bundles.MESSAGE_FAILED)

    def _discard(self, commit: bytes, code: int) -> None:
        requests = self._mirror.requests
        requests.send(bundles.discard(commit, next(requests.xids)), lambda _: None)
        self._out.send(Side.CONTROLLER, bundles.failure(commit, code))
