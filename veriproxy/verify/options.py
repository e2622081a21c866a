"""Checks a policy's options against its invariant's parameters, and converts them."""

import inspect
import keyword
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache, reduce
from types import NoneType, UnionType
from typing import Any, TypeVar, Union, get_args, get_origin, get_type_hints

from veriproxy._native import PIPELINE_WORD
from veriproxy.errors import InputError, suggest
from veriproxy.model.fields import FIELD_TABLE
from veriproxy.model.match import Match
from veriproxy.model.packets import PacketSet
from veriproxy.model.topology import Topology
from veriproxy.verify.places import Place, Switches, place_of, switches_of
from veriproxy.verify.plugin import POLICY_KEYS, Function, filter_of, option_parameters
from veriproxy.verify.policy import Policy

_COMMON = ("match", "except")  # every invariant takes these
_OF_THE_SWITCH = [one for one in FIELD_TABLE if one.offset >= 64 * PIPELINE_WORD]

_Value = TypeVar("_Value")


@dataclass(frozen=True, slots=True)
class Option:
    """One parameter of an invariant, after those that the Verifier gives it."""

    key: str  # in the configuration
    parameter: str
    annotation: Any
    default: object  # inspect.Parameter.empty if it is required


@lru_cache(maxsize=256)  # each reload brings new functions
def options_of(function: Function) -> tuple[Option, ...]:
    try:
        hints = get_type_hints(function, include_extras=True)
    except Exception as error:
        raise InputError(f"the annotations of {function.__name__} can't be read: {error}") from None
    parameters = option_parameters(function)
    return tuple(
        Option(_key(one.name), one.name, hints.get(one.name, Any), one.default) for one in parameters
    )


@contextmanager
def blame(policy: Policy, key: str = "") -> Iterator[None]:
    """Gives an InputError the place where the key was written."""
    try:
        yield
    except InputError as error:
        own_place = ".".join(filter(None, (policy.name or policy.check_name, key)))
        raise error.at(policy.places.get(key) or policy.places.get("") or own_place) from None


def arguments_for(function: Function, policy: Policy, topology: Topology) -> dict[str, object]:
    """The keyword arguments that the policy gives its invariant. One annotated Topology gets that."""
    with blame(policy, "check"):
        options = {one.key: one for one in options_of(function) if one.annotation is not Topology}
    arguments: dict[str, object] = {
        one.parameter: topology for one in options_of(function) if one.key not in options
    }
    for key, value in policy.options.items():
        with blame(policy, key):
            if key in options:
                argument = _convert(value, options[key].annotation, topology)
                arguments[options[key].parameter] = argument
                for packets in values_in(argument, PacketSet):
                    _check_fields(packets, function)
            elif key not in _COMMON:
                raise InputError(f'{policy.check_name} has no option "{key}"{_hint(key, list(options))}')
    for option in options.values():
        if option.parameter not in arguments and option.default is inspect.Parameter.empty:
            with blame(policy):
                raise InputError(f'{policy.check_name} needs the option "{option.key}"')
        arguments.setdefault(option.parameter, option.default)
    return arguments


def scope_of(function: Function, policy: Policy, arguments: Mapping[str, object]) -> PacketSet:
    """The packets that pass the invariant's filter and the policy's `match`, and none of its `except`."""
    with blame(policy, "match"):
        scope = _check_fields(_packets(policy.options.get("match", "")), function)
    with blame(policy, "except"):
        exceptions = policy.options.get("except", [])
        for exception in exceptions if isinstance(exceptions, list | tuple) else [exceptions]:
            scope -= _check_fields(_packets(exception), function)
    wanted = filter_of(function).match
    with blame(policy):
        return scope & (wanted if isinstance(wanted, PacketSet) else _computed(wanted, arguments))


def values_in(value: object, kind: type[_Value]) -> Iterator[_Value]:
    """Those of a type in an invariant's argument."""
    if isinstance(value, kind):
        yield value
    elif isinstance(value, Mapping | list | tuple):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from values_in(item, kind)


def _check_fields(packets: PacketSet, function: Function) -> PacketSet:
    """Rules may match what a switch keeps beside a packet, but it says nothing of a packet that enters."""
    for term in () if filter_of(function).on_rules else packets.terms():
        for match in (term.match, *term.exceptions):
            for field in (one for one in _OF_THE_SWITCH if match.mask & one.bits):
                advice = '; say where they enter with "from"' if field.name.startswith("in_port") else ""
                raise InputError(
                    f"a match describes packets as they enter, which have no {field.name}{advice}"
                )
    return packets


def _hint(key: str, options: Sequence[str]) -> str:
    if "=" in key:
        return ' (in braces, a match with commas needs quotes, as in "tcp,tp_dst=22")'
    nearest = suggest(key, [*options, *_COMMON, *POLICY_KEYS])
    return nearest or f" (it has {', '.join(dict.fromkeys([*options, *_COMMON]))})"


def _key(parameter: str) -> str:
    return parameter[:-1] if parameter.endswith("_") and keyword.iskeyword(parameter[:-1]) else parameter


def _computed(function: Callable[..., PacketSet], arguments: Mapping[str, object]) -> PacketSet:
    try:
        parameters = inspect.signature(function).parameters
        return _packets(function(**{name: arguments[name] for name in parameters}))
    except ValueError as error:
        raise InputError(str(error)) from None
    except Exception as error:
        raise InputError(f"the invariant's match raised {type(error).__name__}: {error}") from error


def _packets(value: object) -> PacketSet:
    if isinstance(value, PacketSet):
        return value
    if isinstance(value, list | tuple) and value:
        return reduce(PacketSet.__or__, map(_packets, value))
    if not isinstance(value, str | Match):
        raise InputError(f'expected a match, as in "tcp,tp_dst=22", not {value!r}')
    return PacketSet(value)


def _convert(value: object, annotation: Any, topology: Topology) -> object:
    """The network's types may stand alone, or in optionals, lists and mappings. pydantic does the rest."""
    origin, parts = get_origin(annotation), get_args(annotation)
    if annotation is Place:
        return place_of(value, topology)
    if annotation is Switches:
        return switches_of(value, topology)
    if annotation is PacketSet:
        return _packets(value)
    if origin in (Union, UnionType) and len(parts) == 2 and NoneType in parts:
        return None if value is None else _convert(value, parts[parts[0] is NoneType], topology)
    if origin in (list, Sequence) and isinstance(value, list | tuple):
        return [_within(f"item {at}", item, parts[0], topology) for at, item in enumerate(value, 1)]
    if origin in (dict, Mapping) and isinstance(value, Mapping):
        return {
            _convert(key, parts[0], topology): _within(str(key), item, parts[1], topology)
            for key, item in value.items()
        }
    if origin in (list, Sequence, dict, Mapping):
        raise InputError(f"expected a {'list' if origin in (list, Sequence) else 'mapping'}, not {value!r}")
    return _validate(value, annotation)


def _within(place: str, value: object, annotation: Any, topology: Topology) -> object:
    try:
        return _convert(value, annotation, topology)
    except InputError as error:
        raise error.at(place) from None


def _validate(value: object, annotation: Any) -> object:
    from pydantic import PydanticUserError, TypeAdapter, ValidationError

    if isinstance(value, bool) and annotation in (int, float):
        raise InputError(f"expected a number, not {str(value).lower()}")
    try:
        return TypeAdapter(annotation).validate_python(value)
    except ValidationError as error:
        cause = error.errors()[0]["msg"].removeprefix("Value error, ")
        raise InputError(f"{cause[0].lower()}{cause[1:]}, not {value!r}") from None
    except PydanticUserError:
        raise InputError(f"an option can't have the type {annotation}") from None
