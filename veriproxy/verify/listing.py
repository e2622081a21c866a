"""Describes an invariant and its options in the configuration's terms."""

import inspect
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import Enum
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from veriproxy.model.packets import PacketSet
from veriproxy.model.topology import Topology
from veriproxy.verify.options import Option, options_of
from veriproxy.verify.places import Place, Switches
from veriproxy.verify.plugin import Function, filter_of

_WORDS: dict[object, str] = {
    Place: "hosts, ports or switches",
    Switches: "switches",
    PacketSet: "match",
    int: "integer",
    float: "number",
    bool: "true or false",
    str: "text",
    Any: "anything",
}


@dataclass(frozen=True, slots=True)
class OptionEntry:
    name: str
    type: str
    required: bool
    default: str | None


@dataclass(frozen=True, slots=True)
class Entry:
    name: str
    summary: str  # the docstring's first paragraph
    about: str  # "packets" or "rules"
    source: str  # "veriproxy", a plugin's file, or an installed module
    options: tuple[OptionEntry, ...]


def describe(name: str, function: Function) -> Entry:
    summary = " ".join((inspect.getdoc(function) or "").partition("\n\n")[0].split())
    source = function.__module__
    if source.startswith("veriproxy_invariants."):
        source = "veriproxy"
    elif source.startswith("veriproxy_plugin_"):
        source = f"{source.removeprefix('veriproxy_plugin_')}.py"
    options = tuple(_option(one) for one in options_of(function) if one.annotation is not Topology)
    return Entry(name, summary, "rules" if filter_of(function).on_rules else "packets", source, options)


def _option(option: Option) -> OptionEntry:
    required = option.default is inspect.Parameter.empty
    default = None if required or option.default is None else _value(option.default)
    return OptionEntry(option.key, _type(option.annotation), required, default)


def _value(value: object) -> str:
    return (
        str(value).lower()
        if isinstance(value, bool)
        else str(value.value if isinstance(value, Enum) else value)
    )


def _type(annotation: Any) -> str:
    origin, parts = get_origin(annotation), get_args(annotation)
    if origin is Annotated:
        return _type(parts[0])
    if origin is Literal or (
        origin is None and isinstance(annotation, type) and issubclass(annotation, Enum)
    ):
        return "|".join(map(_value, parts or annotation))
    if origin in (Union, UnionType):
        return " or ".join(_type(part) for part in parts if part is not NoneType)
    if origin in (dict, Mapping) and parts:
        return f"{{{_type(parts[0])}: {_type(parts[1])}}}"
    if origin in (list, Sequence, set, frozenset, tuple) and parts:
        return f"[{', '.join(map(_type, parts if origin is tuple else (parts[0], ...)))}]"
    return (
        "..."
        if annotation is ...
        else _WORDS.get(annotation) or getattr(annotation, "__name__", str(annotation))
    )
