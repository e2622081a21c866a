"""Sends the planned probes at a steady rate, compares those that arrive, and sends the others again."""

import os
import struct
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import zip_longest

from veriproxy.model.topology import Port
from veriproxy.p4.files import uncollected
from veriproxy.p4.paths import holes
from veriproxy.p4.paths.compare import Agreement, compare
from veriproxy.p4.paths.faults import Faults, Group
from veriproxy.p4.paths.frames import TAG_SIZE
from veriproxy.p4.paths.plan import Plan, Probe, Use, uses_of
from veriproxy.p4.paths.reading import Reader
from veriproxy.p4.paths.records import Trail, read_trail
from veriproxy.p4.paths.rewrites import Rewrites
from veriproxy.p4.paths.wire import Collector, Sender
from veriproxy.p4.predict import Hop

_INDEX = struct.Struct("!I")
_NAP = 0.001  # seconds
_MOST_BEHIND = 0.05  # seconds of sending that are made up in a burst


@dataclass(frozen=True, slots=True)
class Pace:
    rate: float = 1000  # probes a second from each source, as in the paper
    wait: float = 1.0  # seconds for which a probe is awaited
    attempts: int = 3  # passes in a row that bring no missing probe, before those are lost


@dataclass(slots=True)
class Round:
    """What one sending of the whole plan has shown."""

    faults: Faults
    sent: int = 0  # with repeats
    arrived: set[int] = field(default_factory=set)  # indices in the plan
    repeated: int = 0  # probes that arrived only after they were sent again
    undecided: int = 0  # probes of whose fate the model isn't sure
    confirmed: set[Use] = field(default_factory=set)  # by the record of a probe that agrees with the model
    passed: list[Sequence[Hop]] = field(default_factory=list)  # hops that are known to have forwarded


class Prober:
    def __init__(
        self,
        reader: Reader,
        plan: Plan,
        senders: Mapping[Port, Sender],
        collectors: Mapping[Port, Collector],
        pace: Pace,
    ) -> None:
        self._reader, self._probes, self._pace = reader, plan.probes, pace
        self._plan, self._senders, self._collectors = plan, senders, collectors
        self._rewrites = Rewrites(reader)

    def run(
        self, found: Callable[[Group], None] = lambda _: None, planned: Callable[[], None] = lambda: None
    ) -> Round:
        """One round, which completes the plan and then calls `planned`.

        `found` is called with each fault as soon as it shows.
        """
        self._round, self._found = Round(Faults(self._reader, "probes")), found
        self._token = os.urandom(TAG_SIZE - _INDEX.size)  # no other round's probes have it
        self._planned: Callable[[], None] | None = planned
        with uncollected():
            self._send([self._all_from(port) for port in self._senders])
        self._tell_if_planned()
        missing, fruitless, again = list(range(len(self._probes))), 0, False
        while missing and fruitless < self._pace.attempts:
            if again:
                self._send(
                    [[at for at in missing if self._probes[at].source == one] for one in self._senders]
                )
            self._await()
            left = [index for index in missing if index not in self._round.arrived]
            self._round.repeated += len(missing) - len(left) if again else 0
            # While repeats still get through, the network is lossy, and a loss proves nothing.
            fruitless = 0 if again and len(left) < len(missing) else fruitless + 1
            missing, again = left, True
        self._locate([self._probes[index] for index in missing])
        return self._round

    def rest(self) -> None:
        """Between rounds, so that a small plan is not sent without pause."""
        time.sleep(max(self._pace.wait, 1 / self._pace.rate))

    def _all_from(self, source: Port) -> Iterator[int]:
        indices, given = self._plan.by_source.get(source, []), 0
        while given < len(indices) or self._plan.grow(source):
            if given < len(indices):
                yield indices[given]
                given += 1
            else:
                self._collect()

    def _tell_if_planned(self) -> None:
        if self._planned and self._plan.complete:
            self._planned()
            self._planned = None

    def _send(self, queues: Sequence[Iterable[int]]) -> None:
        """One from each queue at a time. Time to spare goes into the plan."""
        due = time.monotonic()
        for turn in zip_longest(*queues):
            while (now := time.monotonic()) < due:
                if not self._plan.grow():
                    self._tell_if_planned()
                    time.sleep(min(due - now, _NAP))
                self._collect()
            due = max(due, now - _MOST_BEHIND) + 1 / self._pace.rate
            for index in (one for one in turn if one is not None):
                probe = self._probes[index]
                self._senders[probe.source].send(
                    probe.trail.frame[:-TAG_SIZE] + self._token + _INDEX.pack(index)
                )
                self._round.sent += 1
            self._collect()

    def _await(self) -> None:
        deadline = time.monotonic() + self._pace.wait
        while len(self._round.arrived) < len(self._probes) and time.monotonic() < deadline:
            time.sleep(_NAP)
            self._collect()

    def _collect(self) -> None:
        for port, collector in self._collectors.items():
            for index, trail in self._probes_among(collector.receive()):
                self._judge(index, trail, port)

    def _probes_among(self, frames: Iterator[bytes]) -> Iterator[tuple[int, Trail]]:
        for frame in frames:
            at = frame.rfind(self._token) + len(self._token)
            if at < len(self._token) or len(frame) < at + _INDEX.size:
                continue
            (index,), trail = _INDEX.unpack_from(frame, at), read_trail(frame, self._reader.layout)
            if index < len(self._probes) and isinstance(trail, Trail):  # a host's ICMP error has no option
                yield index, trail

    def _judge(self, index: int, trail: Trail, port: Port) -> None:
        probe, round_ = self._probes[index], self._round
        if port == probe.source and not trail.records:
            return  # seen on its way out
        result = compare(self._reader, probe.predictions, trail.records, (port,))
        if isinstance(result, Agreement):
            if port != probe.sink and probe.due:
                return  # another of its copies
            hops = [step.hop for step in result.steps]
            round_.passed.append(hops)
            wrong = self._rewrites.of_probe(result, trail)
            if wrong is None:
                round_.confirmed.update(uses_of(step.hop for step in result.steps if step.record is not None))
                round_.arrived.add(index)
                return
            result = wrong
        elif result is not None:
            round_.passed.append(result.prediction.hops[: result.first])
        if result is None:
            round_.undecided += index not in round_.arrived
        else:
            group = round_.faults.add(result, trail, (port,))
            if group.count == 1:
                self._found(group)
        round_.arrived.add(index)

    def _locate(self, missing: Sequence[Probe]) -> None:
        round_ = self._round
        lost = [probe for probe in missing if probe.due]
        round_.undecided += len(missing) - len(lost)
        paths = [probe.paths for probe in lost]
        for hole in holes.locate(paths, round_.passed):
            first, count = lost[hole.lost[0]], len(hole.lost)
            probes = f"{count:,} probe{'s' * (count > 1)}"
            why = f"black hole: {probes} never arrived, in {self._pace.attempts} or more attempts"
            if not round_.arrived:
                why += "; none did, so check the interfaces too"
            elif len(hole.switches) > 1:
                why += "; those that did can't tell these switches apart"
            self._found(round_.faults.add_hole(hole.switches, why, count, first.trail, first.paths[0]))
