"""Finds where one class is lost: some copy is, and no other copy ends well."""

from collections.abc import Iterator, Sequence

from veriproxy.verify.steps import Branch, End, Step, Steps


def ways_to_loss(steps: Steps, starts: Sequence[int]) -> Iterator[list[Step]]:
    """For each start whose packets may all be lost, the way to one lost copy. It is certain if it can be."""
    nodes = steps.reached(starts)
    sure = _first_steps(steps, nodes, certain=True)
    possible = sure if all(start in sure for start in starts) else _first_steps(steps, nodes, certain=False)
    for start in starts:
        first_steps = sure if start in sure else possible
        if start in first_steps:
            way = [first_steps[start]]
            while way[-1].next:
                way.append(first_steps[way[-1].next])
            yield way if start in sure else _in_doubt(steps, way)


def _first_steps(steps: Steps, nodes: list[int], certain: bool) -> dict[int, Step]:
    """For each node from which the packets can all be lost, the first step towards a lost copy."""
    hopeless = {node: [one for one in steps.branches(node) if not (certain and one.doubt)] for node in nodes}

    def may_end_well(branch: Branch) -> bool:
        return any(
            (certain if step.optional or step.end == End.UNKNOWN else step.end <= End.DROP_RULE)
            for step in branch.steps
            if not step.next or step.optional or not hopeless[step.next]
        )

    changed = True
    while changed:  # a copy that circles never ends well, so start from all branches and strike out
        changed = False
        for node in reversed(nodes):
            kept = [branch for branch in hopeless[node] if not may_end_well(branch)]
            changed |= len(kept) < len(hopeless[node])
            hopeless[node] = kept

    first_steps: dict[int, Step] = {}
    changed = True
    while changed:
        changed = False
        for node in reversed(nodes):
            for step in (step for branch in hopeless[node] for step in branch.steps):
                if node not in first_steps and (step.end == End.LOST or step.next in first_steps):
                    first_steps[node], changed = step, True
    return first_steps


def _in_doubt(steps: Steps, way: list[Step]) -> list[Step]:
    """The way, marked with the doubt about other copies that keeps its loss from being certain."""
    if any(step.doubt for step in way):
        return way
    for node in steps.reached([way[0].node]):
        for branch in steps.branches(node):
            for step in branch.steps:
                if doubt := branch.doubt or step.doubt or (step.end == End.UNKNOWN and step.cause):
                    return [*way[:-1], way[-1]._replace(doubt=doubt, doubt_at=step)]
    return way
