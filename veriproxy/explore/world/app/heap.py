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
from collections.abc import Callable, Collection, Iterable
from enum import Enum
from functools import partial
from hashlib import blake2b
from itertools import chain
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
from typing import Any, Protocol

from veriproxy.explore.world.app import cells, records
from veriproxy.explore.world.app.cells import MISSING, Cell
from veriproxy.explore.world.app.constants import FICKLE, describe_constant
from veriproxy.explore.world.app.records import Check, Record, Snapshot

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
_PARTS: dict[type, Callable[[Any], Collection[Any]]] = {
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
_FEW = 16
_LINK = (0,)  # in a description, for a mutable object
_UNWATCHED: Check = records.never, None
# All that an object of each built-in type holds. One of any other type is described anew each time.
_READERS: dict[type, tuple[Callable[[Any], Iterable[Any]], ...]] = {
    **dict.fromkeys((object, tuple, int, float, str, bytes), ()),
    **{base: (base.__iter__,) for base in (list, set, frozenset)},
    dict: (dict.keys, dict.values),
    defaultdict: (dict.keys, dict.values, lambda one: [one.default_factory]),
    OrderedDict: (OrderedDict.keys, OrderedDict.values),
    deque: (deque.__iter__, lambda one: [one.maxlen]),
}


class Uncopyable(Exception):
    """Its text names the object and says what it is."""


class Owner(Protocol):
    """Tells the app's own code from libraries, whose modules, classes and functions count as constants."""

    def owns(self, value: Any) -> bool: ...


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

    def take(self, roots: dict[str, Any], earlier: Snapshot | None = None) -> Snapshot:
        """It is quickest, and smallest, where little has changed since the `earlier` one."""
        known = {id(record[0]): record for record in earlier.records} if earlier else {}
        self._queue: list[Any] = [roots]
        self._parents = [0]
        queue, parents = self._queue, self._parents
        numbers: dict[int, int] = {}
        taken, links = [], []
        for at, value in enumerate(queue):
            record = known.get(id(value))
            if record is None or not record.test(value, record.held):
                self._at = at
                new = self._record(value)
                record = record if record and new.repeats(record) else new
            if at > MOST_OBJECTS:
                self._at = at
                raise Uncopyable(f"it has over {MOST_OBJECTS:,} objects, such as {self._path()}")
            taken.append(record)
            for link in record.links:
                if (number := numbers.get(id(link))) is None:
                    number = numbers[id(link)] = len(queue)
                    queue.append(link)
                    parents.append(at)
                links.append(number)
        whole = marshal.dumps((b"".join([record.digest for record in taken]), links), 2)
        hashing = [record for record in taken if record.hashed]
        return Snapshot(
            blake2b(whole, digest_size=16).digest(),
            taken[1:],
            [cell for record in hashing for cell in record.hashed],
            any(record.has_sets for record in hashing),
        )

    def _record(self, value: Any) -> Record:
        self._links: list[Any] = []
        self._cells: list[Cell] = []
        self._hashed: list[Cell] = []
        self._check, self._fickle = _UNWATCHED, False
        digest = blake2b(marshal.dumps(self._describe(value), 2), digest_size=16).digest()
        sets = any(
            len(saved) > 1 and not all(type(one) is str and one in _PHASES for one in saved)
            for put, _, saved in self._hashed
            if put is cells.put_set
        )
        check = _UNWATCHED if self._fickle else self._check
        return Record(value, *check, digest, self._links, self._cells, self._hashed, sets)

    def _tokens(self, values: Collection[Any]) -> list[Any]:
        if len(values) > _FEW:  # the same, but quickly, for a table of plain values
            kinds = set(map(type, values))
            if kinds <= _ATOMS:
                return list(values)
            if kinds == {tuple} and _ATOMS.issuperset(map(type, chain.from_iterable(values))):
                return list(map(list, values))
        constants = self._constants
        return [one if type(one) in _ATOMS else constants.get(id(one)) or self._token(one) for one in values]

    def _token(self, value: Any) -> Any:
        kind = type(value)
        if kind is tuple:
            return self._tokens(value)
        changes = kind is dict or kind is list or kind is MethodType or kind in self._shapes
        if not changes and (name := describe_constant(value, self._owner.owns)) is not None:
            self._fickle |= isinstance(value, FICKLE)
            return self.fix(value, name) if isinstance(value, type | ModuleType | FunctionType) else (name,)
        self._links.append(value)
        return _LINK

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
        if kind is dict:
            described = self._dict(value)
            self._check = records.same_dict, self._cells[-1][2]
            return described
        if kind is list:
            self._cells.append((cells.put_list, value, saved := value[:]))
            self._check = records.same_list, saved
            return ["list", self._tokens(saved)]
        if kind in _PARTS:
            self._check = (records.always, None) if kind is MethodType else _UNWATCHED
            return [kind.__name__, self._tokens(_PARTS[kind](value))]
        if kind is FunctionType:
            self._check = records.watching(value, records.of_function)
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
            self._check = records.watching(value, records.of_instance, [_CONTENTS])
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
        saved, self._check = dict(vars(value)), records.watching(value, records.of_namespace)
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
        if base is object and not slots and kind.__dictoffset__:
            self._check = records.same_object, parts
        elif base in _READERS:
            self._check = records.watching(value, records.of_instance, slots, _READERS[base])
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
            self._fickle |= not _ATOMS.issuperset(map(type, saved))  # the order depends on what they hold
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
