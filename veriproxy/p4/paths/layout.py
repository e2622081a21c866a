"""Derives the layout of MRI records from a compiled program, and what each field of a record says.

Names are never looked at. The parser gives the layout, and a field means what the program assigns to it.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import StrEnum

from veriproxy.errors import InputError
from veriproxy.p4 import code
from veriproxy.p4.code import Expr, Var
from veriproxy.p4.program import Program, State

OPTION = 31


class Meaning(StrEnum):
    SWITCH = "switch"  # a parameter of an action in a table with no key
    IN_PORT = "in_port"
    OUT_PORT = "out_port"
    RULE = "rule"  # a parameter of an action in a table with a key
    OTHER = "other"  # such as a queue's depth: read, and not compared


_PORTS = {code.INGRESS_PORT: Meaning.IN_PORT, code.EGRESS_PORT: Meaning.OUT_PORT}


@dataclass(frozen=True, slots=True)
class Origin:
    """An action that gives a field its value: the bits `mask` of a parameter, or else `mask` itself."""

    action: str
    parameter: int | None
    mask: int


@dataclass(frozen=True, slots=True)
class RecordField:
    name: str
    shift: int
    width: int
    meaning: Meaning
    origins: tuple[Origin, ...] = ()
    mask: int = -1  # the bits of a port's number that reach it

    @property
    def bits(self) -> int:
        return (1 << self.width) - 1 << self.shift

    def of(self, record: int) -> int:
        return (record & self.bits) >> self.shift


@dataclass(frozen=True, slots=True)
class Layout:
    """The option is `head` bytes, then the records, newest first."""

    head: int
    count_shift: int  # of the number of records, in the head
    size: int  # bytes in a record
    depth: int  # records in the program's stack
    fields: tuple[RecordField, ...]
    headers: frozenset[str]  # those of the head and of the stack
    option: Var  # the field in which the parser looks for 31
    count: Var

    @property
    def shape(self) -> tuple[object, ...]:
        """What two programs must share to write into one packet."""
        widths = tuple(field.width for field in self.fields)
        return self.head, self.count_shift, self.count.width, widths

    def values(self, record: int) -> dict[str, int]:
        return {field.name: field.of(record) for field in self.fields}


def read_layout(program: Program) -> Layout | None:
    """None if the parser reads no stack of records in IP option 31."""
    found = next(_options(program), None)
    if found is None:
        return None
    option, headers, name = found
    stack = program.stacks[name]
    head, record = (shifts(program, part) for part in (headers, stack[:1]))
    if not all(var.width for var in (*head, *record)):
        raise InputError("IP option 31 has a field of variable length, which is not supported", program.name)
    writes = _Writes(program)
    count = next(filter(writes.increments, head), None)
    if count is None:
        raise InputError("no action counts the records of IP option 31 in the option's head", program.name)
    pushes = [code.CopyHeader(newer, stack[0]) for newer in stack[1:2]]
    if not all(any(push in action.body for action in program.actions) for push in pushes):
        raise InputError(f"no action adds a record to {name} with push_front", program.name)
    head_size, size = (sum(var.width for var in part) // 8 for part in (head, record))
    fields = tuple(writes.describe(var, shift) for var, shift in record.items())
    held = frozenset({*headers, *stack})
    return Layout(head_size, head[count], size, len(stack), fields, held, option, count)


def shifts(program: Program, headers: Sequence[str]) -> dict[Var, int]:
    """How many bits follow each field of some consecutive headers."""
    fields = [var for name in headers for var in program.headers[name].fields]
    left, found = sum(var.width for var in fields), {}
    for var in fields:
        found[var] = left = left - var.width
    return found


def ipv4_fields(program: Program, layout: Layout) -> dict[Var, int]:
    """The fields of the header before the option, each with the number of the byte in which it starts."""
    if layout.option.header not in program.emitted[1:]:
        return {}
    name = program.emitted[program.emitted.index(layout.option.header) - 1]
    width = program.headers[name].width
    return {var: (width - shift - var.width) // 8 for var, shift in shifts(program, [name]).items()}


def _options(program: Program) -> Iterator[tuple[Var, list[str], str]]:
    """A field that the parser tests for 31, the headers from its own up to a stack, and that stack."""
    for state in program.states.values():
        own, tested = _extracts(state), state.key[0][0] if len(state.key) == 1 else None
        if not isinstance(tested, Var) or tested.header not in own:
            continue
        start = own[own.index(tested.header) :]
        queue = [(way.next, start) for way in state.transitions if way.mask and way.value == OPTION]
        seen = set()
        for name, before in queue:
            if name is None or name in seen:
                continue
            seen.add(name)
            headers = list(before)
            for one in _extracts(program.states[name]):
                if one in program.stacks:
                    yield tested, headers, one
                headers.append(one)
            queue += [(way.next, headers) for way in program.states[name].transitions]


def _extracts(state: State) -> list[str]:
    return [step.name for step in state.body if isinstance(step, code.Extract)]


class _Writes:
    """Every assignment in a program, by the field that it writes."""

    def __init__(self, program: Program) -> None:
        self._metadata = {name for name, one in program.headers.items() if one.metadata} - {code.STANDARD}
        self._keyed = {action for table in program.tables.values() if table.keys for action in table.actions}
        self._values: dict[Var, list[tuple[str, Expr]]] = defaultdict(list)
        bodies = [(action.name, action.body) for action in program.actions]
        for action, body in (*bodies, *(("", state.body) for state in program.states.values())):
            for step in body:
                if isinstance(step, code.Assign):
                    self._values[step.target].append((action, step.value))

    def increments(self, var: Var) -> bool:
        return any(_uncast(value)[0] == code.Op("+", (var, 1)) for _, value in self._values[var])

    def describe(self, var: Var, shift: int) -> RecordField:
        sources = set(self._sources(var, (1 << var.width) - 1, frozenset()))
        origins = tuple(one for one in sources if isinstance(one, Origin))
        others = [one for one in sources if isinstance(one, tuple)]
        if len(others) == 1 and all(one.parameter is None for one in origins):  # constants only start it
            return RecordField(var.name, shift, var.width, others[0][0], mask=others[0][1])
        if others:
            return RecordField(var.name, shift, var.width, Meaning.OTHER)
        actions = {one.action for one in origins if one.parameter is not None}
        meaning = Meaning.RULE if actions & self._keyed else Meaning.SWITCH if actions else Meaning.OTHER
        return RecordField(var.name, shift, var.width, meaning, origins)

    def _sources(self, var: Var, mask: int, seen: frozenset[Var]) -> Iterator[Origin | tuple[Meaning, int]]:
        """Follows copies back through metadata."""
        for action, written in self._values[var]:
            value, cast = _uncast(written)
            bits = mask & cast & (1 << var.width) - 1
            if isinstance(value, code.Argument):
                yield Origin(action, value.index, bits)
            elif isinstance(value, int):
                yield Origin(action, None, value & bits)
            elif isinstance(value, Var) and value in _PORTS:
                yield _PORTS[value], bits
            elif isinstance(value, Var) and value.header in self._metadata and value not in seen:
                yield from self._sources(value, bits, seen | {var})
            else:
                yield Meaning.OTHER, 0


def _uncast(value: Expr) -> tuple[Expr, int]:
    """p4c writes a cast as an `and` with a constant. Returns what is inside, and the bits that are kept."""
    mask = -1
    while isinstance(value, code.Op) and value.name == "&" and isinstance(bits := value.operands[1], int):
        value, mask = value.operands[0], mask & bits
    return value, mask
