"""Finds where one class can fail: the switches may choose so that no copy of a packet ends well."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain

from veriproxy import _native
from veriproxy.verify.steps import Branch, End, Step, Steps

_UP_TO_CONTROLLER = _native.CAUSES.index(
    "{switch} sends them to the controller, which may or may not deliver them"
)


@dataclass(frozen=True, slots=True)
class Goal:
    """What counts as ending well."""

    met_by: Callable[[Step], bool]
    needs_loss: bool  # it is a failure only if some copy is lost; a drop or a loop won't do


NO_BLACK_HOLE = Goal(lambda step: step.end <= End.DROP_RULE, needs_loss=True)


def ways_to_fail(steps: Steps, starts: Sequence[int], goal: Goal) -> Iterator[list[Step]]:
    """For each start whose packets may fail, the way of one copy. It is certain if it can be."""
    nodes = steps.reached(starts)
    sure = _first_steps(steps, nodes, goal, certain=True)
    possible = sure if all(one in sure for one in starts) else _first_steps(steps, nodes, goal, certain=False)
    for start in starts:
        first_steps = sure if start in sure else possible
        way = {start: first_steps[start]} if start in first_steps else {}
        node = start
        while way and (node := way[node].next) in first_steps and node not in way:
            way[node] = first_steps[node]
        if way and (not node or node in way):
            yield list(way.values()) if start in sure else _in_doubt(steps, list(way.values()), goal)


def _is_open(step: Step, goal: Goal) -> bool:
    """Whether the model can't say if the copy meets the goal."""
    return step.end == End.UNKNOWN or (step.end == End.CONTROLLER and not goal.met_by(step))


def _hopeless(steps: Steps, nodes: list[int], goal: Goal, certain: bool) -> dict[int, list[Branch]]:
    """The branches in which no copy may meet the goal."""
    hopeless = {node: [one for one in steps.branches(node) if not (certain and one.doubt)] for node in nodes}

    def saves(step: Step) -> bool:
        if step.optional or _is_open(step, goal):
            return certain
        return not hopeless[step.next] if step.next else goal.met_by(step)

    changed = True
    while changed:  # a copy that circles never ends well, so start from all branches and strike out
        changed = False
        for node in reversed(nodes):
            kept = [branch for branch in hopeless[node] if not any(map(saves, branch.steps))]
            changed |= len(kept) < len(hopeless[node])
            hopeless[node] = kept
    return hopeless


def _first_steps(steps: Steps, nodes: list[int], goal: Goal, certain: bool) -> dict[int, Step]:
    """For each node from which the packets can fail, the first step of a copy that shows how."""
    hopeless = _hopeless(steps, nodes, goal, certain)
    leaving = [branch.steps for node in reversed(nodes) for branch in hopeless[node]]
    first_steps: dict[int, Step] = {}

    def spread(shows: Callable[[Step], bool]) -> None:
        changed = True
        while changed:
            changed = False
            for step in chain.from_iterable(leaving):
                if step.node not in first_steps and (step.next in first_steps or shows(step)):
                    first_steps[step.node], changed = step, True

    if goal.needs_loss:
        spread(lambda step: step.end == End.LOST)
    else:
        # An unknown fate is reported as undecided in any case, so it need not be shown here.
        spread(lambda step: not step.next and step.end != End.UNKNOWN and not goal.met_by(step))
        spread(lambda step: bool(step.next and hopeless[step.next]))
    return first_steps


def _in_doubt(steps: Steps, way: list[Step], goal: Goal) -> list[Step]:
    """The way, marked with the doubt that keeps its failure from being certain."""
    if any(step.doubt for step in way):
        return way
    doubts = [(way[-1], 0)] + [
        (step, branch.doubt)
        for node in steps.reached([way[0].node])
        for branch in steps.branches(node)
        for step in branch.steps
    ]
    for step, of_branch in doubts:
        own = _is_open(step, goal) and (step.cause if step.end == End.UNKNOWN else _UP_TO_CONTROLLER)
        if doubt := own or step.doubt or of_branch:
            return [*way[:-1], way[-1]._replace(doubt=doubt, doubt_at=step)]
    return way
