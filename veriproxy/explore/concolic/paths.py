"""Runs a handler until each of its paths has an input.

The runs so far form a tree of decisions. A node is finished when no input reaches it that fails all its
children's conditions; until then, the solver is asked for such an input.
"""

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from veriproxy.explore.concolic.solver import Solver, Space, TooHard
from veriproxy.explore.concolic.terms import Evaluator, Term, Values, all_of, equal, negate
from veriproxy.explore.concolic.trail import Decision, Trail

MAX_RUNS = 500


@dataclass(slots=True)
class _Node:
    path: tuple[Term, ...]
    decision: Decision | None = None  # the first that was made here
    children: dict[Term, "_Node"] = field(default_factory=dict)
    strays: list[Term] = field(default_factory=list)  # inputs that should have made a child, and did not


class Paths:
    """The paths of one handler from one state."""

    def __init__(
        self, space: Space, solver: Solver, run: Callable[[Values], Trail], known: Sequence[Values] = ()
    ) -> None:
        """`known` are inputs that are used anyway, and so better than new ones."""
        self.inputs: list[Values] = []
        self.gaps: list[str] = []
        self._space, self._solver, self._run = space, solver, run
        self._ready = [Evaluator(values) for values in (*known, *space.usual)]
        self._root = _Node(())
        self._open: deque[_Node] = deque()  # shallow ones first, so that a budget cuts off only details
        self._follow(self._ready[0].values)
        while self._open and self._extend(self._open.popleft()):
            pass

    def _extend(self, node: _Node) -> bool:
        """Looks for one more child. False once the budget is spent."""
        decision = node.decision
        assert decision is not None
        if any(negate(condition) in node.children for condition in node.children):
            return True
        try:
            values = self._find([*node.path, *map(negate, (*node.children, *node.strays))])
        except TooHard:
            self.gaps.append(f"{decision.place}: the condition is too hard for the solver")
            return True
        if values is None:
            return True
        if len(node.children) + len(node.strays) >= decision.tries:
            self.gaps.append(f"{decision.place}: {decision.loss}")
            return True
        if len(self.inputs) >= MAX_RUNS:
            self.gaps.append(f"{decision.place}: only {MAX_RUNS} of the handler's paths were tried")
            return False
        before = len(node.children)
        self._follow(values)
        if len(node.children) == before:
            node.strays.append(all_of(equal(v, values[v.name]) for v in self._space.variables))
        self._open.append(node)
        return True

    def _find(self, conditions: list[Term]) -> Values | None:
        for value_of in self._ready:
            if all(map(value_of, reversed(conditions))):
                return value_of.values
        return self._solver.solve(self._space, conditions)

    def _follow(self, values: Values) -> None:
        trail = self._run(values)
        self.inputs.append(values)
        self.gaps += trail.gaps
        node = self._root
        for decision in trail.decisions:
            if node.decision is None:
                node.decision = decision
                self._open.append(node)
            if decision.condition not in node.children:
                node.children[decision.condition] = _Node((*node.path, decision.condition))
            node = node.children[decision.condition]
