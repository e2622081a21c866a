"""An app, its switches and its hosts: the states that they can reach, and what each state holds."""

from dataclasses import fields, replace
from os import PathLike
from pathlib import Path
from typing import Any

from veriproxy.errors import InputError, suggest
from veriproxy.explore.world.discovery import Discovery
from veriproxy.explore.world.layout import Layout
from veriproxy.explore.world.messages import Message
from veriproxy.explore.world.moves import Moves
from veriproxy.explore.world.packets import CONTROLLER, Packet
from veriproxy.explore.world.scenario import Scenario
from veriproxy.explore.world.steps import Effect, State, Step, Transition
from veriproxy.explore.world.system import System
from veriproxy.explore.world.tables import as_changes
from veriproxy.model.change import Change
from veriproxy.model.rule import Rule
from veriproxy.model.topology import Port, Topology

_BOUNDS = ("timers", "expiry", "burst", "lose", "duplicate", "reorder")


class World:
    """A state is valid only in the World that made it; its `key` and its transitions' names are everywhere.

    Any method may raise InputError, for an app whose state can't be copied or that isn't deterministic.
    """

    def __init__(
        self,
        app: str | PathLike[str],
        topology: Topology,
        scenario: Scenario | None = None,
        discovery: Discovery | None = None,
        *,
        memoise: bool = True,
    ) -> None:
        layout = Layout(topology, scenario or Scenario())
        self.topology, self.scenario = layout.topology, layout.scenario
        self._moves = moves = Moves(Path(app), layout, memoise)
        self._slots, self._values, self._runtime = (
            moves.slots,
            moves.store.values,
            moves.controller.app.runtime,
        )
        self._system = System(moves, memoise)
        self.version: int = self._runtime.version
        self.files = self._runtime.modules.files  # the app's own source files
        self.gaps = moves.gaps  # why discovery may have missed inputs, so far
        try:
            self.initial, self.boot = self._system.boot()
        except InputError as error:
            raise error if error.place else error.at(str(app)) from None
        moves.discovery = discovery
        self.successors = self._system.successors
        self.key = self._system.key

    def enabled(self, state: State) -> list[Transition]:
        return [step.transition for step in self.successors(state)]

    def step(self, state: State, transition: Transition | str) -> Step | None:
        """None if it isn't enabled. Names spell out discovered inputs, so this needs no discovery."""
        name = str(transition)
        if effects := self._spelt_out(state, name.split(" ")):
            return self._system.applied(state, effects)[0]
        effect = self._system.effect_of(state, name)
        return self._system.applied(state, [effect])[0] if effect else None

    def app_key(self, state: State) -> bytes:
        """Equal, in every process, for states in which the app is the same."""
        digest: bytes = self._values[state[self._slots.of[CONTROLLER]]].app.digest
        return digest

    def quiet(self, state: State) -> bool:
        """Whether no packet or message is in any channel."""
        return not any(state[self._slots.first_queue :])

    def bit(self, name: str) -> int:
        """That of "controller", a switch or a host, in the masks of an effect."""
        return 1 << self._slots.of[name]

    @property
    def misses(self) -> int:
        """How many local situations have been worked out."""
        return self._system.misses

    @property
    def bounds(self) -> dict[str, Any]:
        """The settings that make the state space finite."""
        named = {
            one.name: getattr(self.scenario, one.name) for one in fields(Scenario) if one.name in _BOUNDS
        }
        return {"steps": len(self.scenario.steps)} | {
            key: str(one) if key == "expiry" else one for key, one in named.items() if one
        }

    @property
    def notes(self) -> list[str]:
        """What has been left out so far, which even a complete search says nothing about."""
        moves, modules, timers = self._moves, self._runtime.modules, self.scenario.timers
        notes = [
            f"the timer {name} stops at the scenario's bound (timers: {timers})"
            for name in sorted(moves.bounded)
        ]
        notes += [f"the app's random numbers are only those of seed {self.scenario.seed}"] * moves.draws
        notes += ["the app's REST interface gets no requests"] * ("os_ken.app.wsgi" in modules.imported)
        libraries = sorted({name.partition(".")[0] for name in modules.libraries})
        return notes + [
            f"the library {name} is taken to keep no private state between calls" for name in libraries
        ]

    def app(self, state: State, name: str | None = None) -> Any:
        """The file's first app, or the app or service with this name. It is valid until the next call."""
        self._moves.controller.app.show(self._part(state, CONTROLLER).app)
        apps = {type(app).__name__: app for app in self._runtime.apps} | self._runtime.bricks
        if name is not None and name not in apps:
            raise InputError(f'no app is named "{name}"{suggest(name, apps)}')
        return self._runtime.apps[0] if name is None else apps[name]

    def rules(self, state: State, switch: str) -> tuple[Rule, ...]:
        """By table and falling priority."""
        rules = [entry.rule for entry in self._part(state, switch).tables.rules]
        return tuple(sorted(rules, key=lambda rule: (rule.table, -rule.priority)))

    def buffered(self, state: State) -> dict[str, tuple[Packet, ...]]:
        return {
            name: tuple(one[2] for one in self._part(state, name).buffers) for name in self.topology.switches
        }

    def in_flight(self, state: State) -> tuple[Packet, ...]:
        """The copies on links and in messages."""
        items = [
            self._values[item] for queue in state[self._slots.first_queue :] for item in self._values[queue]
        ]
        return tuple(filter(None, (item.packet if isinstance(item, Message) else item for item in items)))

    def held(self, state: State) -> tuple[Packet, ...]:
        """The copies that the app was given and has not sent on."""
        return tuple(one.packet for one in self._part(state, CONTROLLER).held)

    def location(self, state: State, host: str) -> Port:
        port: Port = self._part(state, host).at
        return port

    def topology_at(self, state: State) -> Topology:
        """With each host where it is now."""
        hosts = tuple(replace(host, at=self.location(state, host.name)) for host in self.topology.hosts)
        return replace(self.topology, hosts=hosts)

    def changes(self, state: State) -> list[Change]:
        """What gives a Verifier the ports, groups and rules of this state."""
        return [
            one for name in self.topology.switches for one in as_changes(self._part(state, name).tables, name)
        ]

    def forwarding_key(self, state: State) -> tuple[Any, ...]:
        """Equal for states with equal `changes` and `topology_at`."""
        parts = [self._part(state, name) for name in self.topology.switches]
        return tuple((part.tables, part.hosts) for part in parts)

    def _part(self, state: State, name: str) -> Any:
        if name not in self._slots.of:
            raise InputError(f'no switch or host is named "{name}"{suggest(name, self._slots.of)}')
        return self._values[state[self._slots.of[name]]]

    def _spelt_out(self, state: State, words: list[str]) -> list[Effect]:
        moves, slots = self._moves, self._slots
        if len(words) != 3 or not (words[0] == CONTROLLER or words[1] == "inject"):
            return []
        try:
            data = bytes.fromhex(words[2])
        except ValueError:
            return []
        controller = state[slots.of[CONTROLLER]]
        if words[0] in moves.machines and len(data) >= 14:
            return moves.inject(words[0], state[slots.of[words[0]]], state[slots.phase], controller, [data])
        waiting = moves.store.items(state[slots.upward[words[1]]]) if words[1] in slots.upward else []
        if waiting and moves.is_discoverable(waiting[0]) and data[4:10] == waiting[0].data[4:10]:
            return [moves.handle_instead(words[1], controller, data)]
        return []
