"""Symbolic integers and floats. A float is followed as an exact fraction."""

import math
import operator
from collections.abc import Callable
from fractions import Fraction
from typing import Any, NamedTuple

from veriproxy.explore.concolic import terms
from veriproxy.explore.concolic.terms import FALSE, TRUE, Op, Term, add, apply, divide, equal, less, multiply
from veriproxy.explore.concolic.trail import Trail
from veriproxy.explore.concolic.values import Symbolic, is_builtin, lazily, plain

# A larger term is left to the general stand-in, which pins it.
_MAX_DEPTH = 120
_MAX_BITS = 600


class Ratio(NamedTuple):
    top: Term
    bottom: Term = TRUE  # positive


class Number(Symbolic):
    __slots__ = ("ratio",)

    def __init__(self, trail: Trail, concrete: float, ratio: Ratio) -> None:
        super().__init__(trail, concrete, set(ratio))
        self.ratio = ratio

    def equality(self, other: Any) -> Term | None:
        if (ratio := _ratio(other)) is None:
            return FALSE if is_builtin(other) and not isinstance(plain(other), int | float) else None
        return equal(*_over_one_bottom(self.ratio, ratio)[:2])

    def __bool__(self) -> bool:
        return self.trail.branch(terms.negate(equal(self.ratio.top, 0)), bool(self.concrete))

    def __neg__(self) -> Any:
        return _calculate(operator.sub, 0, self)

    def __pos__(self) -> Any:
        return self

    def __invert__(self) -> Any:
        return _calculate(operator.xor, self, -1)

    def __abs__(self) -> Any:
        top, bottom = self.ratio
        size = terms.choose(less(top, 0), apply(Op.SUBTRACT, 0, top), top)
        return number(self.trail, abs(self.concrete), Ratio(size, bottom))

    def __floor__(self) -> Any:
        return number(self.trail, math.floor(self.concrete), Ratio(divide(*self.ratio)))

    def __ceil__(self) -> Any:
        return -math.floor(-self)

    def __trunc__(self) -> Any:
        top, bottom = self.ratio
        upwards = divide(add(top, apply(Op.SUBTRACT, bottom, 1)), bottom)
        whole = top if bottom is TRUE else terms.choose(less(top, 0), upwards, divide(top, bottom))
        return number(self.trail, math.trunc(self.concrete), Ratio(whole))

    def __round__(self, digits: Any = None) -> Any:
        if type(digits) not in (int, type(None)) or not 0 <= (digits or 0) <= 12:
            return lazily(self.trail, round, (self, digits), {})
        scale = 10 ** (digits or 0)
        top, bottom = self.ratio
        raised, whole = add(multiply(top, 2 * scale), bottom), multiply(bottom, 2)
        nearest = divide(raised, whole)
        tie_to_odd = multiply(equal(apply(Op.MODULO, raised, whole), 0), apply(Op.MODULO, nearest, 2))
        ratio = Ratio(apply(Op.SUBTRACT, nearest, tie_to_odd), terms.term(scale))
        return number(self.trail, round(self.concrete, digits), self.ratio if bottom is TRUE else ratio)

    def __divmod__(self, other: Any) -> Any:
        return _calculate(operator.floordiv, self, other), _calculate(operator.mod, self, other)


def number(trail: Trail, concrete: float, ratio: Ratio) -> Any:
    if not (ratio.top.inputs or ratio.bottom.inputs):
        return concrete
    if any(side.depth > _MAX_DEPTH or side.bits > _MAX_BITS for side in ratio):
        return Symbolic(trail, concrete, set(ratio), "a long calculation")
    return Number(trail, concrete, ratio)


def integer(trail: Trail, term: Term) -> Any:
    return number(trail, trail.value_of(term), Ratio(term))


def integer_term(value: Any) -> Term | None:
    ratio = _ratio(value)
    return ratio.top if ratio and isinstance(plain(value), int) else None


def _ratio(value: Any) -> Ratio | None:
    if isinstance(value, Symbolic):
        return value.ratio if isinstance(value, Number) else None
    if isinstance(value, int):
        return Ratio(terms.term(value))
    if isinstance(value, float) and math.isfinite(value):
        exact = Fraction(repr(value))  # 0.7 as it was written, not as it was rounded
        return Ratio(terms.term(exact.numerator), terms.term(exact.denominator))
    return None


def _over_one_bottom(a: Ratio, b: Ratio) -> tuple[Term, Term, Term]:
    if a.bottom is b.bottom:
        return a.top, b.top, a.bottom
    return multiply(a.top, b.bottom), multiply(b.top, a.bottom), multiply(a.bottom, b.bottom)


def _compare(test: Callable[[Any, Any], Any]) -> Callable[[Number, Any], Any]:
    def method(self: Number, other: Any) -> Any:
        if (ratio := _ratio(other)) is None:
            if type(other) is float and math.isinf(other):
                return test(self.concrete, other)
            return self.tested(None, test, other)
        a, b, _ = _over_one_bottom(self.ratio, ratio)
        strict = less(a, b) if test in (operator.lt, operator.ge) else less(b, a)
        return self.tested(
            strict if test in (operator.lt, operator.gt) else terms.negate(strict), test, other
        )

    return method


def _calculate(function: Callable[[Any, Any], Any], left: Any, right: Any) -> Any:
    reflected = not isinstance(left, Number)
    own, other = (right, left) if reflected else (left, right)
    a, b = _ratio(left), _ratio(right)
    result = None if a is None or b is None else _combine(own.trail, function, a, b)
    if result is None:
        general = getattr(Symbolic, f"__{'r' * reflected}{function.__name__.rstrip('_')}__")
        return general(own, other)
    return number(own.trail, function(plain(left), plain(right)), result)


def _combine(trail: Trail, function: Callable[[Any, Any], Any], a: Ratio, b: Ratio) -> Ratio | None:
    """Where Python is about to raise an exception, any result will do."""
    match function:
        case operator.add | operator.sub:
            x, y, bottom = _over_one_bottom(a, b)
            return Ratio(add(x, y) if function is operator.add else apply(Op.SUBTRACT, x, y), bottom)
        case operator.mul:
            return Ratio(multiply(a.top, b.top), multiply(a.bottom, b.bottom))
        case operator.truediv | operator.floordiv | operator.mod:
            if trail.branch(equal(b.top, 0)):
                return a
            x, y, bottom = _over_one_bottom(a, b)
            sign = -1 if trail.branch(less(b.top, 0)) else 1
            x, y = multiply(x, sign), multiply(y, sign)
            if function is operator.mod:
                return Ratio(multiply(apply(Op.MODULO, x, y), sign), bottom)
            return Ratio(x, y) if function is operator.truediv else Ratio(divide(x, y))
        case operator.and_ | operator.or_ | operator.xor:
            op = {operator.and_: Op.AND, operator.or_: Op.OR, operator.xor: Op.XOR}[function]
            return Ratio(apply(op, a.top, b.top))
        case operator.lshift | operator.rshift if not b.top.inputs and 0 <= b.top.low <= _MAX_BITS:
            return Ratio((multiply if function is operator.lshift else divide)(a.top, 1 << b.top.low))
    return None


def _operators(function: Callable[[Any, Any], Any]) -> tuple[Callable[..., Any], Callable[..., Any]]:
    return (lambda a, b: _calculate(function, a, b)), (lambda b, a: _calculate(function, a, b))


for _name in ("lt", "le", "gt", "ge"):
    setattr(Number, f"__{_name}__", _compare(getattr(operator, _name)))
for _name in ("add", "sub", "mul", "truediv", "floordiv", "mod", "and", "or", "xor", "lshift", "rshift"):
    _forward, _reflected = _operators(getattr(operator, f"__{_name}__"))
    setattr(Number, f"__{_name}__", _forward)
    setattr(Number, f"__r{_name}__", _reflected)
