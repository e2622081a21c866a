"""A switch that is a socket, with its controller's end of the channel."""

import socket
from dataclasses import dataclass

from tests.openflow.transcript import EDGE, HELLO, add, replies
from tests.proxy.harness import ERROR, OF13, Peer, barrier_type, message

_REQUESTS = (5, 18, barrier_type(OF13))  # features, multipart and barrier
_MARK = message(OF13, 200, 1)  # a type that nobody knows


def dial(port, context=None):
    plain = socket.create_connection(("127.0.0.1", port), timeout=60)
    return Peer(context.wrap_socket(plain) if context else plain)


@dataclass(frozen=True)
class Wired:
    """The switch has ports 1 to 3, and no rules whenever it is read."""

    switch: Peer
    upstream: Peer
    datapath_id: int

    @classmethod
    def connect(cls, switch, controller, datapath_id):
        """Returns once the proxy has read the switch. Raises ConnectionError if it hangs up."""
        wired = cls(switch, Peer(controller.accept_socket()), datapath_id)
        switch.send(HELLO)
        assert (switch.receive(), wired.upstream.receive()) == (controller.hello, HELLO)
        try:
            wired.send(add("192.0.2.0/24", EDGE))  # a change waits for the reading
        except OSError:
            wired.close()
            raise
        return wired

    def send(self, *frames):
        """The controller sends these. Returns how many were refused."""
        self.upstream.send(*frames, _MARK)
        while (frame := self.switch.receive()) != _MARK:
            if not frame:
                raise ConnectionError("the proxy hung up")
            if frame[1] in _REQUESTS:
                self.switch.send(*replies(frame, datapath_id=self.datapath_id))
        self.switch.send(_MARK)
        return [frame[1] for frame in iter(self._from_switch, _MARK)].count(ERROR)

    def close(self):
        self.switch.close()
        self.upstream.close()

    def _from_switch(self):
        if not (frame := self.upstream.receive()):
            raise ConnectionError("the proxy hung up")
        return frame
