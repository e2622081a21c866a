"""Follows one frame through a network by running each switch's program on its bytes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from veriproxy.model.topology import Port, ReservedPort, Topology
from veriproxy.p4.code import PARSER_ERROR
from veriproxy.p4.entries import Entry
from veriproxy.p4.interpreter import UNKNOWN, Undecided
from veriproxy.p4.pipeline import DROPPED, NO_GROUP, Copy, pipeline_of
from veriproxy.p4.program import Program
from veriproxy.p4.switch import Switch
from veriproxy.p4.wire import Headers
from veriproxy.verify.verdict import Fate

MAX_RUNS = 256  # of one switch's program, for the choices that unknown values leave
MAX_PATH = 300  # hops; no TTL lasts longer
MAX_HOPS = 10_000  # over all copies

_NOTHING = Copy(DROPPED, (), b"", b"", [])


class Hop(NamedTuple):
    """One copy's visit to one switch."""

    switch: str
    in_port: int
    out_port: int | None  # None where it is sent nowhere
    entries: tuple[Entry, ...]  # those that it hit, default entries too
    frame: bytes  # as it leaves
    unknown: bytes  # a mask over the frame's first bytes, of bits that can't be known and are given as zero
    program: Program | None = None
    values: Sequence[Any] = ()

    @property
    def headers(self) -> Headers:
        """Those that are valid as it leaves. A field that can't be known is None."""
        return pipeline_of(self.program).headers(list(self.values)) if self.program and self.values else {}


@dataclass(frozen=True, slots=True)
class Prediction:
    """What becomes of one copy. One that circles is followed until it repeats, or its TTL drops it."""

    fate: Fate
    certain: bool
    hops: tuple[Hop, ...]
    cause: str = ""

    @property
    def exit(self) -> Port | None:
        last = self.hops[-1]
        return Port(last.switch, last.out_port or 0) if self.fate is Fate.EXIT else None


@dataclass(frozen=True, slots=True)
class Parsed:
    headers: Headers
    error: str  # the parser's, or ""
    length: int  # bytes


def parse(program: Program, frame: bytes, in_port: int = 0) -> Parsed:
    """A frame as the program's parser reads it. A value set is taken to be empty."""
    pipeline = pipeline_of(program)
    try:
        packet = pipeline.parse(frame, b"", in_port, lambda _: 0)
    except Undecided as undecided:
        return Parsed({}, str(undecided), 0)
    number = packet.values[pipeline.index[PARSER_ERROR]]
    error = next((name for name, one in program.errors.items() if one == number), "an error")
    return Parsed(pipeline.headers(packet.values), "" if error == "NoError" else error, packet.at)


def header_names(program: Program, frame: bytes) -> tuple[str, ...]:
    """Those that the parser finds and the deparser emits, in the deparser's order."""
    pipeline = pipeline_of(program)
    try:
        return pipeline.emitted_names(pipeline.parse(frame, b"", 0, lambda _: 0).values)
    except Undecided:
        return ()


class Predictor:
    def __init__(self, topology: Topology, switches: Mapping[str, Switch]) -> None:
        self._switches = switches
        self._peers: dict[tuple[str, int], list[Port]] = {
            (one.at.switch, one.at.number): [] for one in topology.hosts
        }
        for link in topology.links:
            self._peers.setdefault((link.source.switch, link.source.number), []).append(link.target)
            self._peers.setdefault((link.target.switch, link.target.number), [])

    def predict(self, at: Port, frame: bytes) -> tuple[Prediction, ...]:
        found: list[Prediction] = []
        waiting: list[tuple[Port, bytes, bytes, bool, tuple[Hop, ...]]] = [(at, frame, b"", True, ())]
        for count, (port, frame, unknown, certain, way) in enumerate(waiting):
            switch = self._switches[port.switch]
            if count == MAX_HOPS:
                return (
                    *found,
                    Prediction(Fate.UNKNOWN, False, way, f"the copies take over {MAX_HOPS:,} hops"),
                )
            for copy, sure, doubt in _copies(switch, port.number, frame, unknown):
                out = ReservedPort.CONTROLLER if copy.port == switch.cpu_port else copy.port
                peers = self._peers.get((port.switch, out))
                shown = None if out < 0 or (not out and peers is None) else out
                hop = Hop(port.switch, port.number, shown, *copy[1:4], switch.program, copy.values)
                hops, sure = (*way, hop), sure and certain
                if doubt:
                    found.append(Prediction(Fate.UNKNOWN, False, hops, doubt))
                elif not peers:
                    fate, cause = _ending(port.switch, out, peers is not None, bool(way))
                    found.append(Prediction(fate, sure, hops, cause))
                elif _circles(hops):
                    found.append(Prediction(Fate.LOOP, sure, hops))
                else:
                    waiting += [(peer, copy.frame, copy.unknown, sure, hops) for peer in peers]
        return tuple(found)


def _circles(hops: tuple[Hop, ...]) -> bool:
    """Counters and records keep a frame from repeating, so after MAX_PATH hops it has looped anyway."""
    last = hops[-1]
    for one in hops[:-1]:
        if one.frame == last.frame and one[:3] == last[:3]:
            return True
    return len(hops) >= MAX_PATH


def _ending(switch: str, port: int, exists: bool, crossed: bool) -> tuple[Fate, str]:
    if exists:
        return Fate.EXIT, ""
    if port == ReservedPort.CONTROLLER:
        return Fate.CONTROLLER, ""
    if port == DROPPED:
        return Fate.DROP, f"{switch} drops it"
    if port in (0, NO_GROUP):
        return Fate.BLACKHOLE if crossed else Fate.DROP, f"{switch} chooses no port for it"
    return Fate.BLACKHOLE, f"{switch} has no port {port}"


def _copies(switch: Switch, port: int, frame: bytes, unknown: bytes) -> list[tuple[Copy, bool, str]]:
    """Each copy that the switch may make, whether it surely does, and why its fate is unknown if it is."""
    if switch.program is None:
        return [(_NOTHING, False, f"the program of {switch.name} is not known")]
    pipeline = pipeline_of(switch.program)
    script: list[list[int]] = []  # each choice of the run under way, and how many there are to choose from
    made = 0

    def choose(count: int) -> int:
        nonlocal made
        if made == len(script):
            script.append([0, count])
        made += 1
        return script[made - 1][0]

    runs: list[list[Copy]] = []
    doubt = ""
    for _ in range(MAX_RUNS):
        try:
            made = 0
            runs.append(pipeline.run(switch, port, frame, unknown, choose))
            if not script:
                return [(copy, True, "") for copy in runs[0]]
        except Undecided as undecided:
            doubt = f"{switch.name} uses {undecided}, which is not modelled"
        while script and script[-1][0] + 1 == script[-1][1]:
            script.pop()
        if not script:
            break
        script[-1][0] += 1
    else:
        doubt = f"it may take more ways through {switch.name} than the model follows"
    merged = [(copy, sure and not doubt, "") for copy, sure in _merged(runs)]
    return [*merged, (_NOTHING, False, doubt)] if doubt else merged


def _merged(runs: list[list[Copy]]) -> list[tuple[Copy, bool]]:
    """Copies of one length for one port are one, with the bits unknown in which the runs differ."""
    alike: dict[tuple[int, int, int], list[Copy]] = {}
    for run in runs:
        for index, copy in enumerate(run):
            repeat = sum(one.port == copy.port for one in run[:index])
            alike.setdefault((copy.port, len(copy.frame), repeat), []).append(copy)
    return [(_blend(copies), len(copies) == len(runs)) for copies in alike.values()]


def _blend(copies: list[Copy]) -> Copy:
    first, size, unknown = copies[0], len(copies[0].frame), 0
    whole = int.from_bytes(first.frame)
    for copy in copies:
        unknown |= int.from_bytes(copy.unknown.ljust(size, b"\0")) | int.from_bytes(copy.frame) ^ whole
    values = [
        one[0] if len(set(one)) == 1 else UNKNOWN
        for one in zip(*(copy.values for copy in copies), strict=True)
    ]
    entries = tuple(entry for entry in first.entries if all(entry in copy.entries for copy in copies))
    return Copy(
        first.port, entries, (whole & ~unknown).to_bytes(size), unknown.to_bytes(size).rstrip(b"\0"), values
    )
