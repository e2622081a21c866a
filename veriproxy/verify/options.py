"""Checks a policy's options against its invariant's parameters."""

import inspect
import keyword
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, get_type_hints

from veriproxy.errors import InputError, suggest
from veriproxy.model.packets import PacketSet
from veriproxy.verify.catalogue import Function
from veriproxy.verify.policy import Policy

_COMMON = ("match", "except")  # every invariant takes these


@contextmanager
def blame(policy: Policy, key: str = "") -> Iterator[None]:
    """Gives an InputError the place where the key was written."""
    try:
        yield
    except InputError as error:
        own_place = ".".join(filter(None, (policy.name or policy.check, key)))
        raise error.at(policy.places.get(key) or policy.places.get("") or own_place) from None


def scope_of(policy: Policy) -> PacketSet:
    """The packets that match the policy's `match` and none of its `except`."""
    with blame(policy, "match"):
        scope = _packets(policy.options.get("match", ""))
    with blame(policy, "except"):
        exceptions = policy.options.get("except", [])
        for exception in exceptions if isinstance(exceptions, list | tuple) else [exceptions]:
            scope -= _packets(exception)
    return scope


def arguments_for(function: Function, policy: Policy) -> dict[str, object]:
    """The keyword arguments that the policy gives its invariant."""
    parameters = {
        _option_name(one.name): one for one in list(inspect.signature(function).parameters.values())[1:]
    }
    arguments: dict[str, object] = {}
    for key, value in policy.options.items():
        with blame(policy, key):
            if key in parameters:
                name = parameters[key].name
                arguments[name] = _convert(value, get_type_hints(function).get(name, Any))
            elif key not in _COMMON:
                known = [*parameters, *_COMMON, "action", "name", "block_uncertain"]
                raise InputError(f'{policy.check} has no option "{key}"{suggest(key, known)}')
    for key, parameter in parameters.items():
        if parameter.default is parameter.empty and parameter.name not in arguments:
            with blame(policy):
                raise InputError(f'{policy.check} needs the option "{key}"')
    return arguments


def _option_name(parameter: str) -> str:
    return parameter[:-1] if parameter.endswith("_") and keyword.iskeyword(parameter[:-1]) else parameter


def _packets(value: object) -> PacketSet:
    if not isinstance(value, str):
        raise InputError(f'expected a match, as in "tcp,tp_dst=22", not {value!r}')
    return PacketSet(value)


def _convert(value: object, annotation: Any) -> object:
    from pydantic import TypeAdapter, ValidationError

    try:
        return TypeAdapter(annotation).validate_python(value)
    except ValidationError as error:
        cause = error.errors()[0]["msg"]
        raise InputError(f"{cause[0].lower()}{cause[1:]}, not {value!r}") from None
