"""The expressions and statements of a compiled program. Values are unbounded integers, as in BMv2."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

DROP_PORT = 511
CLONING = 0x8000  # set in CLONE_SESSION, so that session 0 differs from none


class Var(NamedTuple):
    """A field of a header or of metadata."""

    header: str
    name: str
    width: int

    def __str__(self) -> str:
        return f"{self.header}.{self.name}"


def valid(header: str) -> Var:
    return Var(header, "$valid$", 1)


STANDARD = "standard_metadata"
INGRESS_PORT = Var(STANDARD, "ingress_port", 9)
EGRESS_SPEC = Var(STANDARD, "egress_spec", 9)
EGRESS_PORT = Var(STANDARD, "egress_port", 9)
INSTANCE_TYPE = Var(STANDARD, "instance_type", 32)
MCAST_GRP = Var(STANDARD, "mcast_grp", 16)
EGRESS_RID = Var(STANDARD, "egress_rid", 16)
PARSER_ERROR = Var(STANDARD, "parser_error", 32)
CHECKSUM_ERROR = Var(STANDARD, "checksum_error", 1)
PACKET_LENGTH = Var(STANDARD, "packet_length", 32)
# What the switch keeps beside the program's own fields.
CLONE_SESSION = Var("$", "clone_session", 16)
CLONE_LIST = Var("$", "clone_list", 16)
AGAIN = Var("$", "again", 1)  # resubmit or recirculate
INGRESS_CLONE, EGRESS_CLONE, REPLICATION = 1, 2, 5  # values of INSTANCE_TYPE


@dataclass(frozen=True, slots=True)
class Argument:
    """A parameter of the action under way."""

    index: int
    width: int


@dataclass(frozen=True, slots=True)
class Op:
    """An operator, by BMv2's name for it. Truth is 1 or 0."""

    name: str
    operands: tuple[Expr, ...]


@dataclass(frozen=True, slots=True)
class Opaque:
    """A value that the model can't know: one of `count` from `base`, or any if `count` is 0."""

    base: Expr = 0
    count: Expr = 0


@dataclass(frozen=True, slots=True)
class Last:
    """A field of the header that the parser last put in a stack."""

    stack: str
    name: str
    width: int


@dataclass(frozen=True, slots=True)
class Lookahead:
    offset: int
    width: int


Expr = int | Var | Argument | Op | Opaque | Last | Lookahead


@dataclass(frozen=True, slots=True)
class Assign:
    target: Var
    value: Expr


@dataclass(frozen=True, slots=True)
class SetValid:
    """A header that becomes valid has zeros in its fields."""

    header: str
    valid: bool


@dataclass(frozen=True, slots=True)
class CopyHeader:
    target: str
    source: str


@dataclass(frozen=True, slots=True)
class Jump:
    """Goes on from a later statement of the action if `unless` is zero."""

    unless: Expr
    to: int


@dataclass(frozen=True, slots=True)
class Exit:
    """Ends the pipeline, once the action is over."""


@dataclass(frozen=True, slots=True)
class Unsupported:
    what: str


@dataclass(frozen=True, slots=True)
class Extract:
    """Fills a header, or the next of a stack. `length` is the bits of its varbit field."""

    name: str
    length: Expr | None = None


@dataclass(frozen=True, slots=True)
class Verify:
    condition: Expr
    error: Expr


@dataclass(frozen=True, slots=True)
class Advance:
    bits: Expr


Statement = Assign | SetValid | CopyHeader | Jump | Exit | Unsupported | Extract | Verify | Advance


def parts_of(expr: Expr) -> Iterator[Expr]:
    """The expression and all that it is made of."""
    yield expr
    if isinstance(expr, Op):
        for operand in expr.operands:
            yield from parts_of(operand)
    elif isinstance(expr, Opaque):
        yield from parts_of(expr.base)
        yield from parts_of(expr.count)
