"""Starts the os-ken controller of route_app.py as a process of its own, and tells it what to install."""

import json
import socket
import sys
from dataclasses import asdict, dataclass

from veriproxy.lab.errors import LabError
from veriproxy.lab.waiting import is_listening
from veriproxy.lab.workspace import Workspace

OpenFlowError = tuple[int, int]  # its type and code


@dataclass(frozen=True, slots=True)
class Route:
    """A rule that sends an IPv4 subnet out of a port."""

    subnet: str
    port: int
    priority: int = 10

    def __str__(self) -> str:
        return f"priority={self.priority},ip,nw_dst={self.subnet} actions=output:{self.port}"


class Controller:
    """Speaks OpenFlow 1.3 on a loopback port. An order returns the errors that precede its barrier reply."""

    def __init__(self, workspace: Workspace, port: int) -> None:
        self._port = port
        self._orders = workspace.path / "orders.sock"
        self._process = workspace.start(
            "controller",
            *(sys.executable, "-m", "veriproxy.lab.route_app", str(port), self._orders),
            env={"OSKEN_HUB_TYPE": "native"},
        )
        self._socket = socket.socket(socket.AF_UNIX)
        self._socket.settimeout(40)  # longer than the app waits for a switch

    def wait_until_ready(self) -> None:
        self._process.wait_for(lambda: is_listening(self._port), "the controller to listen")
        self._process.wait_for(
            lambda: self._socket.connect_ex(str(self._orders)) == 0, "the controller to take orders"
        )

    def wait_for_switch(self, datapath_id: int) -> None:
        """Returns once the switch has answered a barrier."""
        self._order(datapath_id, None)

    def add(self, datapath_id: int, route: Route) -> list[OpenFlowError]:
        return self._order(datapath_id, {**asdict(route), "delete": False})

    def delete(self, datapath_id: int, route: Route) -> list[OpenFlowError]:
        return self._order(datapath_id, {**asdict(route), "delete": True})

    def close(self) -> None:
        self._socket.close()

    def _order(self, datapath_id: int, route: dict[str, object] | None) -> list[OpenFlowError]:
        try:
            self._socket.sendall(json.dumps({"datapath_id": datapath_id, "route": route}).encode() + b"\n")
            with self._socket.makefile() as replies:
                return [(kind, code) for kind, code in json.loads(replies.readline())]
        except (OSError, ValueError) as error:
            raise LabError(f"the controller did not answer:\n{self._process.output()}") from error
