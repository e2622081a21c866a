"""Gives each component state, message, packet and queue a number, and a digest that all processes share."""

from collections.abc import Callable, Hashable
from hashlib import blake2b
from typing import Any, TypeVar

EMPTY = 0  # the queue with nothing in it

_Key = TypeVar("_Key")
_Value = TypeVar("_Value")


class Memo(dict[_Key, _Value]):
    """Computes a value when it is first asked for. Unless it `keeps` them, it does so every time."""

    def __init__(self, compute: Callable[[_Key], _Value], keeps: bool = True) -> None:
        self._compute, self._keeps = compute, keeps
        self.misses = 0

    def __missing__(self, key: _Key) -> _Value:
        value = self._compute(key)
        self.misses += 1
        if self._keeps:
            self[key] = value
        return value


def digest_of(text: str) -> int:
    return int.from_bytes(blake2b(text.encode(), digest_size=16).digest())


class Store:
    """A value's `repr` must say all that its equality does. A queue is a plain tuple of numbers."""

    def __init__(self) -> None:
        self.values: list[Any] = []
        self._numbers: dict[tuple[type, Hashable], int] = {}
        self.number(())
        self.digests: Memo[int, int] = Memo(self._digest)
        self.rests: Memo[int, int] = Memo(lambda queue: self.number(self.values[queue][1:]))
        self.appended: Memo[tuple[int, int], int] = Memo(
            lambda pair: self.number((*self.values[pair[0]], pair[1]))
        )

    def number(self, value: Hashable) -> int:
        number = self._numbers.setdefault((type(value), value), len(self.values))
        if number == len(self.values):
            self.values.append(value)
        return number

    def items(self, queue: int) -> list[Any]:
        return [self.values[item] for item in self.values[queue]]

    def _digest(self, number: int) -> int:
        value = self.values[number]
        return digest_of(repr([self.digests[item] for item in value] if type(value) is tuple else value))
