"""A network as an immutable value, and its loops and black holes, found by following every packet.

This folder is a naive reference for the engine, and never calls it. Another invariant can be judged from a
Survey's `entries`, `choices` and `reach`.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, lru_cache
from typing import NamedTuple

from veriproxy.model.topology import Link, Port, ReservedPort

from .pipeline import Ending, Result, forward
from .rules import Edit, LinkEdit, Packet, PortEdit
from .switch import Switch

DEEPEST_STACK = 4  # a copy with more tags is not followed


@dataclass(frozen=True)
class Network:
    switches: Mapping[str, Switch]
    links: frozenset[Link]
    vlan_limit: int = 1

    def after(self, *edits: Edit) -> Network:
        network = self
        for edit in edits:
            if isinstance(edit, LinkEdit):
                links = network.links | {edit.link} if edit.present else network.links - {edit.link}
                network = replace(network, links=links)
            else:
                name = edit.port.switch if isinstance(edit, PortEdit) else edit.switch
                network = replace(
                    network, switches={**network.switches, name: network.switches[name].after(edit)}
                )
        return network

    @cached_property
    def peers(self) -> Mapping[Port, list[Port]]:
        return {a.source: [b.target for b in self.links if b.source == a.source] for a in self.links}

    @cached_property
    def live_ports(self) -> frozenset[Port]:
        return frozenset(
            Port(name, number)
            for name, switch in self.switches.items()
            for number in switch.ports
            if switch.is_live(number)
        )

    @cached_property
    def edge_ports(self) -> frozenset[Port]:
        return self.live_ports - self.peers.keys()


class State(NamedTuple):
    """A packet as it arrives at a switch."""

    switch: str
    in_port: int
    packet: Packet
    crossed_a_link: bool = True


class Choice(NamedTuple):
    """What becomes of a state under one choice of the switch's."""

    onward: tuple[tuple[int, State], ...]  # by output port
    exits: tuple[tuple[Port, Packet], ...]
    accounted_for: bool  # a copy exits, reaches the controller or meets a drop rule
    loses_a_copy: bool
    too_deep: bool


@lru_cache(maxsize=64)
def _results(switch: Switch, vlan_limit: int) -> dict[tuple[int, Packet], frozenset[Result]]:
    """A memo for each switch value, since most changes leave most switches alone."""
    return {}


class Survey:
    """Every state that the given packets can reach from any live port, with each one's choices."""

    def __init__(self, network: Network, packets: Sequence[Packet]) -> None:
        self.network = network
        self.entries = [State(p.switch, p.number, h, False) for p in network.edge_ports for h in packets]
        targets = {link.target for link in network.links} & network.live_ports
        todo = [*self.entries, *(State(p.switch, p.number, h) for p in targets for h in packets)]
        self.choices: dict[State, list[Choice]] = {}
        self.after: dict[State, set[State]] = {}
        self._follow = cache(self._follow)
        while todo:
            state = todo.pop()
            if state not in self.choices:
                self.choices[state] = self._choices(state)
                self.after[state] = {following for _, following in self.steps(state)}
                todo += self.after[state]

    def steps(self, state: State) -> list[tuple[int, State]]:
        return [step for choice in self.choices[state] for step in choice.onward]

    def _choices(self, state: State) -> list[Choice]:
        switch, limit = self.network.switches[state.switch], self.network.vlan_limit
        memo, arrival = _results(switch, limit), (state.in_port, state.packet)
        if arrival not in memo:
            memo[arrival] = forward(switch, *arrival, limit)
        return [self._follow(state.switch, result, state.crossed_a_link) for result in memo[arrival]]

    def _follow(self, switch: str, result: Result, crossed_a_link: bool) -> Choice:
        network = self.network
        onward, exits = [], []
        accounted_for, too_deep = result.ending is Ending.DROP_RULE, False
        lost = crossed_a_link and result.ending in (Ending.MISS, Ending.ONLY_TO_INGRESS)
        lost |= result.ending is Ending.NO_LIVE_BUCKET
        for number, packet in result.copies:
            port = Port(switch, number)
            if len(packet.tags) > DEEPEST_STACK:
                too_deep = True
            elif number == ReservedPort.CONTROLLER:
                accounted_for = True
            elif port not in network.live_ports:
                lost = True
            elif port in network.edge_ports:
                exits.append((port, packet))
            else:
                live = [peer for peer in network.peers[port] if peer in network.live_ports]
                onward += [(number, State(peer.switch, peer.number, packet)) for peer in live]
                lost |= len(live) < len(network.peers[port])
        return Choice(tuple(onward), tuple(exits), accounted_for or bool(exits), lost, too_deep)

    def reach(self, start: State) -> set[State]:
        """`start` and all that may follow it."""
        seen, todo = {start}, [start]
        while todo:
            fresh = self.after[todo.pop()] - seen
            seen |= fresh
            todo += fresh
        return seen

    def leading_to(self, goals: Iterable[State]) -> set[State]:
        """The goals and all that may come before one."""
        found = set(goals)
        while more := {s for s in self.after.keys() - found if not found.isdisjoint(self.after[s])}:
            found |= more
        return found

    @cached_property
    def endless(self) -> set[State]:
        """The states on a cycle, or on the way to one."""
        endless = set(self.choices)
        while ending := {s for s in endless if endless.isdisjoint(self.after[s])}:
            endless -= ending
        return endless

    @cached_property
    def loops(self) -> frozenset[tuple[tuple[str, int, int], Packet]]:
        """((switch, in port, out port), packet) wherever that step leads back to the same state."""
        reach = {state: self.reach(state) for state in self.endless}
        return frozenset(
            ((state.switch, state.in_port, port), state.packet)
            for state in self.endless
            for port, following in self.steps(state)
            if state in reach.get(following, ())
        )

    @cached_property
    def blackholes(self) -> frozenset[tuple[Port, Packet]]:
        """(entry port, packet) where some choices lose a copy and account for none."""
        bad = {s: [c for c in choices if not c.accounted_for] for s, choices in self.choices.items()}
        while True:
            kept = {
                state: [c for c in choices if all(bad.get(following) for _, following in c.onward)]
                for state, choices in bad.items()
                if choices
            }
            if kept == bad:
                break
            bad = kept
        losing: set[State] = set()
        while more := {
            state
            for state in bad.keys() - losing
            if any(c.loses_a_copy or any(t in losing for _, t in c.onward) for c in bad[state])
        }:
            losing |= more
        return frozenset((Port(s.switch, s.in_port), s.packet) for s in self.entries if s in losing)

    @cached_property
    def too_deep(self) -> set[State]:
        """The states from which a copy may outgrow the deepest stack, and whose fate is therefore open."""
        return self.leading_to(s for s, choices in self.choices.items() if any(c.too_deep for c in choices))
