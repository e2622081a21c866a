"""The objects that count as constants in an app's state, and a name for each that is the same everywhere."""

import datetime
import decimal
import fractions
import io
import ipaddress
import logging
import operator
import pathlib
import re
import struct
import sys
import threading
import types
import uuid
from collections import namedtuple
from collections.abc import Callable
from enum import EnumType
from typing import Any

from os_ken import cfg


class Hidden:
    """Holds something of the explorer's that a snapshot is not to look into."""

    __slots__ = ("value",)

    def __init__(self, value: Any) -> None:
        self.value = value


_BY_REPR = (
    *(
        range,
        slice,
        types.EllipsisType,
        types.NotImplementedType,
        decimal.Decimal,
        fractions.Fraction,
        uuid.UUID,
    ),
    *(datetime.date, datetime.time, datetime.timedelta, datetime.timezone, pathlib.PurePath),
    *(ipaddress.IPv4Address, ipaddress.IPv6Address, ipaddress.IPv4Network, ipaddress.IPv6Network),
    *(operator.attrgetter, operator.itemgetter, operator.methodcaller, types.GenericAlias, types.UnionType),
    *(types.MemberDescriptorType, types.GetSetDescriptorType, types.MethodDescriptorType),
    types.WrapperDescriptorType,
)
_BY_TYPE = (
    *(Hidden, logging.Handler, logging.LoggerAdapter, logging.Formatter, type(cfg.CONF), types.CodeType),
    type(vars(namedtuple("Pair", "first")).get("first")),
)


_LOCKS = (type(threading.Lock()), type(threading.RLock()))
FICKLE = (*_LOCKS, slice, io.IOBase)  # one of these may get another description, or cease to be a constant


def describe_constant(value: Any, owns: Callable[[Any], bool]) -> str | None:
    """None for an object that may change, or that leads to one."""
    if isinstance(value, types.ModuleType):
        return None if owns(value) else f"module {value.__name__}"
    if isinstance(value, type | types.FunctionType):
        changes = (owns(value) and not isinstance(value, EnumType)) or getattr(value, "__closure__", None)
        line = value.__code__.co_firstlineno if isinstance(value, types.FunctionType) else ""
        return None if changes else f"{value.__module__}.{value.__qualname__} {line}"
    kind = type(value)
    if owns(kind) and not isinstance(value, logging.Handler):
        return None
    if isinstance(value, _BY_REPR) or kind.__module__ in ("typing", "__future__"):
        return repr(value)
    if isinstance(value, logging.Logger):
        return f"logger {value.name}"
    if isinstance(value, _LOCKS) and repr(value).startswith("<unlocked"):  # a library's
        return "lock"
    if isinstance(value, re.Pattern):
        return f"pattern {value.pattern!r} {value.flags}"
    if isinstance(value, struct.Struct):
        return f"struct {value.format}"
    if isinstance(value, _BY_TYPE) or any(value is one for one in (sys.stdout, sys.stderr, sys.stdin)):
        return kind.__qualname__ if isinstance(value, _BY_TYPE) else "stream"
    return None
