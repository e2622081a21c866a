"""A dictionary that forgets, at next to no cost for each entry."""

from typing import Generic, TypeVar

K = TypeVar("K")
V = TypeVar("V")


class Recent(Generic[K, V]):
    """Keeps an entry for at least `seconds` after its last use, or until `limit` others have been used.

    It has two generations and drops the older whole, so it never holds more than twice `limit` entries.
    """

    __slots__ = ("_limit", "_new", "_old", "_seconds", "_since")

    def __init__(self, seconds: float, limit: int) -> None:
        self._seconds, self._limit = seconds, limit
        self._new: dict[K, V] = {}
        self._old: dict[K, V] = {}
        self._since = float("-inf")

    def __len__(self) -> int:
        return len(self._new) + len(self._old)

    def get(self, key: K) -> V | None:
        value = self._new.get(key)
        if value is None and (value := self._old.pop(key, None)) is not None:
            self.put(key, value)
        return value

    def put(self, key: K, value: V) -> None:
        if len(self._new) >= self._limit:
            self._old, self._new = self._new, {}
        self._new[key] = value

    def age(self, now: float) -> None:
        """Call it often, beside `seconds`."""
        if now - self._since >= self._seconds:
            self._old, self._new, self._since = self._new, {}, now
