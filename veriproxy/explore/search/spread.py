"""Spreads a search over workers.

The caller keeps the graph, of digests alone, so no state is counted twice and the reduction is the same as in
one process. Workers run the app, the switches and the properties. A state goes to the worker that found it,
which has it at hand, unless another has nothing to do.
"""

from collections.abc import Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, wait
from dataclasses import replace
from operator import methodcaller
from typing import cast

from veriproxy.errors import InputError
from veriproxy.explore.search.graph import Graph, Node
from veriproxy.explore.search.system import Expansion
from veriproxy.explore.search.tally import Stop, Stopped, Tally
from veriproxy.explore.search.tasks import Job, Recipe, Report, Work, perform

_BATCH = 1000  # states in a task
_WALKS = 25  # walks in a task
_PATIENCE = 0.1  # seconds between looks at the limits


class Crew:
    """Some workers, each with one task at a time. `root` is the digest of the initial state."""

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
        waiting: list[list[Node]] = [[] for _ in self._lanes]
        given: dict[int, list[Node]] = {}
        ready: dict[object, tuple[Expansion, int]] = {}  # expansions that came before they were wanted

        def want(node: Node) -> None:
            if node.state in ready:
                self._tally.check()
                expansion, lane = ready.pop(node.state)
                node.held |= 1 << lane
                graph.open(node, expansion)
            else:
                held = node.parent.held if node.parent else 0
                waiting[max(held.bit_length() - 1, 0)].append(node)

        graph = Graph(self._root, self._tally, reduce, want)
        want(graph.root)
        while self._busy or any(waiting) or not graph.close():
            graph.work()
            for lane in sorted(self._idle(), key=lambda lane: len(waiting[lane])):  # the poor take first
                # With no states, a worker still loads the app while the first one does.
                if (nodes := _share(waiting, lane)) or lane not in self._briefed:
                    given[lane] = nodes
                    self._start(lane, methodcaller("expand", [_job(node, lane) for node in nodes]))
            for lane, report in self._reports():
                if report is None:
                    for node in graph.nodes.values():
                        node.held &= ~(1 << lane)
                else:
                    for digest, expansion in report.expansions.items():
                        if digest not in graph.nodes or graph.nodes[digest].todo is None:
                            ready[digest] = expansion, lane
                for node in given.pop(lane):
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


def _share(waiting: list[list[Node]], lane: int) -> list[Node]:
    """The lane's own newest states, or else half of the longest queue."""
    queue = waiting[lane] or max(waiting, key=len)
    count = min(_BATCH, len(queue) if queue is waiting[lane] else len(queue) // 2)
    nodes = queue[len(queue) - count :]
    del queue[len(queue) - count :]
    return nodes[::-1]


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
