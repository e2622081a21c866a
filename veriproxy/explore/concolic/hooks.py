"""What instrumented code calls in place of the operations that a stand-in can't intercept by itself."""

import copy
import inspect
import math
import sys
from collections import deque
from collections.abc import Callable, Collection
from functools import cache, partial
from typing import Any

from os_ken.lib.packet import packet
from os_ken.lib.packet.packet_base import PacketBase

from veriproxy.explore.concolic import containers, text
from veriproxy.explore.concolic.addresses import Address, Ipv6Text
from veriproxy.explore.concolic.models import MODELS
from veriproxy.explore.concolic.packets import Frame, Unvaried
from veriproxy.explore.concolic.trail import Trail
from veriproxy.explore.concolic.values import Symbolic, eagerly, first_symbol, lazily, plain, terms_in

# These only move their arguments about or use their operators, and some look at their caller's frame.
_TRANSPARENT = frozenset(
    [
        *(super, locals, globals, vars, dir, eval, exec, isinstance, getattr, setattr, hasattr, callable, id),
        *(list, tuple, sorted, reversed, enumerate, zip, iter, next, any, all, bool, min, max, sum, abs),
        *(round, divmod, math.floor, math.ceil, math.trunc, copy.copy, copy.deepcopy, partial, deque, filter),
    ]
)
_TRANSPARENT_MODULES = ("_operator", "itertools", "_heapq", "_bisect", "queue", "dataclasses", "veriproxy.")
_TRANSPARENT_NAMES = ("spawn", "spawn_after", "send_event", "send_event_to_observers")
# Their results are messages, packets and lines of text, which seldom steer a handler.
_OUTPUT_MODULES = ("os_ken.ofproto.", "os_ken.lib.packet.", "os_ken.lib.stringify", "json", "pprint")
_LOGGING = ("debug", "info", "warning", "warn", "error", "exception", "critical", "log")
_OUTPUT = frozenset([repr, ascii, hex, bin, oct, hash])
_signature = cache(inspect.signature)


class Hooks:
    """With no trail, each hook does what the code did before."""

    def __init__(self, files: Collection[str]) -> None:
        self.trail: Trail | None = None
        self._files = files

    def callee(self, function: Any) -> Any:
        if isinstance(function, Symbolic):
            function = function.pinned("a call")
        if self.trail is None or self._takes_symbols(self.trail, function):
            return function
        return partial(self._call, self.trail, function)

    def subscripted(self, container: Any) -> Any:
        return container if self.trail is None else containers.Subscripted(self.trail, container)

    def contains(self, item: Any, container: Any) -> Any:
        return item in container if self.trail is None else containers.contains(self.trail, item, container)

    def operand(self, value: Any) -> Any:
        return value if self.trail is None else containers.as_operand(self.trail, value)

    def merged(self, value: Any) -> Any:
        """The right side of `|=` and the like, whose left side is out of sight."""
        if (
            self.trail is not None
            and not isinstance(value, Symbolic)
            and isinstance(value, containers.HASHED)
        ):
            self.trail.pin(terms_in(list(value)), "an operator that changes a set")
        return self.operand(value)

    def options_of(self, header: Any) -> Any:
        if self.trail is not None and isinstance(header, PacketBase) and first_symbol(header) is not None:
            self.trail.gap("the search sends no options or extension headers")
        return header

    def dictionary(self, pairs: Any) -> Any:
        return dict(pairs) if self.trail is None else containers.build(self.trail, dict, pairs)

    def members(self, items: Any) -> Any:
        return set(items) if self.trail is None else containers.build(self.trail, set, items)

    def modulo(self, left: Any, right: Any) -> Any:
        if self.trail is not None and type(left) is str:
            return text.percent(self.trail, left, right)
        return left % right

    def formatted(self, value: Any, conversion: int, spec: Any) -> Any:
        if conversion >= 0:
            value = self.callee({"s": str, "r": repr, "a": ascii}[chr(conversion)])(value)
        if self.trail is None:
            return format(value, spec)
        return text.formatted(self.trail, value.as_text() if isinstance(value, Address) else value, spec)

    def joined(self, *pieces: Any) -> Any:
        return text.joined(pieces)

    def caught(self) -> None:
        if self.trail is not None:
            self.trail.caught.append(self.trail.place())

    def _takes_symbols(self, trail: Trail, function: Any) -> bool:
        if trail.is_of_app(function) or _is_among(function, _TRANSPARENT):
            return True
        if isinstance(function, type):
            module = sys.modules.get(function.__module__)
            if getattr(module, "__file__", None) in self._files or trail.is_of_app(function.__init__):  # type: ignore[misc]
                return True
            return hasattr(function, "_fields") or hasattr(function, "__dataclass_fields__")
        if hasattr(getattr(function, "__self__", None), "ofproto_parser"):
            return False
        module_name = getattr(function, "__module__", None) or ""
        return module_name.startswith(_TRANSPARENT_MODULES) or _name(function) in _TRANSPARENT_NAMES

    def _call(self, trail: Trail, function: Any, /, *args: Any, **keywords: Any) -> Any:
        owner, name = getattr(function, "__self__", None), _name(function)
        module = getattr(function, "__module__", None) or ""
        if function is print or (module == "logging" and name in _LOGGING):
            return None
        if function is map and args:
            return map(self.callee(args[0]), *args[1:])
        if isinstance(owner, containers.HASHED + containers.SEQUENCES) and containers.is_native(owner, name):
            if args and isinstance(owner, containers.HASHED) and name in containers.KEYED_METHODS:
                return containers.by_key(trail, owner, function, *args, **keywords)
            if name not in ("keys", "values", "items", "copy"):
                for operand in (owner, *args):
                    self.operand(operand)
            return function(*args, **keywords)
        if len(args) == 1 and not keywords and (special := self._of_one(trail, function, args[0])):
            return special()
        if type(owner) is str and name == "format":
            return text.braces(trail, owner, args, keywords)
        if function is dict:
            return function(*args, **keywords)
        if hasattr(owner, "ofproto_parser") and name.startswith(("send_", "set_xid")):  # a datapath
            with trail.aside():
                return function(*plain(args), **plain(keywords))
        if first_symbol((args, keywords)) is None:
            if function is packet.Packet and not args and not keywords:  # its headers will be added
                return Symbolic(trail, function(), set(), "a packet that the app has built")
            if name == "to_jsondict" or module == "json":
                return lazily(trail, function, args, keywords)
            return function(*args, **keywords)
        if _is_among(function, MODELS):
            return _modelled(trail, function, args, keywords)
        if (module.startswith(_OUTPUT_MODULES) and "parse" not in name) or _is_among(function, _OUTPUT):
            return lazily(trail, function, args, keywords)
        return eagerly(trail, function, args, keywords)

    def _of_one(self, trail: Trail, function: Any, value: Any) -> Callable[[], Any] | None:
        """The built-in functions that treat a single argument in a way of their own."""
        if function is len:
            return value.length if isinstance(value, Frame | Unvaried) else partial(len, value)
        if function is type:
            return lambda: value.__class__ if isinstance(value, Symbolic) else type(value)
        if function is str and isinstance(value, Address):
            return value.as_text
        if function is str and isinstance(value, Ipv6Text):
            return lambda: value
        if function is str and isinstance(value, Symbolic) and isinstance(value.concrete, int | str):
            return partial(text.formatted, trail, value)
        if function is str or function is repr:
            return partial(lazily, trail, function, (value,), {})
        if function is set or function is frozenset or (function is dict and not hasattr(value, "keys")):
            return partial(containers.build, trail, function, value)
        if _name(function) == "join" and type(getattr(function, "__self__", None)) is str:
            return partial(text.joined, value, function.__self__)
        return None


def _modelled(trail: Trail, function: Any, args: tuple[Any, ...], keywords: Any) -> Any:
    model = MODELS[function]
    try:
        _signature(model).bind(None, *args, **keywords)
        real = function(*plain(args), **plain(keywords))
    except Exception:
        return eagerly(trail, function, args, keywords)
    result = model(real, *args, **keywords)
    return eagerly(trail, function, args, keywords) if result is None else result


def _name(function: Any) -> str:
    return str(getattr(function, "__name__", ""))


def _is_among(function: Any, functions: Collection[Any]) -> bool:
    try:
        return function in functions
    except TypeError:  # a callable that can't be hashed
        return False
