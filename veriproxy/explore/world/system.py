"""The whole system as a graph of states.

A state is a tuple with one number for each component and each queue. A transition depends on only a few of
them, so its effect is computed once for each local situation. Most steps of a search run no handler and no
lookup: they put remembered numbers in a tuple.
"""

from collections.abc import Callable, Iterator
from functools import partial
from operator import itemgetter, mul
from typing import Any

from veriproxy.errors import InputError
from veriproxy.explore.world.app.tasks import SECOND
from veriproxy.explore.world.events import Event, Undecided
from veriproxy.explore.world.layout import NETWORK
from veriproxy.explore.world.moves import Moves
from veriproxy.explore.world.network import Network, View
from veriproxy.explore.world.packets import CONTROLLER
from veriproxy.explore.world.scenario import Call, Expiry, Fail, Move, Restore, Wait
from veriproxy.explore.world.steps import Effect, Kind, State, Step
from veriproxy.explore.world.store import EMPTY, Memo, digest_of

_MOST_BOOT_STEPS = 100_000
_PRIME = (1 << 127) - 1
_SCRIPTED = (Kind.SEND, Kind.MOVE, Kind.LINK, Kind.CALL)
_new = tuple.__new__

Effects = Memo[Any, list[Effect]]
Source = tuple[Callable[[State], Any], Effects]


class System:
    def __init__(self, moves: Moves, memoise: bool) -> None:
        self._moves, self._memoise, self._network = moves, memoise, Network(moves)
        self._store, self._slots = moves.store, moves.slots
        self._memos: list[Effects] = []
        slots, layout, scenario = moves.slots, moves.layout, moves.layout.scenario
        self._factors = [digest_of(str(slot)) for slot in range(slots.size)]
        self._consumers: list[tuple[int, int, Effects]] = []  # a queue, the component that pops it, and how
        self._handling = {slot: f"{CONTROLLER} {name}" for name, slot in slots.upward.items()}
        for name in moves.devices:
            self._consume(slots.upward[name], CONTROLLER, partial(moves.handle, name))
            self._consume(slots.downward[name], name, partial(moves.obey, name))
        for place, slot in slots.inbox.items():
            if isinstance(place, str):
                self._consume(slot, place, partial(moves.receive, place))
            else:
                self._consume(slot, place.switch, partial(moves.forward, place))
        self._sources = [
            self._source([slots.of[name], slots.phase], partial(moves.send, name))
            for name, machine in moves.machines.items()
            if machine.steps
        ]
        self._sources.append(self._source([slots.of[CONTROLLER]], moves.timers))
        self._waits: list[Source] = []
        for number, step in enumerate(scenario.steps):
            if isinstance(step, Move | Fail | Restore | Call | Wait):
                source = self._viewing(self._network.slots_of(number), partial(self._network.step, number))
                (self._waits if isinstance(step, Wait) else self._sources).append(source)
        for port in layout.ports if scenario.lose or scenario.duplicate or scenario.reorder else ():
            self._sources.append(
                self._viewing([slots.of[NETWORK], slots.inbox[port]], partial(self._network.faults, port))
            )
        expiries = [self._source([slots.of[name]], partial(moves.expire, name)) for name in moves.devices]
        self._sources += expiries * (scenario.expiry is Expiry.ANY)
        self._when_quiet = expiries * (scenario.expiry is Expiry.QUIET)
        self._injections = [
            self._source([slots.of[name], slots.phase, slots.of[CONTROLLER]], partial(moves.inject, name))
            for name in moves.discovering
        ]

    @property
    def misses(self) -> int:
        return sum(memo.misses for memo in self._memos)

    def key(self, state: State) -> int:
        return sum(map(mul, map(self._store.digests.__getitem__, state), self._factors)) % _PRIME

    def successors(self, state: State, discover: bool = True) -> list[Step]:
        values, effects = self._store.values, []
        for queue, owner, memo in self._consumers:
            if state[queue]:
                effects += memo[state[owner], values[state[queue]][0]]
        quiet = not effects
        for situation, memo in self._sources:
            effects += memo[situation(state)]
        if quiet:
            done = all(effect.transition.kind not in _SCRIPTED for effect in effects)
            for situation, memo in self._waits * done + self._when_quiet:
                effects += memo[situation(state)]
        for situation, memo in self._injections if discover else ():
            effects += memo[situation(state)]
        return self.applied(state, effects)

    def effect_of(self, state: State, name: str) -> Effect | None:
        """That of one transition, but for discovered packets. It works out as few others as it can."""
        return next((one for one in self._likely(state, name) if one.transition.name == name), None)

    def _likely(self, state: State, name: str) -> Iterator[Effect]:
        values, own = self._store.values, self._slots.of[CONTROLLER]
        first = name.partition(" ")[0]
        for queue, owner, memo in self._consumers:
            wanted = name == self._handling[queue] if owner == own else owner == self._slots.of.get(first)
            if wanted and state[queue]:
                yield from memo[state[owner], values[state[queue]][0]]
        for situation, memo in self._sources:
            yield from memo[situation(state)]
        yield from (step.effect for step in self.successors(state, False))

    def applied(self, state: State, effects: list[Effect]) -> list[Step]:
        rests, appended, steps = self._store.rests, self._store.appended, []
        for effect in effects:
            after, transition = list(state), effect.transition
            if (queue := transition.queue) is not None:
                after[queue] = rests[after[queue]]
            for slot, number in effect.sets:
                after[slot] = number
            for slot, number in effect.pushes:
                after[slot] = appended[after[slot], number]
            steps.append(_new(Step, (transition, tuple(after), effect)))
        return steps

    def boot(self) -> tuple[State, tuple[Event, ...]]:
        """Connects the switches, and runs the warm-up. That happens in one order only."""
        moves, slots = self._moves, self._slots
        parts: dict[str, Any] = {CONTROLLER: moves.controller.initial, NETWORK: self._network.initial}
        parts |= {name: one.initial for name, one in (moves.devices | moves.machines).items()}
        state = (*map(self._store.number, (*(parts[name] for name in slots.of), 0)),)
        state += (EMPTY,) * (slots.size - slots.first_queue)
        happened: list[Event] = []
        script = self._start_up(lambda: state, happened)
        for _ in range(_MOST_BOOT_STEPS):
            if (effect := next(script, None)) is None:
                for memo in self._memos:  # these were made without discovery
                    memo.clear()
                return state, tuple(happened)
            happened += effect.events
            state = self.applied(state, [effect])[0].state
        raise InputError(
            f"the app and the switches are still talking after {_MOST_BOOT_STEPS:,} steps of start-up"
        )

    def _start_up(self, now: Callable[[], State], happened: list[Event]) -> Iterator[Effect]:
        moves, values, own = self._moves, self._store.values, self._slots.of[CONTROLLER]
        transition, warmup = moves.transition("start", Kind.CALL, CONTROLLER), moves.layout.scenario.warmup

        def give(*given: str) -> Effect:
            turn = moves.controller.run(values[now()[own]], given, lambda: f"the {' of '.join(given)}")
            return moves.of_controller(transition, now()[own], turn)

        yield give("start")
        for name in moves.devices:
            yield give("connection", name)
        while True:
            state, seen = now(), set()
            while busy := next((one for one in self._consumers if state[one[0]]), None):
                if state in seen:
                    raise InputError("the app and the switches never stop talking in start-up")
                seen.add(state)
                first, *others = busy[2][state[busy[1]], values[state[busy[0]]][0]]
                happened += [Undecided(first.transition.actor, "it has a choice in start-up")] * bool(others)
                yield first
                state = now()
            timer = min(values[state[own]].app.timers, key=lambda one: one.due, default=None)
            if timer is None or not warmup or timer.due > warmup * SECOND:
                break
            yield moves.fire(state[own], timer.name, timer.place)
        if warmup:
            yield give("warm")

    def _memo(self, compute: Callable[[Any], list[Effect]]) -> Effects:
        self._memos.append(Memo(compute, self._memoise))
        return self._memos[-1]

    def _consume(self, queue: int, owner: str, compute: Callable[[int, int], list[Effect]]) -> None:
        self._consumers.append((queue, self._slots.of[owner], self._memo(lambda pair: compute(*pair))))

    def _source(self, slots: list[int], compute: Callable[..., list[Effect]]) -> Source:
        return itemgetter(*slots), self._memo(
            compute if len(slots) == 1 else lambda numbers: compute(*numbers)
        )

    def _viewing(self, slots: list[int], compute: Callable[[View], list[Effect]]) -> Source:
        return self._source(slots, lambda *numbers: compute(dict(zip(slots, numbers, strict=True))))
