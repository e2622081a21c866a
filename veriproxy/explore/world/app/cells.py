"""How each kind of mutable object gets back what it held at a snapshot."""

from collections import OrderedDict
from collections.abc import Callable
from contextlib import suppress
from operator import is_
from typing import Any

MISSING = object()
Put = Callable[[Any, Any], None]
Cell = tuple[Put, Any, Any]  # the function, the object and what it held


def put_dict(target: dict[Any, Any], saved: dict[Any, Any]) -> None:
    dict.clear(target)
    dict.update(target, saved)


def put_ordered(target: OrderedDict[Any, Any], saved: list[Any]) -> None:
    OrderedDict.clear(target)
    for key, value in zip(saved[::2], saved[1::2], strict=True):
        OrderedDict.__setitem__(target, key, value)


def put_set(target: set[Any], saved: list[Any]) -> None:
    """They go in sorted, so the order in which the app meets them depends on nothing but the state."""
    set.clear(target)
    set.update(target, saved)


def put_items(base: Any) -> Put:
    def put(target: Any, saved: Any) -> None:
        base.__delitem__(target, slice(None)) if hasattr(base, "typecode") else base.clear(target)
        base.extend(target, saved)

    return put


def put_list(target: list[Any], saved: list[Any]) -> None:
    target[:] = saved


def put_array(target: Any, saved: list[Any]) -> None:
    target[...] = saved[0]


def put_class(target: type, saved: dict[str, Any]) -> None:
    now = vars(target)
    if not alike(now, saved):
        for name in now.keys() - saved.keys():
            type.__delattr__(target, name)
        for name, value in saved.items():
            if now.get(name, MISSING) is not value:
                type.__setattr__(target, name, value)


def put_instance(target: Any, saved: list[Any]) -> None:
    if type(target) is not saved[0]:
        object.__setattr__(target, "__class__", saved[0])
    if object.__getattribute__(target, "__dict__") is not saved[1]:
        object.__setattr__(target, "__dict__", saved[1])


def put_slots(target: Any, saved: list[Any]) -> None:
    for slot, value in zip(saved[::2], saved[1::2], strict=True):
        if value is not MISSING:
            slot.__set__(target, value)
            continue
        with suppress(AttributeError, ValueError):
            slot.__delete__(target)


def alike(one: Any, other: Any) -> bool:
    """Whether two lists, or two mappings, hold the very same objects."""
    if len(one) != len(other) or not all(map(is_, one, other)):
        return False
    return type(one) is list or all(map(is_, one.values(), other.values()))
