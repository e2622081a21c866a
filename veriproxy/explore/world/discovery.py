"""How concolic execution offers packets and statistics, and what it may ask of the app in return."""

import gc
from collections.abc import Callable, Iterable
from contextlib import suppress
from logging import Logger
from types import FrameType, FunctionType, ModuleType
from typing import Any, Protocol, TypeVar

from veriproxy.explore.world import wire
from veriproxy.explore.world.app.constants import Hidden
from veriproxy.explore.world.app.runtime import Input
from veriproxy.explore.world.app.states import App, AppState, Trial
from veriproxy.explore.world.controller import matches_of
from veriproxy.explore.world.layout import Layout
from veriproxy.explore.world.messages import Message
from veriproxy.model.match import Match
from veriproxy.model.topology import Host, Port

_Kind = TypeVar("_Kind")
_NOT_STATE = (type, ModuleType, FrameType, Logger, Hidden)


class Probe:
    """The app in one state, to try messages on."""

    def __init__(self, app: App, state: AppState, layout: Layout, matches: Iterable[tuple[int, int]]) -> None:
        self.matches = [Match(*pair) for pair in matches]  # of the rules that the app has sent so far
        self._app, self._state = app, state
        self.topology, self.scenario, self.key = layout.topology, layout.scenario, state.digest
        self.version, self.files = app.runtime.version, app.runtime.modules.files

    def packet_in(self, port: Port, frame: bytes) -> bytes:
        """The message for a table miss, with the whole frame and no buffer."""
        return wire.packet_in(self.version, port.number, frame, wire.Punt(cookie=0))

    def run(
        self, switch: str, message: bytes, edit: Callable[[Any], None] | None = None, then: Input = ()
    ) -> Trial:
        """Runs the handlers on a message, and keeps nothing. `edit` may first change its object.

        `then` is an input to follow it: ("message", switch, bytes), or ("timers",) for all that are set.
        """
        given = ("message", switch, message, edit)
        return self._app.rehearse(self._state, ("both", given, then) if then else given)

    def matches_in(self, sent: Iterable[tuple[str, Any]]) -> list[Match]:
        """Of the rules among a trial's messages, which are bytes or os-ken's objects."""
        messages = []
        for switch, one in sent:
            if type(one) is bytes:
                messages.append((switch, Message(one)))
            elif type(one).__name__.endswith("FlowMod"):
                with suppress(Exception):  # the search proper reports one that can't be sent
                    one.serialize()
                    messages.append((switch, Message(bytes(one.buf))))
        return [Match(*pair) for pair in matches_of(messages)]

    def stored(self, kind: type[_Kind]) -> list[_Kind]:
        """The objects of this class that the last run left in the app's state."""
        cells = [cell for one in self._state.snapshot.records for cell in (*one.cells, *one.hashed)]
        targets = [cell[1] for cell in cells]
        seen = set(map(id, [*targets, *gc.get_referents(*(cell[2] for cell in cells))]))
        found, waiting = [], gc.get_referents(*targets)
        while waiting:
            if id(one := waiting.pop()) not in seen:
                seen.add(id(one))
                if issubclass(type(one), kind):
                    found.append(one)
                elif type(one) is FunctionType:
                    waiting += [one.__closure__, one.__defaults__]
                elif not issubclass(type(one), _NOT_STATE):
                    waiting += gc.get_referents(one)
        return found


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
