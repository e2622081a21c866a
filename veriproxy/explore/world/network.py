"""The effects that involve several components: moves, link failures, faults, calls and waits."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from veriproxy.explore.world import events, switch
from veriproxy.explore.world.events import Loss
from veriproxy.explore.world.layout import NETWORK
from veriproxy.explore.world.moves import Moves, Pushes
from veriproxy.explore.world.packets import CONTROLLER
from veriproxy.explore.world.scenario import Call, Fail, Move, Restore, Wait
from veriproxy.explore.world.steps import Effect, Kind, Transition
from veriproxy.model.topology import Port, PortFlag

View = Mapping[int, int]  # the slots of a state that an effect may depend on


class NetworkState(NamedTuple):
    lose: int  # what is left of each kind of fault
    duplicate: int
    reorder: int
    done: tuple[int, ...] = ()  # the steps that belong to no host
    down: tuple[Port, ...] = ()


class _Change:
    """Gathers an effect."""

    def __init__(self, moves: Moves, view: View) -> None:
        self._moves, self._view = moves, view
        self.events: list[events.Event] = []
        self.changes: dict[int, tuple[int, Any]] = {}
        self.pushes: Pushes = []
        self._turns: dict[str, switch.Turn] = {}

    def set(self, slot: int, value: Any) -> None:
        self.changes[slot] = self._view[slot], value

    def switch(self, name: str) -> switch.Turn:
        if name not in self._turns:
            self._turns[name] = self._moves.turn_of(name, self._view[self._moves.slots.of[name]])
        return self._turns[name]

    def empty(self, place: Port | str, loss: Loss, cause: str) -> None:
        slot = self._moves.slots.inbox[place]
        self.events += [
            events.Dropped(str(place), one, loss, cause) for one in self._moves.store.items(self._view[slot])
        ]
        self.set(slot, ())

    def effect(self, transition: Transition, guard: int = 0) -> Effect:
        for name, turn in self._turns.items():
            self.set(self._moves.slots.of[name], turn.state)
            self.events += turn.events
            self.pushes += self._moves.output_of(turn)
        return self._moves.effect(transition, self.events, None, self.changes, self.pushes, guard)


class Network:
    def __init__(self, moves: Moves) -> None:
        self._moves, self._slots, self._values = moves, moves.slots, moves.store.values
        self._layout, self._steps = moves.layout, moves.layout.scenario.steps
        self._own = moves.slots.of[NETWORK]
        scenario = moves.layout.scenario
        self.initial = NetworkState(scenario.lose, scenario.duplicate, scenario.reorder)

    def slots_of(self, number: int) -> list[int]:
        """Those that a step of the scenario depends on."""
        slots, step = self._slots, self._steps[number]
        switches: Iterable[str] = self._layout.topology.switches
        match step:
            case Move(host):
                own = [slots.of[host], slots.inbox[host]]
            case Fail(Port() as port) | Restore(Port() as port):
                ends = [port, *self._layout.far_ends(port)]
                own, switches = [self._own, *(slots.inbox[end] for end in ends)], [end.switch for end in ends]
            case Call():
                own, switches = [self._own, slots.of[CONTROLLER]], []
            case _:
                own = []
        return [slots.phase, *own, *(slots.of[name] for name in switches)]

    def step(self, number: int, view: View) -> list[Effect]:
        step = self._steps[number]
        if self._values[view[self._slots.phase]] != self._layout.phases[number]:
            return []
        if isinstance(step, Wait):
            return [self._wait(number, step, view)]
        if isinstance(step, Move):
            return self._move(number, step, view)
        state = self._values[view[self._own]]
        if number in state.done:
            return []
        state = state._replace(done=tuple(sorted((*state.done, number))))
        if isinstance(step, Call):
            return [self._call(number, step, view, state)]
        assert isinstance(step, Fail | Restore)
        return self._link(number, step, view, state)

    def faults(self, port: Port, view: View) -> list[Effect]:
        """What a link may do to the next packet for a port."""
        slot, state, effects = self._slots.inbox[port], self._values[view[self._own]], []
        queue = self._values[view[slot]]
        results = {
            "lose": queue[1:],
            "duplicate": queue[:1] + queue,
            "reorder": (*queue[1:2], *queue[:1], *queue[2:]),
        }
        for fault, result in results.items():
            if getattr(state, fault) and result != queue:
                change, packet = _Change(self._moves, view), self._values[queue[0]]
                change.set(self._own, state._replace(**{fault: getattr(state, fault) - 1}))
                change.set(slot, result)
                change.events.append(
                    events.Dropped(str(port), packet, Loss.FAULT, "the link loses it")
                    if fault == "lose"
                    else events.Disturbed(port, packet, "duplicated" if fault == "duplicate" else "delayed")
                )
                effects.append(change.effect(self._moves.transition(f"{port} {fault}", Kind.FAULT, NETWORK)))
        return effects

    def _wait(self, number: int, step: Wait, view: View) -> Effect:
        change = _Change(self._moves, view)
        change.events.append(events.Waited())
        change.set(self._slots.phase, self._layout.phases[number] + 1)
        for name in self._layout.topology.switches if step.expire else ():
            turn = change.switch(name)
            for entry, reason in dict(reversed(turn.expirable(step.expire == "all"))).items():
                turn.remove(entry, reason)
        effect = change.effect(self._moves.transition(f"wait {number + 1}", Kind.WAIT, NETWORK))
        everything = self._slots.everything
        return Effect(
            effect.transition, effect.events, None, everything, everything, effect.sets, effect.pushes
        )

    def _move(self, number: int, step: Move, view: View) -> list[Effect]:
        machine, slot = self._moves.machines[step.host], self._slots.of[step.host]
        state = self._values[view[slot]]
        if (number, False) not in machine.ready(state, self._layout.phases[number]):
            return []
        change, turn = _Change(self._moves, view), machine.act(state, number)
        source, target = state.at, turn.state.at
        change.events.append(events.Moved(step.host, source, target))
        change.empty(step.host, Loss.MOVED, f"{step.host} has moved")
        change.events += turn.events
        change.set(slot, turn.state)
        change.switch(source.switch).plug(step.host, source.number, False, step.carrier)
        change.switch(target.switch).plug(step.host, target.number, True, step.carrier)
        change.pushes += [(self._slots.inbox[target], packet) for packet in turn.packets]
        return [change.effect(self._moves.transition(f"{step.host} step {number + 1}", Kind.MOVE, step.host))]

    def _call(self, number: int, step: Call, view: View, state: NetworkState) -> Effect:
        old = view[self._slots.of[CONTROLLER]]
        turn = self._moves.controller.run(
            self._values[old], ("call", number), lambda: f"a call of {step.method}"
        )
        turn.events.insert(0, events.Called(step.method))
        transition = self._moves.transition(f"call {number + 1}", Kind.CALL, CONTROLLER)
        return self._moves.of_controller(transition, old, turn, also={self._own: (view[self._own], state)})

    def _link(self, number: int, step: Fail | Restore, view: View, state: NetworkState) -> list[Effect]:
        assert isinstance(step.port, Port)
        up, ends = isinstance(step, Restore), [step.port, *self._layout.far_ends(step.port)]
        if (step.port in state.down) != up:
            return []
        change = _Change(self._moves, view)
        change.events.append(events.LinkChanged(ends[0], ends[1], up))
        change.set(
            self._own,
            state._replace(down=tuple(sorted({*state.down} - {*ends} if up else {*state.down, *ends}))),
        )
        for end in ends:
            change.empty(end, Loss.LINK, "the link fails")
            change.switch(end.switch).set_port(end.number, 0 if up else -1, PortFlag.LINK_DOWN.value)
        return [change.effect(self._moves.transition(f"link {number + 1}", Kind.LINK, NETWORK))]
