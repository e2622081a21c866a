"""One equivalence class's part of a C walk, as plain nodes and steps, fetched as they are needed."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from enum import IntEnum
from functools import lru_cache
from typing import NamedTuple

from veriproxy import _native
from veriproxy.model.change import FlowMod
from veriproxy.model.match import Match
from veriproxy.model.records import unpack
from veriproxy.model.rule import Rule
from veriproxy.model.topology import Port, ReservedPort, port_name
from veriproxy.verify.network import Network
from veriproxy.verify.verdict import Fate

GONE = "a graph or a change can be used only during the call that it was given to"
UNCERTAIN_SWITCH = _native.CAUSES.index("the rules of {switch} are not known for sure{why}")


class End(IntEnum):
    """How a copy leaves a switch, or ends there: enum vp_end."""

    LINK = 0
    EXIT = 1
    CONTROLLER = 2
    DROP_RULE = 3
    DROP = 4
    LOST = 5
    LOOP = 6
    UNKNOWN = 7


FATES = (
    Fate.LOOP,  # a path that ends on a link has come round
    *(Fate.EXIT, Fate.CONTROLLER, Fate.DROP, Fate.DROP, Fate.BLACKHOLE, Fate.LOOP, Fate.UNKNOWN),
)


class Step(NamedTuple):
    """One copy that a switch makes at a node. Causes index _native.CAUSES, and 0 is none."""

    node: int
    end: int
    port: int
    next: int  # the node that a link leads to, or 0
    header: int
    target: int
    cause: int
    doubt: int
    optional: bool  # the switch may not send it, even in this branch
    history: int
    doubt_at: Step | None = None  # the step that the doubt is about, if it is another

    @property
    def out_port(self) -> int | None:
        return None if self.port == ReservedPort.ANY else self.port

    @property
    def certain(self) -> bool:
        return not self.doubt and self.end != End.UNKNOWN


class Branch(NamedTuple):
    """One thing that a switch may do with a packet."""

    doubt: int
    steps: tuple[Step, ...]


class Steps:
    """What the packets of one class do. Any of them stands for all, so one is kept."""

    __slots__ = ("_branches", "_explained", "_packet", "_steps", "_undone", "_walk", "network")

    def __init__(self, network: Network, walk: _native.Walk, packet: bytes, undone: bool = False) -> None:
        self.network = network
        self._walk: _native.Walk | None = walk
        self._undone = undone  # the walk is of the model before the open transaction
        self._packet = packet
        self._branches: dict[int, list[Branch]] = {}
        self._steps: dict[int, list[Step]] = {}
        self._explained: dict[tuple[int, bytes], list[Step]] = {}

    @property
    def walk(self) -> _native.Walk:
        if self._walk is None:
            raise RuntimeError(GONE)
        return self._walk

    def close(self) -> None:
        self._walk = None
        self._branches, self._steps, self._explained = {}, {}, {}

    def branches(self, node: int) -> list[Branch]:
        found = self._branches.get(node)
        if found is None:
            found = self._branches[node] = [
                Branch(doubt, tuple([Step(node, *copy) for copy in copies]))
                for doubt, copies in self.walk.branches(node, self._packet)
            ]
        return found

    def leaving(self, node: int) -> list[Step]:
        """The copies of all the node's branches. One that several branches make counts once."""
        found = self._steps.get(node)
        if found is None:
            branches = self.branches(node)
            found = self._steps[node] = list(branches[0].steps) if len(branches) == 1 else _merge(branches)
        return found

    def search(
        self, starts: Iterable[int], usable: Callable[[Step], bool], depth: int = 0
    ) -> Iterator[list[Step]]:
        """Breadth first, over usable links. Yields the way to each step, in a list that is its own.

        A node is visited once for each length of way up to `depth`.
        """
        ways: dict[tuple[int, int], list[Step]] = {(start, 0): [] for start in starts}
        waiting = deque(ways)
        while waiting:
            visit = waiting.popleft()
            for step in filter(usable, self.leaving(visit[0])):
                way = [*ways[visit], step]
                yield way
                if step.next and (following := (step.next, min(len(way), depth))) not in ways:
                    ways[following] = way
                    waiting.append(following)

    def reached(self, starts: Iterable[int], certain: bool = False) -> list[int]:
        """The nodes that copies get to, the starts first."""
        nodes = list(starts)
        seen = set(nodes)
        for node in nodes:
            for step in self.leaving(node):
                if step.next and step.next not in seen and not (certain and step.doubt):
                    seen.add(step.next)
                    nodes.append(step.next)
        return nodes

    def place(self, node: int) -> tuple[str, int]:
        """A node's switch and ingress port."""
        switch, port, _, _ = self.walk.place(node)
        return self.network.names[switch], port

    def exit_of(self, step: Step) -> Port | None:
        return Port(self.place(step.node)[0], step.port) if step.end == End.EXIT else None

    def header_at(self, node: int, start: bytes) -> Match:
        """What is known of the header at a node, for packets that started in the cube `start`."""
        return Match.from_cube(self.walk.header(self.walk.place(node)[2], start))

    def rules(self, step: Step, packet: bytes) -> tuple[Rule, ...]:
        """The rules that a packet matched on its way to a step. Others of its class may match other rules."""
        if not self._undone:
            return self._rules(step, packet)
        with self.network.undone():
            return self._rules(step, packet)

    def _rules(self, step: Step, packet: bytes) -> tuple[Rule, ...]:
        if (step.node, packet) not in self._explained:
            branches = sorted(self.walk.explain(step.node, packet), key=lambda branch: bool(branch[0]))
            self._explained[step.node, packet] = [
                Step(step.node, *copy) for _, copies in branches for copy in copies
            ]
        history = next((one.history for one in self._explained[step.node, packet] if one[:7] == step[:7]), 0)
        return _rules_in(self.walk.history(history))

    def say(self, step: Step, cause: int) -> str:
        """A cause in words."""
        switch, _ = self.place(step.node)
        why = self.network.doubts.get(switch)
        return _native.CAUSES[cause].format(
            switch=switch,
            port=port_name(step.port),
            target=self.network.names[step.target],
            why=f" ({why})" if why else "",
        )


@lru_cache(maxsize=256)  # the paths of related findings share most of their rules
def _rules_in(history: bytes) -> tuple[Rule, ...]:
    return tuple(change.rule for change in unpack(history, str) if isinstance(change, FlowMod))[::-1]


def _merge(branches: list[Branch]) -> list[Step]:
    merged: dict[tuple[object, ...], Step] = {}
    for branch in branches:
        repeats: dict[tuple[object, ...], int] = {}
        for step in branch.steps:
            repeats[step[:7]] = repeats.get(step[:7], 0) + 1
            key = (*step[:7], repeats[step[:7]])
            if key not in merged or (merged[key].doubt and not step.doubt):
                merged[key] = step
    return list(merged.values())
