"""The stand-in for a value that depends on the input, and the ways to get the real value back.

A stand-in is no subclass of int or str, so nothing can read it unnoticed. By default, whatever would let it
steer the run pins the terms that it came from. Subclasses follow the common operations exactly instead.
"""

import copy
import operator
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from os_ken.lib.packet.packet_base import PacketBase

from veriproxy.explore.concolic.terms import FALSE, TRUE, Term, all_of, term
from veriproxy.explore.concolic.trail import Trail

_SCALARS = frozenset([int, str, bytes, float, bool, type(None)])
# These methods work for any value, so their result matters only if it is tested.
_HARMLESS = frozenset(["decode", "encode", "format", "hex", "lower", "replace", "strip", "title", "upper"])
_BUILDERS = ("add_protocol", "serialize", "set_", "append_field")  # os-ken's, which return nothing
_MAX_NESTING = 8


class Symbolic:
    __slots__ = ("cause", "concrete", "terms", "trail")

    def __init__(self, trail: Trail, concrete: Any, terms: set[Term], cause: str = "") -> None:
        self.trail, self.concrete, self.terms, self.cause = trail, concrete, terms, cause

    def pinned(self, cause: str) -> Any:
        self.trail.pin(self.terms, self.cause or cause)
        return self.concrete

    def equality(self, other: Any) -> Term | None:
        """The condition for being equal to `other`, if there is a term for it."""
        return None

    def tested(self, condition: Term | None, test: Callable[..., Any], *others: Any) -> Any:
        """Runs `test` on the real values, and records the condition that stands for it."""
        if condition is None:
            return eagerly(self.trail, test, (self, *others), {})
        return self.trail.branch(condition, bool(test(self.concrete, *map(plain, others))))

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return type(self.concrete)  # for isinstance

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or name in Symbolic.__slots__:
            raise AttributeError(name)
        value = getattr(self.concrete, name)
        of_os_ken = type(self.concrete).__module__.startswith("os_ken.")
        if not callable(value):
            if not of_os_ken:
                return getattr(self.pinned(f".{name}"), name)
            if value is None or name in ("xid", "datapath"):
                return value
            return Symbolic(self.trail, value, self.terms, self.cause)

        def method(*args: Any, **keywords: Any) -> Any:
            if of_os_ken:  # it may keep its arguments, as add_protocol does
                self.terms |= terms_in((args, keywords))
            elif name not in _HARMLESS:
                self.pinned(f"{name}()")
                return eagerly(self.trail, value, args, keywords)
            return lazily(self.trail, value, args, keywords, self.terms)

        return method

    def __setattr__(self, name: str, value: Any) -> None:
        if hasattr(type(self), name):
            object.__setattr__(self, name, value)
        else:
            self.terms |= terms_in(value)
            setattr(self.concrete, name, plain(value))

    def __eq__(self, other: object) -> Any:
        return self.tested(equality(self, other), operator.eq, other)

    def __hash__(self) -> int:
        return hash(self.pinned("hashing"))

    def __bool__(self) -> bool:
        kind = type(self.concrete)
        return not (hasattr(kind, "__bool__") or hasattr(kind, "__len__")) or bool(self.pinned("a test"))

    def __copy__(self) -> "Symbolic":
        return self

    def __deepcopy__(self, memo: object) -> "Symbolic":
        return self

    def __reduce_ex__(self, protocol: object) -> Any:
        return copy.copy, (self.pinned("pickling"),)


def _pinning(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda self, *args: eagerly(self.trail, function, (self, *args), {})


def _arithmetic(function: Callable[[Any, Any], Any], reflected: bool, may_fail: bool) -> Callable[..., Any]:
    def method(self: Symbolic, other: Any) -> Any:
        operands = (other, self) if reflected else (self, other)
        risky = may_fail and isinstance(operands[1], Symbolic)
        return (eagerly if risky else lazily)(self.trail, function, operands, {})

    return method


for _function in (str, repr, format, int, float, bytes, len, iter, reversed, round, abs):
    setattr(Symbolic, f"__{_function.__name__}__", _pinning(_function))
for _name in ("lt", "le", "gt", "ge", "index", "neg", "pos", "invert", "contains", "getitem", "setitem"):
    setattr(Symbolic, f"__{_name}__", _pinning(getattr(operator, _name)))
for _name in (
    "add",
    "sub",
    "mul",
    "and",
    "or",
    "xor",
    "truediv",
    "floordiv",
    "mod",
    "pow",
    "lshift",
    "rshift",
):
    _may_fail = _name not in ("add", "sub", "mul", "and", "or", "xor")
    setattr(Symbolic, f"__{_name}__", _arithmetic(getattr(operator, f"__{_name}__"), False, _may_fail))
    setattr(Symbolic, f"__r{_name}__", _arithmetic(getattr(operator, f"__{_name}__"), True, _may_fail))


def _contents(value: Any) -> Iterable[Any]:
    if isinstance(value, dict):
        return (*value.keys(), *value.values())
    if isinstance(value, list | tuple | set | frozenset | deque):
        return value
    return vars(value).values() if isinstance(value, PacketBase) else ()


def symbols_in(value: Any, depth: int = _MAX_NESTING) -> Iterator[Symbolic]:
    """Those in plain containers and in headers. One inside any other object looks after itself."""
    if isinstance(value, Symbolic):
        yield value
    elif depth:
        for item in _contents(value):
            if type(item) not in _SCALARS:
                yield from symbols_in(item, depth - 1)


def first_symbol(value: Any) -> Symbolic | None:
    return None if type(value) in _SCALARS else next(symbols_in(value), None)


def terms_in(value: Any) -> set[Term]:
    return set().union(*(symbol.terms for symbol in symbols_in(value)))


def plain(value: Any, depth: int = _MAX_NESTING) -> Any:
    """The real value. It records nothing: the caller answers for that."""
    if isinstance(value, Symbolic):
        return value.concrete
    if type(value) in _SCALARS or next(symbols_in(value, depth), None) is None:
        return value
    if isinstance(value, dict):
        return {plain(key, depth - 1): plain(item, depth - 1) for key, item in value.items()}
    if isinstance(value, PacketBase):
        header = copy.copy(value)
        vars(header).update(plain(vars(value), depth))
        return header
    items = [plain(item, depth - 1) for item in value]
    return value._make(items) if hasattr(value, "_make") else type(value)(items)


def _describe(function: Callable[..., Any]) -> str:
    name = getattr(function, "__name__", type(function).__name__)
    return "an operator" if getattr(function, "__module__", "") == "_operator" else f"{name}()"


def eagerly(trail: Trail, function: Callable[..., Any], args: tuple[Any, ...], keywords: Any) -> Any:
    """Calls a function of which nothing is known, so its arguments are pinned."""
    symbols = list(symbols_in((args, keywords)))
    cause = next((symbol.cause for symbol in symbols if symbol.cause), _describe(function))
    trail.pin(terms_in(symbols), cause)
    return function(*plain(args), **plain(keywords))


def lazily(
    trail: Trail,
    function: Callable[..., Any],
    args: tuple[Any, ...],
    keywords: Any,
    more: Iterable[Term] = (),
) -> Any:
    """Calls a function whose only effect on the run is its result. Testing that pins the arguments."""
    symbols = list(symbols_in((args, keywords)))
    cause = next((symbol.cause for symbol in symbols if symbol.cause), _describe(function))
    try:
        with trail.aside() as touched:
            touched.update(more, terms_in(symbols))
            result = function(*plain(args), **plain(keywords))
    except Exception:
        trail.pin(touched, cause)
        raise
    if result is None or isinstance(result, bool | type):  # `is` can't be intercepted
        if not getattr(function, "__name__", "").startswith(_BUILDERS):
            trail.pin(touched, cause)
        return result
    return Symbolic(trail, result, touched, cause) if touched else result


def equality(a: Any, b: Any) -> Term | None:
    """The condition for `a == b`, if there is a term for it."""
    if isinstance(a, Symbolic) or isinstance(b, Symbolic):
        if a is None or b is None:
            return FALSE
        if a is b:
            return TRUE
        return a.equality(b) if isinstance(a, Symbolic) else b.equality(a)
    if first_symbol((a, b)) is None:
        return term(bool(a == b))
    if not (isinstance(a, tuple) and isinstance(b, tuple)):
        return FALSE if type(a) in _SCALARS or type(b) in _SCALARS else None
    parts = [equality(x, y) for x, y in zip(a, b, strict=True)] if len(a) == len(b) else [FALSE]
    if FALSE in parts:
        return FALSE
    return None if None in parts else all_of(part for part in parts if part)


def is_builtin(value: Any) -> bool:
    """Whether it is of a type that equals no value of another kind."""
    return type(plain(value)) in _SCALARS or type(value) in (tuple, list, dict, set, frozenset)
