"""How concolic execution offers packets and statistics, and what it may ask of the app in return."""

from collections.abc import Callable, Iterable
from typing import Any, Protocol

from veriproxy.explore.world import wire
from veriproxy.explore.world.app.states import App, AppState, Trial
from veriproxy.explore.world.layout import Layout
from veriproxy.model.topology import Host, Port


class Probe:
    """The app in one state, to try messages on."""

    def __init__(self, app: App, state: AppState, layout: Layout) -> None:
        self._app, self._state = app, state
        self.topology, self.scenario, self.key = layout.topology, layout.scenario, state.digest
        self.version, self.files = app.runtime.version, app.runtime.modules.files

    def packet_in(self, port: Port, frame: bytes) -> bytes:
        """The message for a table miss, with the whole frame and no buffer."""
        return wire.packet_in(self.version, port.number, frame, wire.Punt(cookie=0))

    def run(self, switch: str, message: bytes, edit: Callable[[Any], None] | None = None) -> Trial:
        """Runs the handlers on a message, and keeps nothing. `edit` may first change its object."""
        return self._app.rehearse(self._state, ("message", switch, message, edit))


class Found(Protocol):
    @property
    def inputs(self) -> Iterable[bytes]: ...
    @property
    def gaps(self) -> Iterable[str]:
        """Why some branches may have been missed."""


class Discovery(Protocol):
    """Its answers must depend on nothing but its arguments."""

    def packets(self, probe: Probe, host: Host) -> Found:
        """Frames for a host to send from where it is now."""

    def statistics(self, probe: Probe, switch: str, reply: bytes) -> Found:
        """Replies for the controller to take in place of the switch's own."""
