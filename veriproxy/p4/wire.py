"""A program's parser, checksums and deparser, run on the bytes of one packet."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

from veriproxy.p4 import code
from veriproxy.p4.interpreter import UNKNOWN, Interpreter, Packet, Rejected, Undecided, Value, joined
from veriproxy.p4.program import Checksum, Program, State

_MAX_STATES = 10_000

Headers = dict[str, dict[str, int | None]]


class Wire(Interpreter):
    def __init__(self, program: Program) -> None:
        super().__init__(program)
        self._states = {name: self.function(self._state(state)) for name, state in program.states.items()}
        self._emit_known = self.function(self._emitting())
        self._deparsing = self.body(program.deparsing)
        self._emitted = [(name, self.spans[name], self._widths(name, 0)) for name in program.emitted]
        self._verified = [self._checksum(one) for one in program.checksums if one.verify]
        self._updated = [self._checksum(one) for one in program.checksums if one.update]
        self._port, self._length, self._error = (
            self.index[var] for var in (code.INGRESS_PORT, code.PACKET_LENGTH, code.PARSER_ERROR)
        )

    def parse(self, frame: bytes, unknown: bytes, port: int, choose: Callable[[int], int]) -> Packet:
        """In v1model, a packet that the parser rejects goes on with the headers that it has so far."""
        packet = Packet(self.blank.copy(), frame, unknown, choose)
        values, errors = packet.values, self.program.errors
        values[self._port], values[self._length] = port, len(frame)
        try:
            self._run_states(packet)
            values[self._error] = errors["NoError"]
        except Rejected as rejection:
            (error,) = rejection.args
            values[self._error] = errors.get(error, UNKNOWN) if isinstance(error, str) else error
        for at, has, condition, total in self._verified:
            if values[has] and packet.holds(condition(packet)):
                wanted = total(packet)
                if wanted is UNKNOWN or wanted != values[at]:
                    known = wanted is not UNKNOWN and values[at] is not UNKNOWN
                    values[self.index[code.CHECKSUM_ERROR]] = 1 if known else UNKNOWN
        return packet

    def _run_states(self, packet: Packet) -> None:
        name, states = self.program.start, self._states
        for _ in range(_MAX_STATES):
            if name is None:
                return
            name = states[name](packet)
        raise Undecided("a parser that doesn't end")

    def _state(self, state: State) -> Iterator[str]:
        """Its function returns the name of the next."""
        transitions = [(one.value, one.mask, one.next) for one in state.transitions]

        def guess(packet: Packet, *parts: Any) -> str | None:
            key = unknown = 0
            for found, (_, width) in zip(parts, state.key, strict=True):
                if found is UNKNOWN:
                    key, unknown = key << width, (unknown + 1 << width) - 1
                else:
                    key, unknown = key << width | found, unknown << width
            for value, mask, following in transitions:
                if value is not None and (key ^ value) & mask & ~unknown:
                    continue
                if (value is not None and not mask & unknown) or packet.choose(2):
                    return following
            return None

        yield from self.lines(state.body)
        parts = [(f"part{at}", width) for at, (_, width) in enumerate(state.key)]
        yield from (f"part{at} = {self.source(expr)}" for at, (expr, _) in enumerate(state.key))
        yield from ("whole = 0", *joined(parts))
        yield f"if whole is U: return {self.named(guess)}(p, {', '.join(name for name, _ in parts)})"
        for value, mask, following in transitions:
            test = "p.choose(2)" if value is None else f"whole & {mask:#x} == {value & mask:#x}"
            yield f"if {test}: return {self.named(following)}"

    def _emitting(self) -> Iterator[str]:
        """Its function returns the headers' bytes, or None if one has a varbit field or an unknown value."""
        yield "whole = size = 0"
        for name in self.program.emitted:
            span, widths = self.spans[name], self._widths(name, 0)
            yield f"if v[{span.start - 1}]:"
            yield f" size += {sum(widths)}" if all(widths) else " return None"
            parts = [(f"v[{at}]", width) for at, width in enumerate(widths, span.start)]
            yield from (f" {line}" for line in joined(parts))
        yield "return None if whole is U else whole.to_bytes(size + 7 >> 3)"

    def deparse(self, packet: Packet) -> tuple[bytes, bytes]:
        """The frame, and a mask of its unknown bits."""
        values = packet.values
        for at, _, condition, total in self._updated:
            if packet.holds(condition(packet)):
                values[at] = total(packet)
        self._deparsing(packet)
        if not packet.unknown and (known := self._emit_known(packet)) is not None:
            return known + packet.frame[packet.at :], b""
        whole = unknown = size = 0
        for name, span, widths in self._emitted:
            if values[span.start - 1]:
                if name in packet.counts:
                    widths = self._widths(name, packet.counts[name])
                for value, width in zip(values[span], widths, strict=True):
                    size += width
                    if value is UNKNOWN:
                        whole, unknown = whole << width, unknown << width | (1 << width) - 1
                    else:
                        whole, unknown = whole << width | value, unknown << width
        size, rest = size + 7 >> 3, packet.unknown[packet.at :]
        return whole.to_bytes(size) + packet.frame[packet.at :], unknown.to_bytes(
            size
        ) + rest if unknown or rest else b""

    def headers(self, values: list[Any]) -> Headers:
        """The valid headers."""
        return {
            name: {
                var.name: None if value is UNKNOWN else int(value)
                for var, value in zip(self.program.headers[name].fields, values[span], strict=True)
            }
            for name, span in self.spans.items()
            if values[span.start - 1] and not self.program.headers[name].metadata
        }

    def emitted_names(self, values: list[Any]) -> tuple[str, ...]:
        return tuple([name for name, span, _ in self._emitted if values[span.start - 1]])

    def _widths(self, header: str, varbit: int) -> list[int]:
        return [var.width or varbit for var in self.program.headers[header].fields]

    def _checksum(self, checksum: Checksum) -> tuple[int, int, Value, Value]:
        """Where its field is, and its header's validity; when it applies; and its value."""
        inputs = [(self.source(expr), width) for expr, width in checksum.inputs or ()]
        gathered = self.function(["whole = 0", *joined(inputs), "return whole"])
        size = sum(width for _, width in inputs)

        def total(packet: Packet) -> Any:
            whole = gathered(packet)
            if (
                checksum.inputs is None
                or whole is UNKNOWN
                or (checksum.payload and any(packet.unknown[packet.at :]))
            ):
                return UNKNOWN
            payload = packet.frame[packet.at :] if checksum.payload else b""
            whole = whole << -size % 8 + 8 * len(payload) | int.from_bytes(payload)
            whole <<= 8 * ((size + 7 >> 3) + len(payload) & 1)
            return (0xFFFF - (whole % 0xFFFF or 0xFFFF) if whole else 0xFFFF) & (
                1 << checksum.target.width
            ) - 1

        has = self.index[code.valid(checksum.target.header)]
        return self.index[checksum.target], has, self.value(checksum.condition), total
