"""Membership and lookups with symbolic keys.

A lookup branches on which key of the container, if any, equals the given one. Python then does the real work,
with the hashing kept off the trail.
"""

import operator
from collections import deque
from collections.abc import Callable, Iterable
from types import BuiltinFunctionType, MappingProxyType, MethodWrapperType
from typing import Any

from veriproxy.explore.concolic import addresses, terms
from veriproxy.explore.concolic.numbers import integer_term
from veriproxy.explore.concolic.terms import Op, Term, all_of, any_of, apply, between, equal
from veriproxy.explore.concolic.text import Text
from veriproxy.explore.concolic.trail import FEW_VALUES, Trail
from veriproxy.explore.concolic.values import Symbolic, eagerly, equality, first_symbol, plain, terms_in

HASHED: tuple[Any, ...] = (dict, set, frozenset, MappingProxyType, type({}.keys()))
KEYED_METHODS = frozenset(
    "get pop setdefault add discard remove move_to_end __getitem__ __setitem__ __delitem__".split()  # noqa: SIM905
)
SEQUENCES: tuple[Any, ...] = (list, tuple, deque, type({}.values()), type({}.items()))


def is_native(container: Any, name: str) -> bool:
    """Whether the method is Python's own, and not a subclass's."""
    return not isinstance(container, Symbolic) and isinstance(
        getattr(container, name, None), BuiltinFunctionType | MethodWrapperType
    )


def _may_depend(trail: Trail, key: Any) -> bool:
    return bool(trail.symbolic_keys) or first_symbol(key) is not None


def _matches(trail: Trail, key: Any, container: Any) -> list[Term]:
    """For each member, the condition that it equals the key. What has no such term is pinned."""
    members = list(container)
    if isinstance(container, set | frozenset):  # whose order differs between processes
        with trail.aside():
            members.sort(key=repr)
    conditions = []
    for member in members:
        if (condition := equality(key, member)) is None:
            symbol = first_symbol((key, member))
            trail.pin(terms_in((key, member)), (symbol is not None and symbol.cause) or "a lookup")
        else:
            conditions.append(condition)
    return conditions


def contains(trail: Trail, item: Any, container: Any) -> Any:
    if issubclass(type(container), Symbolic):
        return item in container
    if is_native(container, "__contains__") and isinstance(container, HASHED + SEQUENCES):
        if not (_may_depend(trail, item) or first_symbol(container) is not None):
            return item in container
        if (number := integer_term(item)) and all(type(member) is int for member in container):
            trail.branch(terms.one_of(number, container))
        else:
            trail.branch(any_of(_matches(trail, item, container)))
        with trail.aside():
            return item in container
    if isinstance(container, SEQUENCES) or not isinstance(item, Symbolic):
        return item in container
    condition = None
    if type(container) is range and (number := integer_term(item)):
        condition = _in_range(number, container)
    elif type(container) in addresses.NETWORKS:
        condition = addresses.is_in(item, container)
    elif type(container) is str and isinstance(item, Text):
        size = len(item)
        pieces = (container[i : i + size] for i in range(len(container) - size + 1))
        condition = any_of(item.equality(piece) or terms.FALSE for piece in pieces)
    elif trail.is_of_app(getattr(container, "__contains__", None)):
        return item in container
    if condition is None:
        return eagerly(trail, operator.contains, (container, item), {})
    return trail.branch(condition, plain(item) in container)


def _in_range(number: Term, numbers: range) -> Term:
    if not numbers:
        return terms.FALSE
    low, high = sorted((numbers[0], numbers[-1]))
    step = abs(numbers.step)
    return all_of([between(low, number, high), equal(apply(Op.MODULO, number, step), low % step)])


def by_key(
    trail: Trail, container: Any, method: Callable[..., Any], key: Any, *args: Any, **more: Any
) -> Any:
    """Calls a method of a dictionary or a set."""
    if not _may_depend(trail, key):
        return method(key, *args, **more)
    any(map(trail.branch, _matches(trail, key, container)))
    size = len(container)
    with trail.aside():
        result = method(key, *args, **more)
    if len(container) > size and first_symbol(key) is not None:
        trail.symbolic_keys.append(key)
    return result


def as_operand(trail: Trail, value: Any) -> Any:
    """Prepares for `&`, `<=`, `update` and the like, which compare the hashes that they have stored."""
    if trail.symbolic_keys and not isinstance(value, Symbolic) and isinstance(value, HASHED):
        for key in trail.symbolic_keys:
            for condition in _matches(trail, key, value):
                trail.branch(condition)
    return value


def build(trail: Trail, kind: type, items: Iterable[Any]) -> Any:
    """Makes a dict from pairs, or a set."""
    made: Any = {} if kind is dict else set()
    for item in items:
        if kind is dict:
            by_key(trail, made, made.__setitem__, *item)
        else:
            by_key(trail, made, made.add, item)
    with trail.aside():
        return kind(made)


class Subscripted:
    """Stands for the container in `container[key]`."""

    def __init__(self, trail: Trail, container: Any) -> None:
        self._trail, self._container = trail, container

    def __getitem__(self, key: Any) -> Any:
        return self._apply("__getitem__", operator.getitem, key)

    def __setitem__(self, key: Any, value: Any) -> None:
        self._apply("__setitem__", operator.setitem, key, value)

    def __delitem__(self, key: Any) -> None:
        self._apply("__delitem__", operator.delitem, key)

    def _apply(self, name: str, operation: Callable[..., Any], key: Any, *value: Any) -> Any:
        container, trail = self._container, self._trail
        if is_native(container, name):
            if isinstance(container, HASHED) and not trail.is_of_app(getattr(container, "__missing__", None)):
                return by_key(trail, container, getattr(container, name), key, *value)
            is_short = isinstance(container, list | tuple | str) and len(container) <= 4 * FEW_VALUES
            if is_short and isinstance(key, Symbolic) and (index := integer_term(key)):
                any(trail.branch(equal(index, i)) for i in range(-len(container), len(container)))
                key = key.concrete
        return operation(container, key, *value)
