"""Finds an input that meets some conditions, with z3.

Of all such inputs it gives the one nearest to the space's usual ones. That keeps packets natural, and makes
the answer the same in every process, whatever z3 happens to try first.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from types import ModuleType
from typing import Any

from veriproxy.errors import InputError
from veriproxy.explore.concolic.terms import Op, Term, Values

EFFORT = 20_000_000  # for one question, in z3's own steps, which don't depend on the machine's speed


@dataclass(frozen=True, eq=False)
class Space:
    """The inputs of a handler."""

    variables: tuple[Term, ...]  # an earlier one is the first to get its usual value
    usual: tuple[Values, ...]  # whole inputs, the best first
    second_best: Mapping[str, tuple[int, ...]] = field(default_factory=dict)
    limits: tuple[Term, ...] = ()  # conditions that every input meets

    @cached_property
    def together(self) -> frozenset[str]:
        """What differs among the usual inputs belongs together, as a host's MAC and IP addresses do."""
        return frozenset(name for usual in self.usual for name in usual if usual[name] != self.usual[0][name])


class TooHard(Exception):
    """z3 gave up."""


class Solver:
    def __init__(self) -> None:
        self._answers: dict[tuple[Space, frozenset[Term]], Values | None] = {}
        self._numbers: dict[Term, Any] = {}
        self._conditions: dict[Term, Any] = {}

    def solve(self, space: Space, conditions: Iterable[Term]) -> Values | None:
        found: dict[str, int] = {}
        for group in _independent([*space.limits, *conditions], space.together):
            key = (space, frozenset(group))
            if key not in self._answers:
                self._answers[key] = self._nearest(space, group)
            if (answer := self._answers[key]) is None:
                return None
            found |= answer
        return {**_by_likeness(space, found)[0], **found}

    def _nearest(self, space: Space, conditions: list[Term]) -> Values | None:
        """Values for the variables of these conditions."""
        choice = _Choice([self._condition(condition) for condition in conditions])
        if not choice.insist():
            return None
        names = frozenset().union(*(condition.inputs for condition in conditions))
        symbols = {v.name: self._number(v).arg(1) for v in space.variables if v.name in names}
        together = [name for name in symbols if name in space.together]
        found: dict[str, int] = {}
        for usual in space.usual:
            if together and choice.insist(*(symbols[name] == usual[name] for name in together)):
                found = {name: usual[name] for name in together}
                break
        for name, symbol in symbols.items():
            if name not in found:
                wanted = [usual[name] for usual in _by_likeness(space, found)]
                found[name] = choice.nearest(symbol, [*wanted, *space.second_best.get(name, ())])
        return found

    def _condition(self, term: Term) -> Any:
        if term not in self._conditions:
            self._conditions[term] = self._translate_condition(term)
        return self._conditions[term]

    def _translate_condition(self, term: Term) -> Any:
        z3 = _z3()
        if term.op is Op.NOT:
            return z3.Not(self._condition(term.operands[0]))
        if term.op is Op.ALL:
            return z3.And([self._condition(operand) for operand in term.operands])
        if term.op in (Op.EQUAL, Op.LESS):
            bits = max(operand.bits for operand in term.operands)
            a, b = (_resized(self._number(operand), bits) for operand in term.operands)
            return a == b if term.op is Op.EQUAL else a < b
        return self._number(term) != 0

    def _number(self, term: Term) -> Any:
        """A signed bit vector, wide enough that nothing overflows."""
        if term not in self._numbers:
            self._numbers[term] = _resized(self._translate_number(term), term.bits)
        return self._numbers[term]

    def _translate_number(self, term: Term) -> Any:
        z3 = _z3()
        if term.op is Op.CONSTANT:
            return z3.BitVecVal(term.low, term.bits)
        if term.op is Op.VARIABLE:
            return z3.Concat(z3.BitVecVal(0, 1), z3.BitVec(term.name, term.bits - 1))
        if term.op in (Op.EQUAL, Op.LESS, Op.NOT, Op.ALL):
            return z3.If(self._condition(term), z3.BitVecVal(1, 2), z3.BitVecVal(0, 2))
        left, right = term.operands[-2:]
        bits = max(term.bits, left.bits, right.bits) + 1
        a, b = _resized(self._number(left), bits), _resized(self._number(right), bits)
        shift = right.low.bit_length() - 1
        by_shift = right.op is Op.CONSTANT and right.low > 0 and right.low == 1 << shift
        match term.op:
            case Op.CHOOSE:
                return z3.If(self._condition(term.operands[0]), a, b)
            case Op.ADD:
                return a + b
            case Op.SUBTRACT:
                return a - b
            case Op.MULTIPLY:
                return a << shift if by_shift else a * b
            case Op.DIVIDE if by_shift:
                return a >> shift
            case Op.DIVIDE:
                return z3.UDiv(a, b) if left.low >= 0 else (a - a % b) / b
            case Op.MODULO:
                return a & (right.low - 1) if by_shift else a % b
            case Op.AND:
                return a & b
            case Op.OR:
                return a | b
        return a ^ b


class _Choice:
    """Narrows the solutions of some conditions, one wish after another."""

    def __init__(self, conditions: list[Any]) -> None:
        self._solver = _z3().SimpleSolver()
        self._solver.set(rlimit=EFFORT)
        self._solver.add(conditions)
        self._model: Any = None

    def insist(self, *wishes: Any) -> bool:
        """Adds the wishes to the conditions, if they can be met."""
        z3 = _z3()
        if self._model is None or not all(z3.is_true(self._model.eval(wish, True)) for wish in wishes):
            answer = self._solver.check(*wishes)
            if answer == z3.unknown:
                raise TooHard
            if answer == z3.unsat:
                return False
            self._model = self._solver.model()
        self._solver.add(*wishes)
        return True

    def nearest(self, symbol: Any, wanted: list[int]) -> int:
        """The first wanted value that is possible, else the one with most leading bits like the first."""
        for value in dict.fromkeys(wanted):
            if self.insist(symbol == value):
                return value
        if not self._is_forced(symbol):
            for bit in reversed(range(symbol.size())):
                digit, usual = _z3().Extract(bit, bit, symbol), wanted[0] >> bit & 1
                self.insist(digit == usual)
        return int(self._model.eval(symbol, True).as_long())

    def _is_forced(self, symbol: Any) -> bool:
        return bool(self._solver.check(symbol != self._model.eval(symbol, True)) == _z3().unsat)


def _independent(conditions: list[Term], together: frozenset[str]) -> list[list[Term]]:
    """Groups that share no variable. Most come up again on other paths and in other states."""
    groups: dict[frozenset[str], list[Term]] = {}
    for condition in conditions:
        names = condition.inputs | together if condition.inputs & together else condition.inputs
        linked = [key for key in groups if key & names or key == names]
        members = [member for key in linked for member in groups.pop(key)]
        groups[names.union(*linked)] = [*members, condition]
    return list(groups.values())


def _by_likeness(space: Space, found: Values) -> list[Values]:
    return sorted(space.usual, key=lambda usual: sum(usual[name] != found[name] for name in found))


def _resized(vector: Any, bits: int) -> Any:
    extra = bits - vector.size()
    if extra == 0:
        return vector
    return _z3().SignExt(extra, vector) if extra > 0 else _z3().Extract(bits - 1, 0, vector)


def _z3() -> ModuleType:
    try:
        import z3
    except ImportError as error:
        raise InputError(
            "finding packets needs z3: install veriproxy[explore], or turn the concolic search off"
        ) from error
    module: ModuleType = z3
    return module
