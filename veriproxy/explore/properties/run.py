"""What a property sees of a run. Each look is noted, so the reduction keeps the orders that matter."""

from collections.abc import Mapping, MutableMapping
from typing import Any

from veriproxy.errors import InputError, suggest
from veriproxy.explore.properties.memory import Entries, Memory
from veriproxy.explore.world import Event, Packet, Scenario, State, World
from veriproxy.model.rule import Rule
from veriproxy.model.topology import Port, Topology


class Run:
    """A run so far: the state after its last step, that step's events, and the property's own memory."""

    def __init__(
        self, world: World, before: State, state: State, events: tuple[Event, ...], entries: Entries
    ) -> None:
        self.events = events
        self._world = world
        self._before = before
        self._state = state
        self._memory = Memory(entries)
        self._reads = 0  # of the world's cells

    @property
    def memory(self) -> MutableMapping[Any, Any]:
        """The property's state in this run. Keys and values are immutable."""
        return self._memory

    @property
    def topology(self) -> Topology:
        """As the run starts, with every address filled in."""
        return self._world.topology

    @property
    def scenario(self) -> Scenario:
        return self._world.scenario

    @property
    def app(self) -> Any:
        """The app's object. It is for reading, and valid until the function returns."""
        self._reads |= self._world.bit("controller")
        return self._world.app(self._state)

    def rules(self, switch: str) -> tuple[Rule, ...]:
        if switch not in self.topology.switches:
            raise InputError(f'no switch is named "{switch}"{suggest(switch, self.topology.switches)}')
        self._reads |= self._world.bit(switch)
        return tuple(self._world.rules(self._state, switch))

    def location(self, host: str) -> Port:
        return self._world.location(self._whole(), host)

    @property
    def buffered(self) -> Mapping[str, tuple[Packet, ...]]:
        """By switch, the packets that wait for the controller's word."""
        return self._world.buffered(self._whole())

    @property
    def in_flight(self) -> tuple[Packet, ...]:
        """The packets on links, and inside messages on their way."""
        return self._world.in_flight(self._whole())

    @property
    def held(self) -> tuple[Packet, ...]:
        """The packets that the controller was given and has not sent on."""
        return self._world.held(self._whole())

    @property
    def was_quiet(self) -> bool:
        """Whether every channel was empty before the last step."""
        self._whole()
        return self._world.quiet(self._before)

    def _whole(self) -> State:
        self._reads = (1 << 2 * len(self._state)) - 1
        return self._state
