"""The properties' memory: part of the search state, and watched so that the reduction knows who uses what."""

from collections.abc import Hashable, Iterator, MutableMapping
from dataclasses import fields, is_dataclass
from enum import Enum
from functools import lru_cache
from hashlib import blake2b
from typing import Any

CELLS = 251  # keys share this many bits of an access. Two that collide only seem to conflict.
_ALL = (1 << CELLS) - 1
_MISSING = object()

Entries = dict[tuple[str, Hashable], Hashable]  # by the property's name and its key


class Memory(MutableMapping[Any, Any]):
    """One property's entries in one state. It copies them before the first change."""

    def __init__(self, entries: Entries) -> None:
        self.entries = entries
        self.owner = ""
        self.writable = True
        self.reads = self.writes = 0

    def __getitem__(self, key: Any) -> Any:
        self.reads |= _cell(self.owner, key)
        try:
            return self.entries[self.owner, key]
        except KeyError:
            raise KeyError(key) from None

    def __contains__(self, key: object) -> bool:
        self.reads |= _cell(self.owner, key)
        return (self.owner, key) in self.entries

    def __setitem__(self, key: Any, value: Any) -> None:
        spell(value)
        if self.get(key, _MISSING) != value:
            self._change(key)[self.owner, key] = value

    def __delitem__(self, key: Any) -> None:
        if key not in self:
            raise KeyError(key)
        del self._change(key)[self.owner, key]

    def __iter__(self) -> Iterator[Any]:
        """In an order that doesn't depend on the path to the state."""
        self.reads = _ALL
        return iter(sorted((key for owner, key in self.entries if owner == self.owner), key=spell))

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def _change(self, key: Hashable) -> Entries:
        if not self.writable:
            raise TypeError("only a function under @on_event can change run.memory")
        if not self.writes:
            self.entries = dict(self.entries)
        self.writes |= _cell(self.owner, key)
        return self.entries


def digest(entries: Entries) -> int:
    """The same in every process."""
    return _hash(spell(frozenset(entries.items())))


def spell(value: object) -> str:
    """Text that is the same for equal values. Raises TypeError for what could change, or has no such text."""
    if isinstance(value, bool | int) or (isinstance(value, float) and value.is_integer()):
        return str(int(value))
    if isinstance(value, str):
        return str.__repr__(value)
    if value is None or isinstance(value, bytes | float):
        return repr(value)
    if isinstance(value, tuple):
        return f"({','.join(map(spell, value))})"
    if isinstance(value, frozenset):
        return f"{{{','.join(sorted(map(spell, value)))}}}"
    if isinstance(value, Enum):
        return f"{type(value).__name__}.{value.name}"
    if is_dataclass(value) and value.__dataclass_params__.frozen:  # type: ignore[union-attr]
        return type(value).__name__ + spell(tuple(getattr(value, f.name) for f in fields(value) if f.compare))
    raise TypeError(
        f"run.memory can't hold a {type(value).__name__}; use numbers, strings, bytes, tuples, frozensets, "
        "enums and frozen dataclasses"
    )


@lru_cache(1 << 16)
def _cell(owner: str, key: Hashable) -> int:
    return 1 << _hash(spell((owner, key))) % CELLS


def _hash(text: str) -> int:
    return int.from_bytes(blake2b(text.encode(errors="backslashreplace"), digest_size=16).digest())
