"""A snapshot's record of each object, and the test of whether an object is still as its record has it.

A step changes few objects. The others keep their records, which saves describing and copying them again.
"""

from collections.abc import Callable, Iterable
from operator import is_
from typing import Any, NamedTuple

from veriproxy.explore.world.app.cells import MISSING, Cell, alike

Test = Callable[[Any, Any], bool]
Check = tuple[Test, Any]  # a test, which takes the object and this; it must see all that a description does


class Record(NamedTuple):
    """One object, apart from the mutable objects that it holds."""

    value: Any
    test: Test
    held: Any
    digest: bytes
    links: list[Any]  # those objects, in the order in which the description has blanks for them
    cells: list[Cell]
    hashed: list[Cell]  # put back last, since hashes may depend on attributes
    has_sets: bool

    def repeats(self, other: "Record") -> bool:
        """Whether either would do for the other."""
        ours, theirs = self.cells + self.hashed, other.cells + other.hashed
        return (
            (self.digest, self.test, len(ours)) == (other.digest, other.test, len(theirs))
            and self.test is never
            and alike(self.links, other.links)
            and all(
                a[0] is b[0] and a[1] is b[1] and alike(a[2], b[2]) for a, b in zip(ours, theirs, strict=True)
            )
        )


class Snapshot(NamedTuple):
    digest: bytes
    records: list[Record]
    hashed: list[Cell]
    has_sets: bool  # whose order may change when they are put back

    def restore(self) -> None:
        for record in self.records:
            for put, target, saved in record.cells:
                put(target, saved)
        for put, target, saved in self.hashed:
            put(target, saved)


def never(value: Any, held: Any) -> bool:
    return False


def always(value: Any, held: Any) -> bool:
    return True


def same_dict(value: dict[Any, Any], held: dict[Any, Any]) -> bool:
    if not held:
        return not value
    return (
        len(value) == len(held)
        and all(map(is_, value.values(), held.values()))
        and all(map(is_, value, held))
    )


def same_list(value: list[Any], held: list[Any]) -> bool:
    return len(value) == len(held) and all(map(is_, value, held))


def same_object(value: Any, held: list[Any]) -> bool:
    """For one that has nothing but its class and its `__dict__`."""
    return type(value) is held[0] and object.__getattribute__(value, "__dict__") is held[1]


def watching(value: Any, look: Callable[..., list[Any]], *arguments: Any) -> Check:
    """It passes while the object has its class, and `look` lists the very same objects."""
    return _looks_the_same, (type(value), look, arguments, look(value, *arguments))


def _looks_the_same(value: Any, held: Any) -> bool:
    kind, look, arguments, seen = held
    return type(value) is kind and same_list(look(value, *arguments), seen)


def of_function(value: Any) -> list[Any]:
    names = value.__dict__
    return [
        value.__code__,
        value.__module__,
        value.__defaults__,
        value.__kwdefaults__,
        names,
        *names,
        *names.values(),
    ]


def of_namespace(value: Any) -> list[Any]:
    names = vars(value)
    return [value.__name__, value.__bases__ if isinstance(value, type) else None, *names, *names.values()]


def of_instance(
    value: Any, slots: list[Any], parts: Iterable[Callable[[Any], Iterable[Any]]] = ()
) -> list[Any]:
    """`parts` read the built-in type that it is or extends."""
    found = [object.__getattribute__(value, "__dict__")] if type(value).__dictoffset__ else []
    for slot in slots:
        try:
            found.append(slot.__get__(value))
        except (AttributeError, ValueError):
            found.append(MISSING)
    for part in parts:
        found += part(value)
    return found
