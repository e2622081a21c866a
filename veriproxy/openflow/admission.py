"""Decides whether a new connection may speak for the switch that it claims to be."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

from veriproxy.openflow import frames, messages
from veriproxy.openflow.attachment import Attachment, Peer
from veriproxy.openflow.commands import Timer
from veriproxy.openflow.follower import PATIENCE
from veriproxy.openflow.frames import Type
from veriproxy.openflow.network import MOST_SWITCHES, Network
from veriproxy.openflow.switch import Switch

if TYPE_CHECKING:
    from veriproxy.openflow.mirror import Mirror

CHALLENGE = 2.0  # seconds that a switch's older connection gets to show that it is alive
_ECHO = b"veriproxy"


class Admission:
    """While `pending` is true, changes wait. While `withholding` is, the controller hears nothing but echoes.

    So a controller never learns the datapath id of a connection that is refused, and keeps the one it has.
    """

    def __init__(
        self, network: Network, mirror: Mirror, peer: Peer, controller: str | None, wake: Callable[[], None]
    ) -> None:
        self._network = network
        self._mirror = mirror
        self._peer = peer
        self._controller = controller
        self._wake = wake
        self._claim: tuple[Switch, Attachment] | None = None
        self._decided = False
        self.pending = True
        self.withholding = network.settings.admit is not None

    def start(self) -> None:
        self._mirror.requests.ask(Type.FEATURES_REQUEST, self.identify)
        self._mirror.start_timer(Timer.ADMISSION, PATIENCE)

    def identify(self, features: bytes) -> None:
        """Takes the answer to a features request, the proxy's or the controller's. The first counts."""
        if self._claim or self._decided:
            return
        try:
            if frames.type_of(features) is not Type.FEATURES_REPLY:
                raise messages.BadMessage("it refused a features request")
            datapath_id = messages.datapath_id(features)
        except messages.BadMessage:
            self.expire()
            return
        network, name = self._network, self._network.name_of(datapath_id)
        if network.settings.admit and (why := network.settings.admit(datapath_id, self._peer)):
            self._refuse(name, why)
        elif switch := network.switch(datapath_id):
            version, auxiliary = self._mirror.version, messages.is_auxiliary(features)
            self._claim = (
                switch,
                Attachment(name, version, self._controller, self._peer, auxiliary, self._wake),
            )
            self._consider(*self._claim)
        else:
            self._refuse(name, f"{MOST_SWITCHES:,} other switches have connected, which is the limit")

    def _consider(self, switch: Switch, attachment: Attachment) -> None:
        rival = switch.rival_of(attachment)
        if attachment.auxiliary:
            if any(switch.connections[main].peer.is_like(self._peer) for main in switch.mains):
                self._admit(switch, attachment)
            else:
                self._refuse(switch.name, "it is auxiliary, and the switch has no main connection from there")
        elif rival:
            # A switch that has restarted leaves a connection behind, which only a message shows to be dead.
            self.pending = self.withholding = True
            where = f"it is connected from {switch.connections[rival].peer}, and still answers there"
            rival.requests.ask(Type.ECHO_REQUEST, lambda _: self._refuse(switch.name, where), _ECHO)
            rival.heirs.append(self._reconsider)
            self._mirror.start_timer(Timer.ADMISSION, CHALLENGE)
        else:
            self._admit(switch, attachment)

    def _reconsider(self) -> None:
        if self._claim and not self._decided:
            self._consider(*self._claim)

    def expire(self) -> None:
        if self._decided:
            return
        if self._claim:
            switch, attachment = self._claim
            if rival := switch.rival_of(attachment):
                self._network.journal.warning(
                    "takeover",
                    f"a connection from {self._peer} takes over {switch.name}, whose connection from "
                    f"{switch.connections[rival].peer} has stopped answering",
                )
                rival.dismiss("another connection has taken over")
                rival.close(rival.dismissed)
        elif self._network.settings.admit:
            self._refuse("a switch", "it hasn't given its datapath id")
        elif self.pending:
            self._network.journal.note(
                "a switch hasn't given its datapath id, so its changes pass unverified"
            )
            self.pending = False

    def close(self) -> None:
        self._decided = True

    def _admit(self, switch: Switch, attachment: Attachment) -> None:
        self._decided, self.pending, self.withholding = True, False, False
        attachment.switch = switch.name
        self._mirror.join(switch, attachment)

    def _refuse(self, name: str, why: str) -> None:
        if not self._decided:
            self._decided = self.pending = self.withholding = True
            self._network.journal.warning(
                "refused", f"refused a connection from {self._peer} as {name}: {why}"
            )
            self._mirror.dismiss(why)
