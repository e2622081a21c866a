"""Makes a packet-in symbolic: its packet, and how that came to the controller.

The way is up to the switches' rules, which aren't known here. So any reason, table and cookie is tried.
"""

import copy
import sys
from functools import cache
from typing import Any

from veriproxy.explore.concolic.frames import Layout
from veriproxy.explore.concolic.numbers import integer
from veriproxy.explore.concolic.packets import Frame
from veriproxy.explore.concolic.terms import choose, variable
from veriproxy.explore.concolic.trail import OUTSIDE, Trail
from veriproxy.explore.concolic.values import Symbolic, plain

IN_PORT = variable("in_port", 32)
_BUFFERED = variable("buffered", 1)
_ATTRIBUTES = (variable("reason", 1), variable("table_id", 8), variable("cookie", 64))
VARIABLES = (IN_PORT, _BUFFERED, *_ATTRIBUTES)
_NO_BUFFER = 0xFFFFFFFF


def make_symbolic(layout: Layout, frame: bytes, trail: Trail, message: Any) -> None:
    symbolic = _fields(layout, frame, trail, message)
    _fill(message, plain(symbolic))
    real = {name: getattr(message, name) for name in symbolic}
    _fill(message, symbolic)
    message._concolic = (trail, real)
    message.__class__ = _two_faced(message.__class__)


def make_real(layout: Layout, frame: bytes, trail: Trail, message: Any) -> None:
    _fill(message, plain(_fields(layout, frame, trail, message)))


def _fields(layout: Layout, frame: bytes, trail: Trail, message: Any) -> dict[str, Any]:
    data = Frame(trail, layout, frame)
    length = data.length()
    return {
        "data": data,
        "buf": Symbolic(trail, message.buf, set(data.terms), "the message's raw bytes"),
        "total_len": length,
        "msg_len": length + (message.msg_len - len(frame)),
        "buffer_id": integer(trail, choose(_BUFFERED, 1, _NO_BUFFER)),
        "match" if hasattr(message, "match") else "in_port": integer(trail, IN_PORT),
        **{one.name: integer(trail, one) for one in _ATTRIBUTES if hasattr(message, one.name)},
    }


def _fill(message: Any, fields: dict[str, Any]) -> None:
    for name, value in fields.items():
        if name == "match":
            message.match = copy.copy(message.match)
            message.match._fields2 = [(k, value if k == "in_port" else v) for k, v in message.match.items()]
        else:
            setattr(message, name, value)


@cache
def _two_faced(kind: type) -> type:
    """Code that isn't followed gets real values. os-ken's topology service reads each packet-in, for one."""

    def read(message: Any, name: str) -> Any:
        trail, real = object.__getattribute__(message, "_concolic")
        if name not in real or trail.place() != OUTSIDE:
            return object.__getattribute__(message, name)
        reader = sys._getframe(1).f_globals["__name__"]
        if name == "data" and not reader.startswith("os_ken.topology."):
            trail.gap(f"{reader} reads the packet, and its branches are not followed")
        return real[name]

    return type(kind.__name__, (kind,), {"__getattribute__": read, "__module__": kind.__module__})
