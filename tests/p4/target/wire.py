"""Joins a network's edge ports to real interfaces, such as one end of a veth pair. Needs root."""

import selectors
import socket
import struct
import threading
from contextlib import ExitStack, suppress

_ALL_PROTOCOLS, _SO_RCVBUFFORCE, _SOL_PACKET, _PACKET_AUXDATA, _VLAN_VALID = 3, 33, 263, 8, 0x10


class Wire:
    """A context manager. `interfaces` maps hosts or (switch, number) ports to interfaces' names."""

    def __init__(self, network, interfaces):
        self._network = network
        self._interfaces = {network.hosts.get(place, place): name for place, name in interfaces.items()}
        self._sockets = {}
        self.received = 0

    def __enter__(self):
        with ExitStack() as stack:
            selector = stack.enter_context(selectors.DefaultSelector())
            for port, name in self._interfaces.items():
                # With no protocol until it is bound, it hears nothing from other interfaces.
                raw = self._sockets[port] = stack.enter_context(
                    socket.socket(socket.AF_PACKET, socket.SOCK_RAW)
                )
                with suppress(PermissionError):
                    raw.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, 64 << 20)
                raw.setsockopt(_SOL_PACKET, _PACKET_AUXDATA, 1)
                raw.bind((name, _ALL_PROTOCOLS))
                selector.register(raw, selectors.EVENT_READ, port)
            stop, stopped = map(stack.enter_context, socket.socketpair())
            selector.register(stopped, selectors.EVENT_READ)
            thread = threading.Thread(target=self._run, args=(selector,), daemon=True)
            thread.start()
            stack.callback(thread.join)
            stack.callback(stop.send, b".")
            self._cleanup = stack.pop_all()
        return self

    def __exit__(self, *exception):
        self._cleanup.close()

    def _run(self, selector):
        while True:
            for key, _ in selector.select():
                if key.data is None:
                    return
                with suppress(BlockingIOError):
                    for _ in range(256):
                        frame, notes, _, address = key.fileobj.recvmsg(65536, 64, socket.MSG_DONTWAIT)
                        if address[2] != socket.PACKET_OUTGOING:
                            self._forward(key.data, _tagged(frame, notes[0][2]))

    def _forward(self, port, frame):
        for arrival in self._network.send(port, frame):
            if not arrival.looping and (raw := self._sockets.get(arrival[:2])):
                raw.send(arrival.frame)
        self.received += 1


def _tagged(frame, note):
    """Linux takes the outer VLAN tag off a frame that it receives, and reports it in a tpacket_auxdata."""
    status, tci, tpid = struct.unpack("I12xHH", note)
    return (
        frame[:12] + struct.pack("!HH", tpid or 0x8100, tci) + frame[12:] if status & _VLAN_VALID else frame
    )
