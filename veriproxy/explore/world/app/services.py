"""os-ken's own datapath and handshake, with their sockets taken out."""

from collections.abc import Callable
from typing import Any, Protocol

from os_ken.base import app_manager
from os_ken.controller import controller, handler, ofp_event, ofp_handler
from os_ken.ofproto import ofproto_protocol, ofproto_v1_0

from veriproxy.explore.world.app.constants import Hidden


class Outlet(Protocol):
    """Where a datapath's messages go."""

    def post(self, switch: str, message: Any) -> None: ...
    def doubt(self, cause: str) -> None: ...
    @property
    def reads_xids(self) -> bool: ...
    @property
    def rehearsing(self) -> bool: ...


class Datapath(controller.Datapath):  # type: ignore[misc]
    def __init__(self, switch: str, number: int, outlet: Outlet) -> None:
        ofproto_protocol.ProtocolDesc.__init__(self)
        self._switch, self._outlet = switch, Hidden(outlet)
        self.address = "127.0.0.1", 40000 + number
        self.socket = self.id = self.state = None
        self.is_active, self.xid, self.unreplied_echo_requests = True, 0, ()
        self.flow_format = ofproto_v1_0.NXFF_OPENFLOW10
        self.ofp_brick = app_manager.lookup_service_brick(ofp_event.NAME)
        self.set_state(handler.HANDSHAKE_DISPATCHER)

    def __hash__(self) -> int:
        return self.address[1]

    def __repr__(self) -> str:
        return f"<Datapath {self._switch}>"

    def set_xid(self, msg: Any) -> int:
        """A count would tell equal states apart, so it is kept only for an app that looks at xids."""
        self.xid += self._outlet.value.reads_xids
        msg.set_xid(self.xid)
        return int(self.xid)

    def send_msg(self, msg: Any, close_socket: bool = False) -> bool:
        if not self._outlet.value.rehearsing:
            return bool(super().send_msg(msg, close_socket))
        if msg.xid is None:
            self.set_xid(msg)
        self._outlet.value.post(self._switch, msg)
        return True

    def send(self, buf: Any, close_socket: bool = False) -> bool:
        data = bytes(buf)
        while data:
            size = max(int.from_bytes(data[2:4]), 8)
            self._outlet.value.post(self._switch, data[:size])
            data = data[size:]
        if close_socket:
            self.close()
        return True

    def _close_write(self) -> None:
        self._outlet.value.doubt(
            f"the app closes its connection to {self._switch}, and switches don't reconnect"
        )

    def acknowledge_echo_reply(self, xid: int) -> None:
        pass

    def deliver(self, message: Any, timestamp: float, guarded: Callable[[Any, Any], None]) -> None:
        """What the receiving loop does with each message."""
        event = ofp_event.ofp_msg_to_ev(message)
        event.timestamp = timestamp
        self.ofp_brick.send_event_to_observers(event, self.state)
        for one in list(self.ofp_brick.get_handlers(event, self.state)):
            guarded(one, event)


class Handshake(ofp_handler.OFPHandler):  # type: ignore[misc]
    def start(self) -> None:
        """It listens for no switches."""
