"""Which switch and OpenFlow port an agent's ifIndex stands for."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from ipaddress import ip_address

from veriproxy.audit.sflow.datagram import INTERNAL, UNKNOWN, Datagram, Interface
from veriproxy.model.topology import ReservedPort
from veriproxy.openflow.network import Network

MOST_AGENTS = 70_000
MOST_INTERFACES = 1_000_000  # of all agents together
PATIENCE = 90.0  # seconds; a usual agent has sent each interface's counters three times by then
_MOST_NOTES = 100  # agents that are spoken of
_REORDERING = 5000  # milliseconds by which an agent's uptime may fall, if it hasn't restarted
_OF10_RESERVED = range(0xFF00, 0x10000)  # Open vSwitch reports LOCAL so

Place = tuple[int, int]  # a switch's id in the model, and a port


@dataclass(slots=True)
class Agent:
    """One sub-agent: in Open vSwitch, one bridge."""

    places: dict[int, Place] = field(default_factory=dict)  # by ifIndex
    numbered: int | None = None  # a switch whose port numbers are taken to be the other ifIndexes
    uptime: int = 0

    def place(self, index: int) -> Place | None:
        found = self.places.get(index)
        if found or self.numbered is None or index in (UNKNOWN, INTERNAL):
            return found
        return self.numbered, index


class Agents:
    """Only for a job."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._named: dict[bytes, str] = {}
        self._agents: dict[tuple[bytes, int], Agent] = {}
        self._indexed: dict[Place, tuple[Agent, int]] = {}
        self._waiting: dict[bytes, float] = {}  # by address: when samples began to have no place
        self._strangers = 0

    def configure(self, named: Mapping[str, str]) -> None:
        """`named` has the switch at each of some addresses."""
        packed = {ip_address(address).packed: name for address, name in named.items()}
        if packed != self._named:
            self._named = packed
            self._agents.clear()
            self._indexed.clear()

    def hear(self, datagram: Datagram) -> Agent | None:
        """Its sender, if that is known to speak for one of the network's switches."""
        agent = self._agents.get((datagram.agent, datagram.sub_agent))
        if agent and datagram.uptime + _REORDERING < agent.uptime:
            for old in list(agent.places.values()):
                self.forget(old)
        if agent is None and (name := self._named.get(datagram.agent)):
            agent = self._enrol(datagram, self._network.verifier._network.ids.get(name))
        for interface in datagram.interfaces:
            if place := self._place_of(datagram, interface):
                agent = agent or self._enrol(datagram)
                self._learn(agent, interface, place)
        if agent:
            agent.uptime = datagram.uptime
        return agent

    def _enrol(self, datagram: Datagram, numbered: int | None = None) -> Agent:
        if len(self._agents) >= MOST_AGENTS:
            self._agents.clear()
            self._waiting.clear()
            self._indexed.clear()
        return self._agents.setdefault((datagram.agent, datagram.sub_agent), Agent(numbered=numbered))

    def _place_of(self, datagram: Datagram, interface: Interface) -> Place | None:
        if interface.datapath_id is None:
            switch = self._network.switches.get(self._named.get(datagram.agent, ""))
            names = switch.port_names.items() if switch and interface.name else ()
            port = next((number for number, name in names if name == interface.name), None)
        else:
            switch = self._network.switches.get(self._network.name_of(interface.datapath_id))
            port = interface.port | 0xFFFF0000 * (interface.port in _OF10_RESERVED)
        return None if switch is None or switch.id is None or port is None else (switch.id, port)

    def _learn(self, agent: Agent, interface: Interface, place: Place) -> None:
        if interface.datapath_id is not None or interface.if_index != place[1]:
            agent.numbered = None
        if (old := agent.places.get(interface.if_index)) != place and len(self._indexed) < MOST_INTERFACES:
            self.forget(place)
            if old:
                self.forget(old)
            agent.places[interface.if_index] = place
            self._indexed[place] = agent, interface.if_index

    def forget(self, place: Place) -> None:
        """A port that is removed may come back as another interface."""
        if known := self._indexed.pop(place, None):
            del known[0].places[known[1]]

    def is_interface(self, agent: Agent, place: Place) -> bool:
        """Whether a port is known to have an ifIndex. A patch port has none."""
        return place in self._indexed or (agent.numbered == place[0] and place[1] != ReservedPort.LOCAL)

    def placed(self, address: bytes) -> None:
        self._waiting[address] = math.inf

    def unplaced(self, address: bytes) -> None:
        """Says why an agent's samples go unchecked: at first as a note, and if that lasts as a warning."""
        now, journal = self._network.clock(), self._network.journal
        if address not in self._waiting and self._strangers < _MOST_NOTES:
            self._strangers += 1
            self._waiting[address] = now
            journal.note(
                f"sFlow samples from {_spelt(address)} can't be placed yet: "
                "waiting for its counter samples, which say what switch and port each ifIndex is"
            )
        elif now - self._waiting.get(address, now) > PATIENCE:
            self._waiting[address] = math.inf
            journal.warning(
                "sflow",
                f"no sFlow sample from {_spelt(address)} has been checked, since none has an ifIndex that is "
                "known as a connected switch's port; turn on its counter polling, or name it under "
                "audit.sflow.agents",
            )


def _spelt(address: bytes) -> str:
    return str(ip_address(address)) if address else "an agent with no address"
