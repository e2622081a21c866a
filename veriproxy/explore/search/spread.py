"""Spreads a search over workers.

The caller keeps the graph, of labels alone, so no state is counted twice and the reduction is the same as in
one process. Workers run the app, the switches and the properties. Each remembers its own steps, so a family
of states stays with the worker that found it, unless another has nothing to do.
"""

from collections.abc import Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, wait
from dataclasses import replace
from itertools import islice
from operator import methodcaller
from typing import cast

from veriproxy.errors import InputError
from veriproxy.explore.search.graph import Graph, Node
from veriproxy.explore.search.system import Expansion
from veriproxy.explore.search.tally import Stop, Stopped, Tally
from veriproxy.explore.search.tasks import FAMILY, Job, Plain, Recipe, Report, Work, perform

_BATCH = 1000  # the most states in a task
_CROWD = 200  # a family with more states waiting than this may be split
_WALKS = 25  # walks in a task
_PATIENCE = 0.1  # seconds between looks at the limits


class Crew:
    """Some workers, each with one task at a time. `root` is the label of the initial state."""

    def __init__(
        self, lanes: Sequence[Executor], search: str, recipe: Recipe, root: int, tally: Tally
    ) -> None:
        self._lanes = lanes
        self._search = search
        self._recipe = recipe
        self._root = root
        self._tally = tally
        self._briefed: set[int] = set()  # the lanes that should have the recipe
        self._busy: dict[Future[Report | None], int] = {}

    def search(self, reduce: bool) -> None:
        """Raises Stopped at a limit."""
        backlog = _Backlog(len(self._lanes))
        given: dict[int, list[Node]] = {}
        sizes = [1] * len(self._lanes)  # twice what each did last, so that it sits on few states
        ready: dict[object, tuple[Plain, int]] = {}  # expansions that came before they were wanted

        def want(node: Node) -> None:
            if node.state in ready:
                self._tally.check()
                expansion, lane = ready.pop(node.state)
                node.held |= 1 << lane
                graph.open(node, Expansion(*expansion))
            else:
                backlog.add(node)

        def hand_out(steal: bool) -> None:
            for lane in self._idle():
                nodes = backlog.take(lane, sizes[lane], steal)
                # With no states, a worker still loads the app while the first one does.
                if nodes or lane not in self._briefed:
                    given[lane] = nodes
                    self._start(lane, methodcaller("expand", [_job(node, lane) for node in nodes]))

        graph = Graph(self._root, self._tally, reduce, want)
        want(graph.root)
        while self._busy or any(backlog.families) or not graph.close():
            graph.work()
            hand_out(steal=False)
            hand_out(steal=True)
            reports = [(lane, report, given.pop(lane)) for lane, report in self._reports()]
            for lane, report, nodes in reports:
                if report is None:
                    for node in graph.nodes.values():
                        node.held &= ~(1 << lane)
                elif len(report.expansions) < len(nodes) or len(nodes) == sizes[lane]:
                    sizes[lane] = min(2 * len(report.expansions), _BATCH)
            hand_out(steal=False)  # they go on while their reports are read
            for lane, report, nodes in reports:
                for label, expansion in report.expansions.items() if report else ():
                    if label not in graph.nodes or graph.nodes[label].todo is None:
                        ready[label] = expansion, lane
                for node in nodes:
                    want(node)
                graph.work()

    def walk(self, seed: int, count: int) -> None:
        """Raises Stopped at a limit."""
        tally = self._tally
        waiting = [range(first, min(first + _WALKS, count)) for first in reversed(range(0, count, _WALKS))]
        given: dict[int, range] = {}
        seen: set[int] = set()
        while self._busy or waiting:
            for lane in self._idle()[: len(waiting)]:
                given[lane] = waiting.pop()
                seconds = tally.limits.seconds and max(tally.limits.seconds - tally.seconds, 0)
                self._start(
                    lane, methodcaller("walk", seed, given[lane], replace(tally.limits, seconds=seconds))
                )
            for lane, report in self._reports():
                if report is None or report.tally is None:
                    waiting.append(given[lane])
                    continue
                seen |= report.seen
                tally.states = len(seen)
                tally.transitions += report.tally.transitions
                tally.depth = max(tally.depth, report.tally.depth)
                for remark, path in report.tally.found.values():
                    tally.record([remark], path.__iter__)

    def _idle(self) -> list[int]:
        return [lane for lane in range(len(self._lanes)) if lane not in self._busy.values()]

    def _start(self, lane: int, work: Work) -> None:
        recipe = None if lane in self._briefed else self._recipe
        self._briefed.add(lane)
        try:
            self._busy[self._lanes[lane].submit(perform, self._search, recipe, self._root, work)] = lane
        except BrokenExecutor:
            raise _died() from None

    def _reports(self) -> Iterator[tuple[int, Report | None]]:
        self._tally.check()
        for future in wait(self._busy, _PATIENCE, FIRST_COMPLETED).done:
            lane = self._busy.pop(future)
            try:
                report = future.result()
            except BrokenExecutor:
                raise _died() from None
            if report is None:
                self._briefed.discard(lane)
            else:
                self._tally.record(report.caveats, tuple)
            yield lane, report
            if report and report.megabytes >= (self._tally.limits.megabytes or float("inf")):
                raise Stopped(Stop.MEMORY)


class _Backlog:
    """The states that wait to be expanded, by lane and by family, the oldest first."""

    def __init__(self, lanes: int) -> None:
        self.families: list[dict[int, list[Node]]] = [{} for _ in range(lanes)]
        self._homes: dict[int, int] = {}  # each family's lane

    def add(self, node: Node) -> None:
        family = cast(int, node.state) & FAMILY
        finder = max(node.parent.held.bit_length() - 1, 0) if node.parent else 0
        self.families[self._homes.setdefault(family, finder)].setdefault(family, []).append(node)

    def take(self, lane: int, count: int, steal: bool) -> list[Node]:
        """From the newest families, so that the old ones, with most to follow, are left for a thief."""
        own = self.families[lane]
        if steal and not own:
            self._steal(lane)
        nodes: list[Node] = []
        while own and len(nodes) < count:
            family, waiting = own.popitem()
            room = count - len(nodes)
            nodes += waiting[-room:]
            del waiting[-room:]
            if waiting:
                own[family] = waiting
        return nodes

    def _steal(self, lane: int) -> None:
        """Takes over half of the families of the lane that has most, or shares in its only one."""
        theirs, own = max(self.families, key=len), self.families[lane]
        for family in list(islice(theirs, (len(theirs) + 1) // 2)):
            if len(theirs) == 1 and len(waiting := theirs[family]) > _CROWD:
                own[family], theirs[family] = waiting[: len(waiting) // 2], waiting[len(waiting) // 2 :]
            else:
                own[family], self._homes[family] = theirs.pop(family), lane


def _job(node: Node, lane: int) -> Job:
    """A worker has the successors of each state that it expanded."""
    base, names = node, []
    while base.parent and not base.parent.held >> lane & 1:
        names.append(base.name)
        base = base.parent
    return Job(cast(int, base.state), tuple(reversed(names)), cast(int, node.state))


def _died() -> InputError:
    return InputError(
        "a worker process died. It may have run out of memory, or the app may have ended it. A script that "
        'explores with workers must do so under `if __name__ == "__main__":`'
    )
