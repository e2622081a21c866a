"""Compares the headers of a packet that took the right path with those that the model gives it."""

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from operator import attrgetter

from veriproxy.model.topology import Port
from veriproxy.p4 import code
from veriproxy.p4.code import Var
from veriproxy.p4.paths.compare import Agreement, Difference
from veriproxy.p4.paths.frames import places
from veriproxy.p4.paths.layout import ipv4_fields
from veriproxy.p4.paths.reading import Reader, entries_of, program_of
from veriproxy.p4.paths.records import IPV4_SIZE, Trail
from veriproxy.p4.predict import Hop
from veriproxy.p4.program import Program
from veriproxy.verify.fault import FaultKind

# Bytes of IPv4's header that `Trail.as_sent` restores: the two lengths, the TTL and the checksum.
_RESTORED = frozenset({0, 2, 3, 8, 10, 11})
_Wrong = tuple[Var, int, int]  # a field, and its expected and observed values


class Rewrites:
    def __init__(self, reader: Reader) -> None:
        self._reader = reader
        self._programs = {one.program for one in reader.network.switches.values() if one.program}

    def of_probe(self, agreement: Agreement, trail: Trail) -> Difference | None:
        """The probe's first headers are known, so every field counts."""
        return self._blame(agreement, next(self._wrong(agreement.steps[-1].hop, trail), None))

    def of_captured(self, agreement: Agreement, trail: Trail, entry: Port, sent: bytes) -> Difference | None:
        """`sent` is a guess, so a field counts only if the model sets it whatever the sender wrote."""
        hops = [step.hop for step in agreement.steps]
        program = program_of(self._reader.network.switches[entry.switch])
        wrong = [one for one in self._wrong(hops[-1], trail, ttl=False) if one[0] in self._written]
        if not wrong or self.ambiguous:
            return None
        flips = sum(1 << shift for var, shift in places(program, sent).items() if var in self._free)
        other = (int.from_bytes(sent) ^ flips).to_bytes(len(sent))
        way = [hop[:3] for hop in hops]
        for prediction in self._reader.network.predict(entry, other):
            if [hop[:3] for hop in prediction.hops[: len(way)]] == way:
                headers = prediction.hops[len(way) - 1].headers
                fixed = (one for one in wrong if headers.get(one[0].header, {}).get(one[0].name) == one[1])
                return self._blame(agreement, next(fixed, None))
        return None

    def _wrong(self, hop: Hop, trail: Trail, *, ttl: bool = True) -> Iterator[_Wrong]:
        frame, size = trail.frame, min(len(trail.frame), len(hop.frame))
        ignored = bytearray(hop.unknown.ljust(size, b"\0")[:size])
        for start, end in ((10, 12), (IPV4_SIZE, trail.end - trail.ip), *(() if ttl else ((8, 9),))):
            ignored[trail.ip + start : trail.ip + end] = b"\xff" * (end - start)
        expected, observed = int.from_bytes(hop.frame[:size]), int.from_bytes(frame[:size])
        differing = (expected ^ observed) & ~int.from_bytes(ignored[:size])
        if differing and hop.program:
            for var, shift in places(hop.program, frame[:size]).items():
                ones = (1 << var.width) - 1
                if differing >> shift & ones:
                    yield var, expected >> shift & ones, observed >> shift & ones

    def _blame(self, agreement: Agreement, wrong: _Wrong | None) -> Difference | None:
        """The hops whose entries supply the value. Failing that, all that have had it in their hands."""
        if wrong is None:
            return None
        (var, expected, observed), hops = wrong, [step.hop for step in agreement.steps]
        first = last = len(hops) - 1
        while first and expected in (
            value for one in hops[first - 1].headers.values() for value in one.values()
        ):
            first -= 1
        held = range(first, last + 1)
        suppliers = [at for at in held if any(expected in entry.params for entry in hops[at].entries)]
        if suppliers and var in self._written:
            first, last = suppliers[0], suppliers[-1]
        else:  # as for a TTL, to which each hop contributes
            first = 0
        why = f"should leave {var} as {_spelt(var, expected)}, but it arrived as {_spelt(var, observed)}"
        return Difference(agreement.prediction, FaultKind.WRONG_REWRITE, first, last, 0, why)

    @cached_property
    def ambiguous(self) -> Sequence[str]:
        """The fields that switches both rewrite and decide by. A capture doesn't tell their first values."""
        return sorted(map(str, self._written - self._free))

    @cached_property
    def _free(self) -> set[Var]:
        return self._written - {var for program in self._programs for var in _deciding(program)}

    @cached_property
    def _written(self) -> set[Var]:
        """The header fields that some entry rewrites, less those that are restored."""
        found: set[Var] = set()
        for switch in self._reader.network.switches.values():
            if program := switch.program:
                restored = self._restored(program)
                writes: dict[str, set[Var]] = {}
                for action in program.actions:
                    if news := set(_targets(program, action.body)) - restored - found:
                        writes.setdefault(action.name, set()).update(news)
                calls = set(map(attrgetter("action", "others"), entries_of(switch, writes)))
                used = {name for action, others in calls for name in (action, *dict(others))}
                found.update(*(writes[name] for name in used & writes.keys()))
        return found

    def _restored(self, program: Program) -> set[Var]:
        layout = self._reader.layout
        found = {var for name in layout.headers & program.headers.keys() for var in _all_of(program, name)}
        return found | {var for var, byte in ipv4_fields(program, layout).items() if byte in _RESTORED}


def _all_of(program: Program, header: str) -> tuple[Var, ...]:
    return code.valid(header), *program.headers[header].fields


def _targets(program: Program, body: Iterable[code.Statement]) -> Iterator[Var]:
    for step in body:
        found: Sequence[Var] = ()
        if isinstance(step, code.Assign):
            found = (step.target,)
        elif isinstance(step, code.SetValid | code.CopyHeader):
            found = _all_of(program, step.header if isinstance(step, code.SetValid) else step.target)
        yield from (var for var in found if _on_wire(program, var))


def _deciding(program: Program) -> Iterator[code.Expr]:
    """What keys and conditions read, and all that is copied into metadata."""
    read: list[code.Expr] = [key.var for table in program.tables.values() for key in table.keys]
    read += [one.condition for one in program.conditionals.values()]
    read += [expr for state in program.states.values() for expr, _ in state.key]
    for body in (*(one.body for one in program.actions), *(one.body for one in program.states.values())):
        for step in body:
            if isinstance(step, code.Assign) and not _on_wire(program, step.target):
                read.append(step.value)
            elif isinstance(step, code.Jump | code.Verify):
                read.append(step.unless if isinstance(step, code.Jump) else step.condition)
    return (part for expr in read for part in code.parts_of(expr))


def _on_wire(program: Program, var: Var) -> bool:
    return var.header in program.emitted


def _spelt(var: Var, value: int) -> str:
    return value.to_bytes(6).hex(":") if var.width == 48 else f"{value:#x}" if var.width > 16 else str(value)
