"""The effects that one component can have in a local situation. All arguments are numbers of the store."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from veriproxy.errors import InputError
from veriproxy.explore.world import events, switch, wire
from veriproxy.explore.world.commands import obey
from veriproxy.explore.world.controller import Controller
from veriproxy.explore.world.controller import Turn as ControllerTurn
from veriproxy.explore.world.discovery import Discovery, Found, Probe
from veriproxy.explore.world.host import Machine
from veriproxy.explore.world.host import Turn as HostTurn
from veriproxy.explore.world.layout import NETWORK, Layout
from veriproxy.explore.world.messages import Message
from veriproxy.explore.world.packets import CONTROLLER, Packet
from veriproxy.explore.world.scenario import Discover, Expiry, Move
from veriproxy.explore.world.statistics import COUNTED
from veriproxy.explore.world.steps import Effect, Kind, Slots, Transition, mask
from veriproxy.explore.world.store import Store
from veriproxy.explore.world.switch import Counters, Device
from veriproxy.model.topology import Port, ReservedPort

Pushes = list[tuple[int, Any]]

_FLOW_WORDS = re.compile(r"flow_?stats|aggregate_?(flow|stats)|flow_?removed", re.IGNORECASE)
_PORT_WORDS = re.compile(r"port_?stats", re.IGNORECASE)


class Moves:
    def __init__(self, path: Path, layout: Layout, memoise: bool) -> None:
        self.layout, self.slots, self.store = layout, Slots(layout), Store()
        self.controller = Controller(path, layout, memoise)
        self.discovery: Discovery | None = None
        self.gaps: set[str] = set()
        self.bounded: set[str] = set()  # the timers that the scenario's bound has stopped
        self.draws = False
        scenario, runtime = layout.scenario, self.controller.app.runtime
        large = [port for port in layout.ports if wire.OF10_PORTS <= port.number < ReservedPort.LOCAL]
        if large and runtime.version == wire.OF10:
            raise InputError(f"the app speaks OpenFlow 1.0, which has no port number as high as {large[0]}")
        words = " ".join(word for some in runtime.modules.words for word in some)
        used = [bool(pattern.search(words)) for pattern in (_FLOW_WORDS, _PORT_WORDS)]
        counters = Counters(*(one if scenario.counters is None else scenario.counters for one in used))
        self.devices = {
            name: Device(layout, name, runtime.version, counters) for name in layout.topology.switches
        }
        self.machines = {name: Machine(layout, name) for name in layout.hosts}
        self._transitions: dict[str, Transition] = {}
        # Where a transition is enabled by several slots, whatever writes one of them reads the others.
        self.discovering = sorted({step.host for step in scenario.steps if isinstance(step, Discover)})
        self._guards = {self.slots.of[name]: 1 << self.slots.of[CONTROLLER] for name in self.discovering}
        self._guards[self.slots.of[CONTROLLER]] = mask(self.slots.of[name] for name in self.discovering)
        self._faults = (1 << self.slots.of[NETWORK]) * bool(
            scenario.lose or scenario.duplicate or scenario.reorder
        )

    def transition(
        self, name: str, kind: Kind, actor: str, switch: str | None = None, queue: int | None = None
    ) -> Transition:
        if name not in self._transitions:
            self._transitions[name] = Transition(name, kind, actor, switch, queue)
        return self._transitions[name]

    def effect(
        self,
        transition: Transition,
        happened: Iterable[events.Event],
        packet: Packet | None,
        changes: Mapping[int, tuple[int, Any]],
        pushes: Pushes,
        guard: int = 0,
    ) -> Effect:
        """`changes` has the old number and the new value of each slot that it looks at."""
        number, slots = self.store.number, self.slots
        sets = [(slot, new) for slot, (old, value) in changes.items() if (new := number(value)) != old]
        reads = guard | mask(changes) | slots.tails(slot for slot in changes if slot >= slots.first_queue)
        writes = mask(slot for slot, _ in sets) | slots.tails(slot for slot, _ in pushes)
        writes |= slots.tails(slot for slot, _ in sets if slot >= slots.first_queue)
        for slot in changes:
            reads |= self._guards.get(slot, 0)
        if transition.queue is not None:
            writes |= 1 << transition.queue
            reads |= self._faults * (transition.kind is Kind.PACKET)
        items = tuple((slot, number(item)) for slot, item in pushes)
        return Effect(transition, tuple(happened), packet, reads, writes, tuple(sets), items)

    def handle(self, name: str, old: int, item: int) -> list[Effect]:
        state, message = self.store.values[old], self.store.values[item]
        others: Iterable[bytes] = ()
        if self.discovery and self.is_discoverable(message):
            others = self._inputs(self.discovery.statistics(self._probe(old), name, message.data))
        first = self.transition(
            f"{CONTROLLER} {name}", Kind.HANDLE, CONTROLLER, name, self.slots.upward[name]
        )
        effects = [
            self.of_controller(first, old, self.controller.handle(state, name, message), message.packet)
        ]
        return effects + [self.handle_instead(name, old, data) for data in others if data != message.data]

    def is_discoverable(self, message: Message) -> bool:
        counted = message.kind == "stats_reply" and wire.statistics_kind(message.data) in COUNTED
        return counted and self.layout.scenario.statistics == "discovered"

    def handle_instead(self, name: str, old: int, data: bytes) -> Effect:
        text = f"{CONTROLLER} {name} {data.hex()}"
        transition = self.transition(text, Kind.HANDLE, CONTROLLER, name, self.slots.upward[name])
        return self.of_controller(
            transition, old, self.controller.handle(self.store.values[old], name, Message(data))
        )

    def timers(self, old: int) -> list[Effect]:
        effects, seen = [], Counter[str]()
        for timer in self.store.values[old].app.timers:
            seen[timer.name] += 1
            if not timer.allowed:
                self.bounded.add(timer.name)
            elif timer.first:
                effects.append(self.fire(old, timer.name, timer.place, seen[timer.name] - 1))
        return effects

    def fire(self, old: int, name: str, place: int, index: int = 0) -> Effect:
        turn = self.controller.run(self.store.values[old], ("timer", place), lambda: f"its timer {name}")
        turn.events.insert(0, events.TimerFired(name))
        return self.of_controller(
            self.transition(_nth(f"timer {name}", index), Kind.TIMER, CONTROLLER), old, turn
        )

    def of_controller(
        self,
        transition: Transition,
        old: int,
        turn: ControllerTurn,
        packet: Packet | None = None,
        also: Mapping[int, tuple[int, Any]] | None = None,
    ) -> Effect:
        self.draws |= turn.state.app.draws
        pushes: Pushes = [(self.slots.downward[name], message) for name, message in turn.messages]
        changes = {self.slots.of[CONTROLLER]: (old, turn.state), **(also or {})}
        return self.effect(transition, turn.events, packet, changes, pushes)

    def turn_of(self, name: str, number: int) -> switch.Turn:
        return switch.Turn(self.devices[name], self.store.values[number])

    def obey(self, name: str, old: int, item: int) -> list[Effect]:
        message = self.store.values[item]
        turns = obey(self.turn_of(name, old), message)
        return self._of_switch(
            f"{name} message", Kind.MESSAGE, self.slots.downward[name], old, turns, message.packet
        )

    def forward(self, port: Port, old: int, item: int) -> list[Effect]:
        packet, text = self.store.values[item], f"{port.switch} packet {port.number}"
        turns = self.turn_of(port.switch, old).receive(port.number, packet)
        return self._of_switch(text, Kind.PACKET, self.slots.inbox[port], old, turns, packet)

    def expire(self, name: str, old: int) -> list[Effect]:
        effects, scenario = [], self.layout.scenario
        guard = self.slots.everything * (scenario.expiry is Expiry.QUIET)
        for entry, reason in self.turn_of(name, old).expirable(scenario.idle_expiry):
            turn = self.turn_of(name, old)
            turn.remove(entry, reason)
            text = f"{name} expire {reason} table={entry.rule.table},{entry.rule.selector}"
            transition = self.transition(text, Kind.EXPIRE, name, name)
            changes = {self.slots.of[name]: (old, turn.state)}
            effects.append(self.effect(transition, turn.events, None, changes, self.output_of(turn), guard))
        return effects

    def output_of(self, turn: switch.Turn) -> Pushes:
        pushes: Pushes = [(self.slots.inbox[target], packet) for target, packet in turn.packets]
        return pushes + [(self.slots.upward[turn.device.name], message) for message in turn.messages]

    def receive(self, name: str, old: int, item: int) -> list[Effect]:
        packet = self.store.values[item]
        transition = self.transition(f"{name} receive", Kind.RECEIVE, name, queue=self.slots.inbox[name])
        return [
            self._of_host(
                transition, old, self.machines[name].receive(self.store.values[old], packet), packet
            )
        ]

    def send(self, name: str, old: int, phase: int) -> list[Effect]:
        machine, state, effects = self.machines[name], self.store.values[old], []
        for number, again in machine.ready(state, self.store.values[phase]):
            if not isinstance(machine.steps[number], Discover | Move):
                transition = self.transition(f"{name} step {number + 1}" + " again" * again, Kind.SEND, name)
                effects.append(self._of_host(transition, old, machine.act(state, number, again)))
        return effects

    def inject(
        self, name: str, old: int, phase: int, controller: int, given: Sequence[bytes] | None = None
    ) -> list[Effect]:
        """Of the frames that are `given`, or else discovered."""
        machine, state = self.machines[name], self.store.values[old]
        ready = machine.ready(state, self.store.values[phase])
        numbers = [number for number, _ in ready if isinstance(machine.steps[number], Discover)]
        if numbers and given is None and self.discovery:
            host = replace(self.layout.hosts[name], at=state.at)
            given = self._inputs(self.discovery.packets(self._probe(controller), host))
        return [
            self._of_host(
                self.transition(f"{name} inject {frame.hex()}", Kind.INJECT, name),
                old,
                machine.act(state, number, frame=frame),
            )
            for number in numbers[:1]
            for frame in given or ()
        ]

    def _probe(self, controller: int) -> Probe:
        state = self.store.values[controller]
        return Probe(self.controller.app, state.app, self.layout, state.matches)

    def _inputs(self, found: Found) -> list[bytes]:
        self.gaps.update(found.gaps)
        return list(dict.fromkeys(found.inputs))

    def _of_switch(
        self, text: str, kind: Kind, queue: int, old: int, turns: list[switch.Turn], packet: Packet | None
    ) -> list[Effect]:
        effects = []
        for index, turn in enumerate(turns):
            name = turn.device.name
            transition = self.transition(_nth(text, index), kind, name, name, queue)
            changes = {self.slots.of[name]: (old, turn.state)}
            effects.append(self.effect(transition, turn.events, packet, changes, self.output_of(turn)))
        return effects

    def _of_host(
        self, transition: Transition, old: int, turn: HostTurn, packet: Packet | None = None
    ) -> Effect:
        pushes: Pushes = [(self.slots.inbox[turn.state.at], one) for one in turn.packets]
        changes = {self.slots.of[transition.actor]: (old, turn.state)}
        return self.effect(transition, turn.events, packet or next(iter(turn.packets), None), changes, pushes)


def _nth(name: str, index: int) -> str:
    return f"{name} #{index}" if index else name
