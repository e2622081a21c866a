"""What an os-ken app holds and calls, and the hook that puts each new connection under it."""

# os-ken has no types.
# mypy: allow-subclassing-any

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

from os_ken.base.app_manager import lookup_service_brick
from os_ken.controller import controller, ofp_event
from os_ken.lib import hub

from veriproxy.formats.config import load_config
from veriproxy.openflow.attachment import Peer
from veriproxy.osken.station import Station
from veriproxy.osken.tap import Tap
from veriproxy.report.events import Reporter
from veriproxy.verify.policy import Policy
from veriproxy.verify.verdict import Verdict
from veriproxy.verify.verifier import Verifier


class Guard:
    """The verification of one process's switches. `install` makes it. Any thread may use it."""

    def __init__(self, station: Station) -> None:
        self._station = station

    def send(self, *messages: Any) -> bool:
        """Sends os-ken messages, to one switch or to several, as one transaction: all go, or none does.

        Only the state after all of them is verified. A refusal is as for `send_msg`.
        """
        for message in messages:
            if message.xid is None:
                message.datapath.set_xid(message)
            message.serialize()
        return self._station.send([(message.datapath.tap, bytes(message.buf)) for message in messages])

    @contextmanager
    def verifier(self) -> Iterator[Verifier]:
        """The model, to ask questions of. No message is sent or received until the `with` ends."""
        with self._station.lock:
            yield self._station.network.verifier


def install(
    config: str | PathLike[str],
    policies: Sequence[Policy] | None = None,
    *,
    raises: bool = True,
    on_verdict: Callable[[Verdict], object] | None = None,
) -> Guard:
    """Verifies what this process sends to its switches. Call it once, in an app's `__init__`.

    Args:
        config: A veriproxy.yaml.
        policies: These take the place of its invariants.
        raises: A blocked change makes `send_msg` raise Refused. If False, `send_msg` returns False, and the
            app gets the OpenFlow error that the proxy would send.
        on_verdict: Called with each verdict that finds or resolves something, in order, on its own thread.
    """
    if getattr(hub, "HUB_TYPE", "native") != "native":
        raise RuntimeError("veriproxy needs os-ken to use threads: set OSKEN_HUB_TYPE=native")
    if isinstance(controller.datapath_connection_factory, _Connector):
        raise RuntimeError("veriproxy is already installed in this process, and covers all of its apps")
    if getattr(lookup_service_brick(ofp_event.NAME), "controller", None):
        raise RuntimeError(
            "os-ken has started, and would verify nothing: install veriproxy in an app's __init__"
        )
    loaded = load_config(Path(config))
    chosen = loaded.policies if policies is None else policies
    verifier = Verifier(loaded.topology, chosen, plugins=loaded.plugins)
    station = Station(loaded, verifier, Reporter(loaded.events, sys.stderr), raises, on_verdict)
    # An app hears of a connection only through its queue, when the handshake may be over.
    controller.datapath_connection_factory = _Connector(station)
    return Guard(station)


@dataclass(frozen=True, slots=True)
class _Connector:
    """Serves one connection, on the thread that os-ken has started for it."""

    station: Station

    def __call__(self, socket: Any, address: Any) -> None:
        with closing(_Datapath(socket, address, self.station)) as datapath:
            datapath.tap.start()
            datapath.serve()


class _Datapath(controller.Datapath):
    """os-ken's connection to a switch, with a Tap in place of its socket."""

    def __init__(self, socket: Any, address: Any, station: Station) -> None:
        self._station = station
        self.tap = Tap(socket, Peer(str(address[0]) if address else "a local socket"), super().send, station)
        super().__init__(self.tap, address)

    def send(self, buf: bytes, close_socket: bool = False) -> bool:
        """`send_msg` ends here, and so do bytes that an app has encoded itself."""
        return self._station.send([(self.tap, bytes(buf))], close_socket)
