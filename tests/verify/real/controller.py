"""A controller that lends its switch connections to ovs-ofctl, so that Open vSwitch encodes every message."""

import select
import socket
import struct
import subprocess
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Self

from veriproxy.lab.ovs import find_program

HELLO, ECHO_REQUEST, ECHO_REPLY, FEATURES_REQUEST, FEATURES_REPLY = 0, 2, 3, 5, 6
TIMEOUT = 60


def _receive(peer: socket.socket) -> bytes:
    """One message, or nothing if the peer has closed."""
    message = b""
    while len(message) < (size := int.from_bytes(message[2:4]) if len(message) >= 8 else 8):
        if not (more := peer.recv(size - len(message))):
            return b""
        message += more
    return message


class Controller:
    """Speaks OpenFlow 1.`minor` on a loopback port."""

    def __init__(self, minor: int, folder: Path) -> None:
        self._minor, self._folder = minor, folder
        self._switches: dict[int, socket.socket] = {}
        self._listener = socket.create_server(("127.0.0.1", 0))
        self._tools = socket.create_server(str(folder / "tools.sock"), family=socket.AF_UNIX)
        self._listener.settimeout(TIMEOUT)
        self.port = self._listener.getsockname()[1]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        for each in (self._listener, self._tools, *self._switches.values()):
            each.close()

    def _message(self, kind: int) -> bytes:
        return struct.pack("!BBHI", self._minor + 1, kind, 8, 0)

    def accept(self) -> None:
        """Waits for one more switch. A switch that gives up in the handshake comes again."""
        reply = b""
        while not reply:
            switch, _ = self._listener.accept()
            switch.settimeout(TIMEOUT)
            switch.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            with suppress(ConnectionError):
                switch.sendall(self._message(HELLO) + self._message(FEATURES_REQUEST))
                reply = next((m for m in iter(partial(_receive, switch), b"") if m[1] == FEATURES_REPLY), b"")
            if not reply:
                switch.close()
        self._switches[int.from_bytes(reply[8:16])] = switch

    def answer_echoes(self) -> None:
        """Call it every few seconds, or a switch gives its controller up."""
        while ready := select.select(list(self._switches.values()), [], [], 0)[0]:
            self._from_switch(ready[0])

    def _from_switch(self, switch: socket.socket) -> bytes:
        """The next message, or nothing if that is an echo, or has no xid and so answers no request."""
        message = _receive(switch)
        assert message, "the switch's connection closed"
        if message[1] == ECHO_REQUEST:
            switch.sendall(message[:1] + bytes([ECHO_REPLY]) + message[2:])
        return message if message[1] != ECHO_REQUEST and any(message[4:8]) else b""

    def ofctl(self, datapath_id: int, command: str, *arguments: str) -> str:
        """Runs an ovs-ofctl command over a switch's connection. Returns its complaint, if it fails."""
        options = ("-vsyslog:off", "--no-names", f"-OOpenFlow1{self._minor}")
        target = f"unix:{self._tools.getsockname()}"
        with subprocess.Popen(
            [find_program("ovs-ofctl"), *options, *command.split(), target, *arguments],
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        ) as tool:
            try:
                self._relay(self._switches[datapath_id], tool)
            except BaseException:
                tool.kill()
                raise
            output = tool.communicate()[0]
        return output if tool.returncode else ""

    def _relay(self, switch: socket.socket, tool: subprocess.Popen[str]) -> None:
        """Passes messages until the tool ends or complains. It may open several connections."""
        clients: list[socket.socket] = []
        while True:
            ready = select.select([*clients, switch, self._tools, tool.stdout], [], [], TIMEOUT)[0]
            assert ready, "ovs-ofctl got no answer"
            if ready[0] is tool.stdout:
                break
            if ready[0] is self._tools:
                clients.append(self._tools.accept()[0])
                clients[-1].sendall(self._message(HELLO))
            elif ready[0] is switch:
                if (message := self._from_switch(switch)) and clients:
                    clients[-1].sendall(message)
            elif not (message := _receive(ready[0])):
                clients.pop(clients.index(ready[0])).close()
            elif message[1] != HELLO:
                switch.sendall(message)
        for client in clients:
            client.close()
