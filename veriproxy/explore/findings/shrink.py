"""Shortens the run that a depth-first search happened to take to a violation."""

from collections import deque
from collections.abc import Hashable, Sequence
from time import monotonic

from veriproxy.explore.search.system import Expansion, Remark, System

_EXPANSIONS = 5_000  # for the search for a shortest run
SECONDS = 3.0  # in all; past that, the shortest so far will do


def shrink(system: System, remark: Remark, path: Sequence[str]) -> tuple[str, ...]:
    """A run to the same violation. It is the shortest there is, where the system is small."""
    return _Shrinker(system, remark).shrink(tuple(path))


class _Shrinker:
    def __init__(self, system: System, remark: Remark) -> None:
        self._system = system
        self._wanted = remark.identity
        self._known: dict[Hashable, Expansion] = {}
        self._due = monotonic() + SECONDS

    def shrink(self, path: tuple[str, ...]) -> tuple[str, ...]:
        path = self._try(path, len(path)) or path
        while path and (shorter := self._shorter(path)) is not None:
            path = shorter
        shortest = self._breadth_first(len(path))
        return path if shortest is None else shortest

    def _shorter(self, path: tuple[str, ...]) -> tuple[str, ...] | None:
        """Leaves one step out, or puts it off to the end."""
        for at in reversed(range(len(path))):
            rest = path[:at] + path[at + 1 :]
            for attempt in (rest, (*rest, path[at])):
                if monotonic() > self._due:
                    return None
                if (found := self._try(attempt, len(path) - 1)) is not None:
                    return found
        return None

    def _try(self, names: Sequence[str], most: int) -> tuple[str, ...] | None:
        """Takes those of the steps that are possible, then lets the system run on by itself."""
        state, remaining = self._system.initial, iter(names)
        taken: list[str] = []
        while True:
            expansion = self._expand(state)
            if self._shows(expansion.remarks):
                return tuple(taken)
            if len(taken) >= most or not expansion.moves:
                return None
            moves = {move[0]: move for move in expansion.moves}
            move = next((moves[name] for name in remaining if name in moves), None)
            name, state, _, remarks = move or min(expansion.moves, key=lambda move: move[2].rank is None)
            taken.append(name)
            if self._shows(remarks):
                return tuple(taken)

    def _breadth_first(self, below: int) -> tuple[str, ...] | None:
        queue: deque[tuple[Hashable, tuple[str, ...]]] = deque([(self._system.initial, ())])
        seen = {self._system.initial}
        for _ in range(_EXPANSIONS):
            if not queue or len(queue[0][1]) >= below or monotonic() > self._due:
                break
            state, path = queue.popleft()
            expansion = self._expand(state)
            if self._shows(expansion.remarks):
                return path
            for name, after, _, remarks in expansion.moves:
                if self._shows(remarks) and len(path) + 1 < below:
                    return *path, name
                if after not in seen:
                    seen.add(after)
                    queue.append((after, (*path, name)))
        return None

    def _expand(self, state: Hashable) -> Expansion:
        if state not in self._known:
            self._known[state] = self._system.expand(state)
        return self._known[state]

    def _shows(self, remarks: Sequence[Remark]) -> bool:
        return any(remark.identity == self._wanted for remark in remarks)
