"""Snapshots of everything that an app can reach.

A snapshot has each mutable object with what it held, and puts that back in place. So objects keep their
identity, and closures, class attributes and module globals need no special care. Its digest describes the
graph with no addresses, so it is the same in every process. An object that can't be seen into is an error.
"""

import gc
import marshal
import struct
from array import array
from collections import OrderedDict, defaultdict, deque
from collections.abc import Callable, Iterable
from enum import Enum
from functools import partial
from hashlib import blake2b
from types import (
    BuiltinFunctionType,
    CellType,
    FunctionType,
    MappingProxyType,
    MemberDescriptorType,
    MethodType,
    ModuleType,
    SimpleNamespace,
)
from typing import Any, NamedTuple, Protocol

from veriproxy.explore.world.app import cells
from veriproxy.explore.world.app.cells import MISSING, Cell
from veriproxy.explore.world.app.constants import describe_constant

MOST_OBJECTS = 200_000

_ATOMS = frozenset({type(None), bool, int, float, complex, str, bytes})
_PHASES = ("handshake", "config", "main", "dead")  # os-ken has sets of these, and never iterates over them
_POINTER = struct.calcsize("P")
_BASES = (
    OrderedDict,
    defaultdict,
    dict,
    list,
    set,
    frozenset,
    tuple,
    deque,
    bytearray,
    array,
    int,
    float,
    str,
)
_OTHER_BASES = (bytes, SimpleNamespace, BaseException, object)
_PUT_ITEMS = {base: cells.put_items(base) for base in (list, deque, bytearray, array)}
_VIEWS: tuple[type, ...] = (type({}.keys()), type({}.values()), type({}.items()), MappingProxyType)
_PARTS: dict[type, Callable[[Any], Iterable[Any]]] = {
    MethodType: lambda one: (one.__func__, one.__self__),
    BuiltinFunctionType: lambda one: (one.__qualname__, one.__self__),
    partial: lambda one: (one.func, one.args, one.keywords, vars(one)),
    property: lambda one: (one.fget, one.fset, one.fdel),
    staticmethod: lambda one: (one.__func__,),
    classmethod: lambda one: (one.__func__,),
    memoryview: lambda one: (one.tobytes(), one.obj),
    **dict.fromkeys(_VIEWS, gc.get_referents),
}
_CONTENTS = vars(CellType)["cell_contents"]


class Uncopyable(Exception):
    """Its text names the object and says what it is."""


class Owner(Protocol):
    """Tells the app's own code from libraries, whose modules, classes and functions count as constants."""

    def owns(self, value: Any) -> bool: ...


class Snapshot(NamedTuple):
    digest: bytes
    cells: list[Cell]
    has_sets: bool  # whose order may change when they are put back

    def restore(self) -> None:
        for put, target, saved in self.cells:
            put(target, saved)

    def share(self, other: "Snapshot") -> None:
        """Saves memory by taking the cells that another snapshot has too."""
        theirs = {(cell[0], id(cell[1])): cell for cell in other.cells}
        for index, (put, target, saved) in enumerate(self.cells):
            if (cell := theirs.get((put, id(target)))) and cells.alike(saved, cell[2]):
                self.cells[index] = cell


class Heap:
    """With `lenient`, what can't be seen into is described by its type."""

    def __init__(self, owner: Owner, lenient: bool = False) -> None:
        self._owner, self._lenient = owner, lenient
        self._constants: dict[int, Any] = {}  # tokens, by id
        self._kept: list[Any] = []  # so that those ids stay theirs
        self._shapes: dict[type, tuple[type | None, list[Any]]] = {}

    def fix(self, value: Any, name: str) -> Any:
        """Declares that an object never changes."""
        self._kept.append(value)
        self._constants[id(value)] = token = (name,)
        return token

    def take(self, roots: dict[str, Any]) -> Snapshot:
        self._seen: dict[int, Any] = {}
        self._queue: list[Any] = [roots]
        self._parents = [0]
        self._cells: list[Cell] = []
        self._hashed: list[Cell] = []  # put back last, since hashes may depend on attributes
        described = []
        for at, value in enumerate(self._queue):
            self._at = at
            if self._at > MOST_OBJECTS:
                raise Uncopyable(f"it has over {MOST_OBJECTS:,} objects, such as {self._path()}")
            described.append(self._dict(value) if type(value) is dict else self._describe(value))
        digest = blake2b(marshal.dumps(described, 2), digest_size=16).digest()
        sets = any(
            len(saved) > 1 and not all(type(one) is str and one in _PHASES for one in saved)
            for put, _, saved in self._hashed
            if put is cells.put_set
        )
        return Snapshot(digest, self._cells[1:] + self._hashed, sets)

    def _tokens(self, values: Iterable[Any]) -> list[Any]:
        constants, seen = self._constants, self._seen
        return [
            one if type(one) in _ATOMS else constants.get(id(one)) or seen.get(id(one)) or self._token(one)
            for one in values
        ]

    def _token(self, value: Any) -> Any:
        kind = type(value)
        if kind is tuple:
            return self._tokens(value)
        changes = kind is dict or kind is list or kind is MethodType or kind in self._shapes
        if not changes and (name := describe_constant(value, self._owner.owns)) is not None:
            return self.fix(value, name) if isinstance(value, type | ModuleType | FunctionType) else (name,)
        self._seen[id(value)] = token = (len(self._queue),)
        self._queue.append(value)
        self._parents.append(self._at)
        return token

    def _dict(self, value: dict[Any, Any]) -> list[Any]:
        self._cells.append(
            (
                cells.put_dict,
                value,
                saved := dict(dict.items(value)) if type(value) is not dict else value.copy(),
            )
        )
        return ["dict", self._tokens(saved), self._tokens(saved.values())] if saved else []

    def _describe(self, value: Any) -> list[Any]:
        kind = type(value)
        if kind is list:
            self._cells.append((_PUT_ITEMS[list], value, saved := value[:]))
            return ["list", self._tokens(saved)]
        if kind in _PARTS:
            return [kind.__name__, self._tokens(_PARTS[kind](value))]
        if kind is FunctionType:
            code, attributes = value.__code__, vars(value)
            self._cells.append((cells.put_dict, attributes, attributes.copy()))
            parts = [value.__defaults__, value.__kwdefaults__, value.__closure__]
            parts += [item for item in attributes.items() if item[0] != "callers"]  # os-ken's, and constant
            return [
                value.__module__,
                code.co_qualname,
                code.co_firstlineno,
                code.co_linetable,
                self._tokens(parts),
            ]
        if kind is CellType:
            return ["cell", self._slots(value, [_CONTENTS])]
        if isinstance(value, type | ModuleType):
            return self._namespace(value)
        if isinstance(value, Enum):
            return ["member", self._tokens((kind, value.name, value.value))]
        if kind.__module__ == "numpy" and hasattr(value, "dtype") and not value.dtype.hasobject:
            self._cells += [(cells.put_array, value, [value.copy()])] * (kind.__name__ == "ndarray")
            return ["array", str(value.dtype), str(value.shape), value.tobytes()]
        return self._instance(value)

    def _namespace(self, value: type | ModuleType) -> list[Any]:
        saved = dict(vars(value))
        self._cells.append(
            (cells.put_class, value, saved)
            if isinstance(value, type)
            else (cells.put_dict, vars(value), saved)
        )
        names = [name for name, one in saved.items() if name not in _BOOKKEEPING]
        bases = value.__bases__ if isinstance(value, type) else ()
        return [value.__name__, names, self._tokens([saved[name] for name in names]), self._tokens(bases)]

    def _instance(self, value: Any) -> list[Any]:
        kind = type(value)
        base, slots = self._shapes.get(kind) or self._shapes.setdefault(kind, _shape(kind))
        if base is None:
            if self._lenient:
                return [kind.__qualname__]
            module = "" if kind.__module__ == "builtins" else f"{kind.__module__}."
            raise Uncopyable(f"{self._path()} is a {module}{kind.__qualname__}")
        parts = [kind]
        if kind.__dictoffset__:
            parts.append(object.__getattribute__(value, "__dict__"))
            self._cells.append((cells.put_instance, value, parts))
        described = ["object", self._tokens(parts), self._slots(value, slots) if slots else None]
        return described if base is object else [*described, self._contents(value, base)]

    def _slots(self, value: Any, slots: list[Any]) -> list[Any]:
        saved = []
        for slot in slots:
            try:
                saved += [slot, slot.__get__(value)]
            except (AttributeError, ValueError):
                saved += [slot, MISSING]
        self._cells.append((cells.put_slots, value, saved))
        return self._tokens(saved[1::2])

    def _contents(self, value: Any, base: Any) -> Any:
        """Of the built-in type that an object is or extends."""
        if base is OrderedDict:
            saved = [one for item in OrderedDict.items(value) for one in item]
            self._hashed.append((cells.put_ordered, value, saved))
        elif base is dict or base is defaultdict:
            return [self._dict(value), self._tokens([value.default_factory] if base is defaultdict else ())]
        elif base is set or base is frozenset:
            saved = sorted(base.__iter__(value), key=self._outline)
            self._hashed += [(cells.put_set, value, saved)] * (base is set)
        elif base in _PUT_ITEMS:
            self._cells.append((_PUT_ITEMS[base], value, saved := list(base.__iter__(value))))
            return [self._tokens(saved), value.maxlen if base is deque else None]
        elif base in (int, float, str, bytes):
            return base.__repr__(value)
        else:
            saved = (
                list(tuple.__iter__(value))
                if base is tuple
                else list(getattr(value, "args", ()) * (base is BaseException))
            )
        return self._tokens(saved)

    def _outline(self, value: Any, depth: int = 4) -> str:
        """Orders a set's members by what they hold. A tie only keeps two equal states apart."""
        if type(value) in _ATOMS or not depth:
            return repr(value) if type(value) in _ATOMS else ""
        if isinstance(value, type | FunctionType | MethodType | ModuleType):
            return value.__name__
        if isinstance(value, frozenset | set):
            return str(sorted(self._outline(one, depth - 1) for one in value))
        parts = (
            list(value) if isinstance(value, tuple | list) else list(getattr(value, "__dict__", {}).values())
        )
        parts += [getattr(value, slot.__name__, None) for slot in _shape(type(value))[1]]
        inner = ",".join(self._outline(one, depth - 1) for one in parts)
        return f"{describe_constant(value, self._owner.owns) or type(value).__name__}({inner})"

    def _path(self) -> str:
        """Of the object in hand, as the app would write it."""
        at, path = self._at, ""
        while at:
            value, at = self._queue[at], self._parents[at]
            parent, outer = self._queue[at], self._queue[self._parents[at]]
            items = (
                parent
                if isinstance(parent, dict)
                else vars(parent)
                if isinstance(parent, type | ModuleType)
                else {}
            )
            key = next((key for key, one in items.items() if one is value), MISSING)
            if key is MISSING:
                path = "[...]" * isinstance(parent, list | set | deque | dict) + path
            elif not at or items is not parent or getattr(outer, "__dict__", None) is parent:
                path = f".{key}{path}"
            else:
                path = f"[{key!r}]{path}"
        return path.lstrip(".")


# What Python keeps in a module or a class for itself.
_BOOKKEEPING = frozenset(
    f"__{name}__"
    for name in (
        *("builtins", "spec", "loader", "file", "cached", "path", "doc", "warningregistry", "annotations"),
        *("dict", "weakref", "dataclass_fields", "dataclass_params", "slotnames", "orig_bases", "parameters"),
    )
) | {"_abc_impl", "_base_attributes"}


def _shape(kind: type) -> tuple[type | None, list[Any]]:
    """The built-in type that a class extends, and its slots. None if its objects hold more than that."""
    base = next(one for one in (*_BASES, *_OTHER_BASES) if issubclass(kind, one))
    if base is BaseException:
        return base, []
    slots = [
        one
        for cls in kind.__mro__
        if "__slots__" in vars(cls)
        for one in vars(cls).values()
        if isinstance(one, MemberDescriptorType)
    ]
    added = len(slots) + bool(
        kind.__dictoffset__ and not base.__dictoffset__ and (kind.__dictoffset__ > 0 or base.__itemsize__)
    )
    added += kind.__weakrefoffset__ > 0 >= base.__weakrefoffset__
    plain = (
        kind.__basicsize__ <= base.__basicsize__ + added * _POINTER and kind.__itemsize__ == base.__itemsize__
    )
    return base if plain else None, slots
