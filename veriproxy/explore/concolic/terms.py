"""Integer expressions over a handler's inputs, with Python's unbounded arithmetic.

A condition is a term that is 0 or 1. Terms are interned, so equal ones are the same object, and each knows
its bounds, which decide many conditions at once and tell the solver how many bits it needs.
"""

import operator
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from enum import Enum, auto
from itertools import groupby
from weakref import WeakValueDictionary


class Op(Enum):
    CONSTANT = auto()
    VARIABLE = auto()
    ADD = auto()
    SUBTRACT = auto()
    MULTIPLY = auto()
    DIVIDE = auto()  # rounds down; the divisor is positive
    MODULO = auto()  # likewise
    AND = auto()
    OR = auto()
    XOR = auto()
    EQUAL = auto()
    LESS = auto()
    NOT = auto()
    ALL = auto()
    CHOOSE = auto()


@dataclass(frozen=True, slots=True, eq=False, weakref_slot=True)
class Term:
    op: Op
    operands: tuple["Term", ...]
    low: int
    high: int
    name: str = ""
    depth: int = 0
    inputs: frozenset[str] = frozenset()  # the names of its variables

    @property
    def bits(self) -> int:
        """Enough for any of its values, with a sign."""
        return max(self.low.bit_length(), self.high.bit_length()) + 1


Operand = Term | int
Values = Mapping[str, int]

_MEANING: dict[Op, Callable[..., int]] = {
    Op.ADD: operator.add,
    Op.SUBTRACT: operator.sub,
    Op.MULTIPLY: operator.mul,
    # A path's own conditions keep the divisor positive, but any input may be tried against them.
    Op.DIVIDE: lambda a, b: a // max(b, 1),
    Op.MODULO: lambda a, b: a % max(b, 1),
    Op.AND: operator.and_,
    Op.OR: operator.or_,
    Op.XOR: operator.xor,
    Op.EQUAL: operator.eq,
    Op.LESS: operator.lt,
    Op.NOT: operator.not_,
    Op.ALL: lambda *conditions: all(conditions),
    Op.CHOOSE: lambda condition, a, b: a if condition else b,
}
_interned: WeakValueDictionary[object, Term] = WeakValueDictionary()


def term(value: Operand) -> Term:
    if isinstance(value, Term):
        return value
    value = int(value)
    return _interned.get(value) or _interned.setdefault(value, Term(Op.CONSTANT, (), value, value))


TRUE, FALSE = term(1), term(0)


def variable(name: str, bits: int) -> Term:
    made = Term(Op.VARIABLE, (), 0, (1 << bits) - 1, name, inputs=frozenset([name]))
    return _interned.setdefault((name, bits), made)


def apply(op: Op, *given: Operand) -> Term:
    operands = tuple(map(term, given))
    if known := _interned.get((op, operands)):
        return known
    inputs = frozenset().union(*(operand.inputs for operand in operands))
    if not inputs:
        return term(_MEANING[op](*(operand.low for operand in operands)))
    low, high = _bounds(op, operands)
    if low == high:
        return term(low)
    depth = 1 + max(operand.depth for operand in operands)
    return _interned.setdefault((op, operands), Term(op, operands, low, high, "", depth, inputs))


def _bounds(op: Op, operands: tuple[Term, ...]) -> tuple[int, int]:
    if op in (Op.NOT, Op.ALL):
        return 0, 1
    a, b = operands[-2:]
    match op:
        case Op.CHOOSE:
            return min(a.low, b.low), max(a.high, b.high)
        case Op.EQUAL:
            return int(a is b), int(a.low <= b.high and b.low <= a.high)
        case Op.LESS:
            return int(a.high < b.low), int(a is not b and a.low < b.high)
        case Op.MODULO:
            return 0, max(b.high, 1) - 1
        case Op.AND if a.low >= 0 or b.low >= 0:
            return 0, min(side.high for side in (a, b) if side.low >= 0)
        case Op.AND | Op.OR | Op.XOR:
            limit = 1 << (max(a.bits, b.bits) - 1)
            return (0 if a.low >= 0 and b.low >= 0 else -limit), limit - 1
    corners = [_MEANING[op](x, y) for x in (a.low, a.high) for y in (b.low, b.high)]
    return min(corners), max(corners)


def add(a: Operand, b: Operand) -> Term:
    return term(b) if term(a) is FALSE else term(a) if term(b) is FALSE else apply(Op.ADD, a, b)


def multiply(a: Operand, b: Operand) -> Term:
    return term(b) if term(a) is TRUE else term(a) if term(b) is TRUE else apply(Op.MULTIPLY, a, b)


def divide(a: Operand, b: Operand) -> Term:
    return term(a) if term(b) is TRUE else apply(Op.DIVIDE, a, b)


def equal(a: Operand, b: Operand) -> Term:
    return apply(Op.EQUAL, a, b)


def less(a: Operand, b: Operand) -> Term:
    return apply(Op.LESS, a, b)


def between(low: int, value: Term, high: int) -> Term:
    """Both ends are included."""
    return all_of([less(low - 1, value), less(value, high + 1)])


def negate(condition: Term) -> Term:
    return condition.operands[0] if condition.op is Op.NOT else apply(Op.NOT, condition)


def all_of(conditions: Iterable[Term]) -> Term:
    left = [condition for condition in dict.fromkeys(conditions) if condition is not TRUE]
    if FALSE in left:
        return FALSE
    return left[0] if len(left) == 1 else apply(Op.ALL, *left)


def any_of(conditions: Iterable[Term]) -> Term:
    return negate(all_of(map(negate, conditions)))


def one_of(value: Term, choices: Iterable[int]) -> Term:
    runs = groupby(enumerate(sorted(set(choices))), lambda numbered: numbered[1] - numbered[0])
    ranges = ([choice for _, choice in run] for _, run in runs)
    return any_of(equal(value, r[0]) if len(r) == 1 else between(r[0], value, r[-1]) for r in ranges)


def choose(condition: Term, a: Operand, b: Operand) -> Term:
    if not condition.inputs:
        return term(a if condition.low else b)
    return apply(Op.CHOOSE, condition, a, b)


def split(value: Term, count: int, bits: int) -> list[Term]:
    """The value's digits of so many bits each, the most significant first."""
    if count == 1 and value.low >= 0 and value.high < 1 << bits:
        return [value]
    return [apply(Op.MODULO, divide(value, 1 << (bits * i)), 1 << bits) for i in reversed(range(count))]


def join(digits: Iterable[Operand], base: int) -> Term:
    total = FALSE
    for digit in digits:
        total = add(multiply(total, base), digit)
    return total


class Evaluator:
    """Gives the value of any term for one input."""

    def __init__(self, values: Values) -> None:
        self.values = dict(values)
        self._known: dict[Term, int] = {}

    def __call__(self, term: Term) -> int:
        if not term.operands:
            return self.values[term.name] if term.name else term.low
        if (value := self._known.get(term)) is None:
            value = self._known[term] = int(_MEANING[term.op](*map(self, term.operands)))
        return value
