"""Transitions, their effects, and the slots of a state that those touch."""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple

from veriproxy.explore.world.events import Event
from veriproxy.explore.world.layout import NETWORK, Layout
from veriproxy.explore.world.packets import CONTROLLER, Packet
from veriproxy.model.topology import Port

State = tuple[int, ...]


class Kind(StrEnum):
    SEND = "send"  # a host takes a step of the scenario
    INJECT = "inject"  # a host sends a discovered packet
    RECEIVE = "receive"
    PACKET = "packet"  # a switch takes a packet
    MESSAGE = "message"  # a switch takes a message
    HANDLE = "handle"  # the controller takes a message
    TIMER = "timer"
    CALL = "call"
    EXPIRE = "expire"
    MOVE = "move"
    LINK = "link"
    FAULT = "fault"
    WAIT = "wait"


@dataclass(frozen=True, slots=True, eq=False)
class Transition:
    """Something that may happen next. Its name is the same in every state and every process."""

    name: str
    kind: Kind
    actor: str
    switch: str | None = None
    queue: int | None = None  # the slot that it pops

    def __str__(self) -> str:
        return self.name


@dataclass(frozen=True, slots=True, eq=False)
class Effect:
    """What a transition does in one local situation.

    In the masks, bit i is slot i: a component, or a queue's head. A queue's tail has bit len(state) + i.
    """

    transition: Transition
    events: tuple[Event, ...]
    packet: Packet | None  # the one that it is about
    reads: int
    writes: int
    sets: tuple[tuple[int, int], ...]  # slots and their new values
    pushes: tuple[tuple[int, int], ...]  # queues' slots and the items appended


class Step(NamedTuple):
    transition: Transition
    state: State
    effect: Effect


def independent(a: Effect, b: Effect) -> bool:
    """Whether two effects commute."""
    return not (a.writes & (b.reads | b.writes) or b.writes & a.reads)


class Slots:
    """Where each component and each queue lies in a state. The components come first."""

    def __init__(self, layout: Layout) -> None:
        switches = layout.topology.switches
        names = [CONTROLLER, NETWORK, *switches, *layout.hosts]
        self.of = {name: slot for slot, name in enumerate(names)}
        self.phase = len(names)
        self.first_queue = self.size = self.phase + 1
        self.upward = {name: self._add() for name in switches}
        self.downward = {name: self._add() for name in switches}
        places: list[Port | str] = [*sorted(layout.ports), *layout.hosts]
        self.inbox = {place: self._add() for place in places}
        self.everything = (1 << 2 * self.size) - 1

    def tails(self, slots: Iterable[int]) -> int:
        return mask(slots) << self.size

    def _add(self) -> int:
        self.size += 1
        return self.size - 1


def mask(slots: Iterable[int]) -> int:
    return sum({1 << slot for slot in slots})
