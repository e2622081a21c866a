"""The controller: the app, and which packet each of its packet-outs is about."""

from collections.abc import Callable, Iterator
from hashlib import blake2b
from pathlib import Path
from typing import NamedTuple

from veriproxy.explore.world import events, frames, wire
from veriproxy.explore.world.app.runtime import Input
from veriproxy.explore.world.app.states import App, AppState, Outcome
from veriproxy.explore.world.host import addressee
from veriproxy.explore.world.layout import Layout
from veriproxy.explore.world.messages import Message
from veriproxy.explore.world.packets import CONTROLLER, Packet
from veriproxy.explore.world.scenario import Discover
from veriproxy.model.change import Command, FlowMod

_ADDING = (Command.ADD, Command.MODIFY, Command.MODIFY_STRICT)  # in OpenFlow 1.0, all three may


class Held(NamedTuple):
    """A packet that the app was given, and has not sent on."""

    switch: str
    buffer_id: int
    packet: Packet


class ControllerState(NamedTuple):
    app: AppState
    held: tuple[Held, ...] = ()
    matches: tuple[tuple[int, int], ...] = ()  # values and masks of the rules so far; kept only for discovery


class Turn(NamedTuple):
    state: ControllerState
    events: list[events.Event]
    messages: list[tuple[str, Message]]


class Controller:
    """The app never sees a packet's history, so its steps are remembered apart from that."""

    def __init__(self, path: Path, layout: Layout, memoise: bool) -> None:
        self._layout, self._memoise = layout, memoise
        self._discovers = any(isinstance(step, Discover) for step in layout.scenario.steps)
        self.app = App(path, layout)
        self.initial = ControllerState(self.app.initial)
        self.outcomes: dict[tuple[AppState, Input], Outcome] = {}

    def handle(self, state: ControllerState, switch: str, message: Message) -> Turn:
        held = list(state.held)
        if message.packet is not None:
            held.insert(0, Held(switch, int.from_bytes(message.data[8:12]), message.packet))
        given = "message", switch, message.data
        turn = self.run(state._replace(held=tuple(held)), given, lambda: f"{message} from {switch}")
        turn.events.insert(0, events.Handled(switch, message))
        return turn

    def run(self, state: ControllerState, given: Input, what: Callable[[], str]) -> Turn:
        outcome = self.outcomes.get((state.app, given)) if self._memoise else None
        if outcome is None:
            outcome = self.outcomes[state.app, given] = self.app.step(state.app, given, what)
        left, messages = list(state.held), []
        for switch, data in outcome.sent:
            kind, about, frame = wire.kind_of(data), None, b""
            if kind in ("packet_out", "flow_mod"):
                parts = wire.packet_out(data) if kind == "packet_out" else wire.flow_mod_parts(data)
                if parts.buffer_id != wire.NO_BUFFER:
                    about = next((one for one in state.held if one[:2] == (switch, parts.buffer_id)), None)
                elif isinstance(parts, wire.PacketOut) and len(parts.frame) >= 14:
                    frame = parts.frame
                    about = _source_of(
                        frame, sorted([*left, *state.held], key=lambda one: one.switch != switch)
                    )
            if about in left and about is not None:
                left.remove(about)
            packet = about.packet.with_frame(frame or about.packet.frame) if about else self._made(frame)
            messages.append((switch, Message(data, packet)))
        happened = [*(events.Commanded(*one) for one in messages), *outcome.events]
        matches = tuple(sorted({*state.matches, *matches_of(messages)})) if self._discovers else ()
        after = ControllerState(outcome.state, tuple(sorted(set(left), key=repr)), matches)
        return Turn(after, happened, messages)

    def _made(self, frame: bytes) -> Packet | None:
        if not frame:
            return None
        id_ = f"{CONTROLLER}.{blake2b(frame, digest_size=3).hexdigest()}"
        return Packet(id_, CONTROLLER, addressee(self._layout, frame, CONTROLLER), "packet", frame, frame)


def matches_of(messages: list[tuple[str, Message]]) -> Iterator[tuple[int, int]]:
    """Of the rules that these add, without the ingress port."""
    for switch, message in messages:
        for change in message.changes(switch) if message.kind == "flow_mod" else ():
            if isinstance(change, FlowMod) and change.command in _ADDING:
                match = change.rule.match.with_field("in_port", 0, 0)
                yield match.value, match.mask


def _source_of(frame: bytes, held: list[Held]) -> Held | None:
    """The packet that a frame is, or is a rewritten form of."""
    same = next((one for one in held if one.packet.frame == frame), None)
    if same is None and (mark := frames.fingerprint(frame)) is not None:
        return next((one for one in held if frames.fingerprint(one.packet.frame) == mark), None)
    return same
