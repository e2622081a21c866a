"""A program as one graph without cycles, and the two passes that cut it down."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from enum import Enum, auto

from veriproxy.p4 import code
from veriproxy.p4.code import Argument, Expr, Op, Opaque, Var
from veriproxy.p4.interpreter import OPERATORS, UNKNOWN
from veriproxy.p4.program import Table

PORT = Var("$", "port", 16)  # the one that the copy is queued for
ARRIVAL = Var("$", "arrival", code.INGRESS_PORT.width)
RESHAPED = Var("$", "reshaped", 1)  # the next parser may not find the headers that this switch has


class Kind(Enum):
    DO = auto()  # target = expr
    IF = auto()  # expr; next is then and otherwise
    APPLY = auto()  # a next for each of `outcomes`
    MULTICAST = auto()  # by the group in `target`; next is a replica's way, and that for no such group
    CLONE = auto()  # by the session in `target`; next is a replica's way, and the packet's own
    CUT = auto()  # a place to start a table of the engine; one must if `expr` is 1
    SEND = auto()  # to PORT. With `expr` 1 no parser can be trusted beyond Ethernet, and with 2 not at all
    DROP = auto()
    MISS = auto()
    GIVE_UP = auto()


@dataclass(slots=True, eq=False)
class Node:
    kind: Kind
    next: tuple[Node, ...] = ()
    expr: Expr = 0
    target: Var = PORT
    table: Table | None = None
    outcomes: tuple[tuple[str, bool], ...] = ()  # an action, and whether the table had a hit
    guards: tuple[Expr, ...] = ()  # the validity of each key's header
    text: str = ""  # what is given up on
    parsing: bool = False
    known: Mapping[Var, int] = field(default_factory=dict)  # at a table: what is the same on every way there
    live: frozenset[Var | Argument] = field(default_factory=frozenset)  # what is read from here on


def ordered(start: Node) -> list[Node]:
    """The nodes from `start`, each after all that follow it."""
    done: dict[Node, None] = {}
    waiting = [start]
    while waiting:
        if missing := [one for one in waiting[-1].next if one not in done]:
            waiting += missing
        else:
            done[waiting.pop()] = None
    return list(done)


def rewritten(expr: Expr, leaf: Callable[[Expr], Expr]) -> Expr:
    """With other leaves, and constants folded."""
    if isinstance(expr, Opaque):
        return Opaque(rewritten(expr.base, leaf), rewritten(expr.count, leaf))
    if not isinstance(expr, Op):
        return leaf(expr)
    name, operands = expr.name, tuple(rewritten(one, leaf) for one in expr.operands)
    first = operands[0]
    if name == "?":
        return operands[1 if first else 2] if isinstance(first, int) else Op(name, operands)
    if name in ("and", "or"):
        for one, other in (operands, operands[::-1]):
            if isinstance(one, int):
                return int(bool(one)) if bool(one) == (name == "or") else other
    elif all(isinstance(one, int) for one in operands):
        return Opaque() if (value := OPERATORS[name](*operands)) is UNKNOWN else int(value)
    return Op(name, operands)


def _implied(condition: Expr, truth: bool) -> Iterator[tuple[Var, int]]:
    if isinstance(condition, Var) and condition.width == 1:
        yield condition, int(truth)
    elif isinstance(condition, Op) and condition.name in ("not", "and" if truth else "or"):
        for operand in condition.operands:
            yield from _implied(operand, truth != (condition.name == "not"))


def folded(start: Node, followed: Collection[Var]) -> Node:
    """Fills in those of some values that are the same on every way to a node. They start as zero."""
    facts: dict[Node, Mapping[Var, int]] = {start: dict.fromkeys(followed, 0)}
    for node in reversed(ordered(start)):
        if (known := facts.pop(node, None)) is None:
            continue

        def leaf(expr: Expr, known: Mapping[Var, int] = known) -> Expr:
            return known.get(expr, expr) if isinstance(expr, Var) else expr

        node.expr = rewritten(node.expr, leaf)
        node.known = known if node.table else {}
        node.guards = tuple(map(leaf, node.guards))
        if node.kind is Kind.IF and isinstance(node.expr, int):
            node.next = (node.next[not node.expr],) * 2
        for index, following in enumerate(node.next):
            after = known
            if node.kind is Kind.IF:
                after = {
                    **known,
                    **{var: on for var, on in _implied(node.expr, not index) if var in followed},
                }
            elif node.kind is Kind.DO and node.target in followed:
                after = {var: value for var, value in known.items() if var != node.target}
                after |= (
                    {node.target: node.expr & (1 << node.target.width) - 1}
                    if isinstance(node.expr, int)
                    else {}
                )
            before = facts.get(following, after)
            facts[following] = after if before is after else dict(before.items() & after.items())
    return start


def _reads(*exprs: Expr) -> frozenset[Var | Argument]:
    return frozenset(one for expr in exprs for one in code.parts_of(expr) if isinstance(one, Var | Argument))


def pruned(start: Node, on_wire: frozenset[Var]) -> Node:
    """A copy with only what decides a packet's ports, or the fields `on_wire` as it leaves."""
    new: dict[Node, Node] = {}
    for node in ordered(start):
        following = tuple(new[one] for one in node.next)
        live = frozenset().union(*(one.live for one in following))
        if node.kind is Kind.DO:
            idle = node.target not in live or node.target == node.expr
            live = live - {node.target} | _reads(node.expr)
        elif node.kind is Kind.IF:
            idle, live = following[0] is following[1], live | _reads(node.expr)
        elif node.table:
            named = {
                one for one, (action, hit) in zip(following, node.outcomes, strict=True) if action or not hit
            }
            kept = frozenset(one for one in live if isinstance(one, Var))
            idle = len(named) == 1 and kept == live
            live = kept | _reads(*node.guards, *(key.var for key in node.table.keys))
        else:
            idle = False
            if node.kind is Kind.SEND:
                live = on_wire | {PORT}
            elif node.kind in (Kind.MULTICAST, Kind.CLONE):
                live = following[0].live - {PORT, code.EGRESS_RID} | following[1].live | {node.target}
        new[node] = following[0] if idle else replace(node, next=following, live=live)
    return new[start]
