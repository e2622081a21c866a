"""The search with state hashing and dynamic partial-order reduction.

Classic DPOR looks for races along the current path, so it is wrong wherever that path stops at a state seen
before. Here each state keeps a summary of its future instead: for each enabled actor, the accesses of all the
later steps that descend from that actor's next one, by one step enabling another. A state starts by following
one actor. When a step that it follows conflicts with something in another actor's future, the two could
happen in the other order, so the state follows that actor too. Summaries only grow, and flow backwards along
every edge until nothing changes. The result is therefore sound in any order of work, and around cycles.

At that fixed point, each run of the system is, but for the order of steps that don't conflict, the start of a
run in the graph. By induction on its length: if it has a step that the state follows, then nothing before
that step conflicts with it, or the summary would have shown so, and the step can be moved to the front. If it
has none, it can start after any followed step. That can't go on for ever, because `close` makes sure that
each state leads to one that follows all its moves.

So every remark on a step is found. Every quiet state and every last state is reached exactly, since each
state follows an actor that has to move before the system is quiet, or else follows them all.
"""

from collections.abc import Callable, Hashable, Iterable, Sequence

from veriproxy.explore.search.system import Access, Expansion, Move, System
from veriproxy.explore.search.tally import Tally


class Node:
    """A state that the search has reached."""

    __slots__ = (
        "active",
        "changed",
        "depth",
        "future",
        "held",
        "left",
        "name",
        "parent",
        "sources",
        "state",
        "todo",
    )

    def __init__(self, state: Hashable, parent: "Node | None", name: str) -> None:
        self.state = state
        self.parent = parent
        self.name = name  # of the transition from the parent
        self.depth: int = parent.depth + 1 if parent else 0
        self.sources: list[tuple[Node, _Class | None]] = []  # the edges that lead here
        self.todo: list[Move] | None = None  # the moves to follow; None until the state is expanded
        self.left: Sequence[Move] = ()  # the moves that are put off
        self.future: dict[str, int] | None = None  # for each enabled actor, a mask of classes
        self.changed = False  # the future has grown since the sources last saw it
        self.active = False  # it is on the stack
        self.held = 0  # a mask of the workers that have the state

    def path(self) -> tuple[str, ...]:
        names, node = [], self
        while node.parent:
            names.append(node.name)
            node = node.parent
        return tuple(reversed(names))


class _Class:
    """The steps that have one access."""

    __slots__ = ("access", "actor", "bit", "rivals")

    def __init__(self, access: Access, bit: int) -> None:
        self.access = access
        self.actor = access.actor
        self.bit = bit
        self.rivals = 0  # the classes of other actors that conflict with it


class Graph:
    """The states and edges so far. It asks for expansions through `want`, and is given them by `open`."""

    def __init__(self, initial: Hashable, tally: Tally, reduce: bool, want: Callable[[Node], None]) -> None:
        self._tally = tally
        self._reduce = reduce
        self._want = want
        self.root = Node(initial, None, "")
        self.nodes = {initial: self.root}
        self._ends: list[Node] = []
        self._cut: set[Node] = set()
        self._classes: dict[Access, _Class] = {}
        self._stack: list[Node] = []

    def open(self, node: Node, expansion: Expansion) -> None:
        """Takes in a state's moves, and picks the first to follow."""
        moves, remarks, allowed = expansion
        tally = self._tally
        tally.states += 1
        if node.depth > tally.depth:
            tally.depth = node.depth
        if remarks:
            tally.record(remarks, node.path)
        if not moves:
            self._ends.append(node)
        node.todo = list(reversed(moves) if allowed is None else (moves[at] for at in reversed(allowed)))
        if self._reduce:
            node.future = {move[2].actor: 0 for move in moves}
            node.changed = True
            if allowed is None and len(moves) > 1 and (first := _first_actor(moves)) is not None:
                node.left, node.todo = node.todo, []
                _choose(node, first)
        node.active = True
        self._stack.append(node)

    def work(self) -> None:
        """Follows moves, depth first, until all that is left waits for an expansion."""
        stack = self._stack
        while stack:
            node = stack[-1]
            if node.todo:
                self._follow(node, node.todo.pop())
                continue
            stack.pop()
            node.active = False
            if node.changed:
                node.changed = False
                for source, step in node.sources:
                    if step:
                        self._absorb(source, step, node)

    def close(self) -> bool:
        """With no work left, widens each cycle that puts off a move for ever. True if there was none."""
        nodes = self.nodes.values()
        anchored = _ancestors((node for node in nodes if not node.left), set())
        closed = len(anchored) == len(nodes)
        for node in reversed(nodes) if not closed else ():
            if node not in anchored:
                _choose_all(node)
                self._wake(node)
                _ancestors([node], anchored)
        if closed:
            ending = _ancestors([*self._ends, *self._cut], set())
            self._tally.endless = len(nodes) - len(ending)
            self._tally.way_to_endless = next((node.path() for node in nodes if node not in ending), ())
        return closed

    def _follow(self, node: Node, move: Move) -> None:
        name, state, access, remarks = move
        tally = self._tally
        tally.transitions += 1
        if remarks:
            tally.record(remarks, lambda: (*node.path(), name))
        step = None
        if self._reduce and not access.patient:  # neither that nor what follows can overtake anything
            step = self._classes.get(access) or self._classify(access)
        target = self.nodes.get(state)
        if target is None:
            target = self.nodes[state] = Node(state, node, name)
            target.sources.append((node, step))
            self._reach(target)
        else:
            target.sources.append((node, step))
            if step and target.future is not None:
                self._absorb(node, step, target)
            elif target in self._cut and node.depth + 1 < target.depth:
                target.parent, target.name, target.depth = node, name, node.depth + 1
                self._cut.remove(target)
                self._reach(target)
        if self._cut and target in self._cut:
            _choose_all(node)  # nothing is known of the future that way

    def _reach(self, node: Node) -> None:
        limit = self._tally.limits.depth
        if limit is not None and node.depth > limit:
            self._cut.add(node)
        else:
            self._want(node)
        self._tally.cut = len(self._cut)

    def _absorb(self, node: Node, step: _Class, target: Node) -> None:
        """Adds the target's future to that of a state before it, and follows the actors that race."""
        future, later = node.future, target.future
        assert future is not None and later is not None
        mover, own = step.actor, step.bit
        for actor, classes in later.items():
            if actor == mover or actor not in future:
                own |= classes
            elif classes & ~future[actor]:
                future[actor] |= classes
                node.changed = True
        if own & ~future[mover]:
            future[mover] |= own
            node.changed = True
        for move in node.left:
            actor = move[2].actor
            if actor not in later or later[actor] & step.rivals:
                _choose(node, actor)
        if node.changed or node.todo:
            self._wake(node)

    def _wake(self, node: Node) -> None:
        if not node.active:
            node.active = True
            self._stack.append(node)

    def _classify(self, access: Access) -> _Class:
        new = _Class(access, 1 << len(self._classes))
        for other in self._classes.values():
            if other.actor != new.actor and access.conflicts(other.access):
                other.rivals |= new.bit
                new.rivals |= other.bit
        self._classes[access] = new
        return new


def search(system: System, tally: Tally, reduce: bool) -> None:
    """Explores in this process. Raises Stopped at a limit."""

    def expand(node: Node) -> None:
        tally.check()
        graph.open(node, system.expand(node.state))

    graph = Graph(system.initial, tally, reduce, expand)
    expand(graph.root)
    graph.work()
    while not graph.close():
        graph.work()


def _first_actor(moves: Sequence[Move]) -> str | None:
    best, lowest = None, 0
    for _, _, access, _ in moves:
        if access.rank is not None and (best is None or access.rank < lowest):
            best, lowest = access.actor, access.rank
    return best


def _choose(node: Node, actor: str) -> None:
    """Follows every move of one actor, since those are alternatives."""
    assert node.todo is not None
    chosen = [move for move in node.left if move[2].actor == actor]
    if any(move[2].opaque for move in chosen):
        _choose_all(node)
    elif chosen:
        node.todo += chosen
        node.left = [move for move in node.left if move[2].actor != actor] or ()


def _choose_all(node: Node) -> None:
    assert node.todo is not None
    node.todo += node.left
    node.left = ()


def _ancestors(nodes: Iterable[Node], seen: set[Node]) -> set[Node]:
    """Adds to `seen` the nodes, and all that lead to one of them."""
    stack = list(nodes)
    seen.update(stack)
    while stack:
        for source, _ in stack.pop().sources:
            if source not in seen:
                seen.add(source)
                stack.append(source)
    return seen
