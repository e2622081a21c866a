"""P4CONSIST's experiment: how soon probes find and locate entries that were altered in the test target."""

import time
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from ipaddress import IPv4Address
from pathlib import Path
from random import Random
from statistics import fmean, median
from tempfile import TemporaryDirectory
from typing import Any

from bench.common import SEED, BenchError, Settings
from bench.p4_networks import PAPERS, SILENT, SINK, Fabric, Seeded, Shape, entry, fat_tree, grid, subnet
from bench.results import Table, Target
from veriproxy import Port
from veriproxy.p4.files import uncollected
from veriproxy.p4.paths.capture import Comparison
from veriproxy.p4.paths.faults import Group
from veriproxy.p4.paths.plan import start_plan
from veriproxy.p4.paths.prober import Pace, Prober
from veriproxy.p4.paths.reading import Reader
from veriproxy.p4.tutorial import read_network
from veriproxy.verify.fault import Fault

FAULTS, SILENT_FAULTS = 20, 6  # for each source
SECONDS, MILLISECONDS = 20, 1  # to locate all faults, and to compare one packet
SIZES = (15_000, 30_000, 60_000)
SHAPES: dict[str, Shape] = {
    "grid of 4": grid(2),
    "grid of 9": grid(3),
    "grid of 16": grid(4),
    "fat-tree": fat_tree(),
    "fat-tree, 3 sources": fat_tree(3),
}
_LEAST_FLOWS = 50  # for each source, which leaves room for the faults
_SAMPLE = 2000  # packets whose comparison is timed
COLUMNS = (
    *(
        "Network",
        "Rules a switch",
        "Probes",
        "Rules covered",
        "Load s",
        "Plan s",
        "Cold s",
        "Faults",
        "Located",
        "False",
    ),
    *(
        "Half s",
        "All s",
        "Compare ms",
        "Compare p99 ms",
        "Silent",
        "Silent: found",
        "Silent: suspects",
        "Silent s",
    ),
)


class Cable:
    """Joins a prober to a host's port of the test target, in this process."""

    def __init__(self, target: Any, host: str, cables: dict[str, "Cable"]) -> None:
        self._target, self._host, self._cables = target, host, cables
        self._frames: deque[bytes] = deque()
        cables[host] = self

    def send(self, frame: bytes) -> None:
        for arrival in self._target.send(self._host, frame):
            if arrival.host in self._cables:
                self._cables[arrival.host]._frames.append(arrival.frame)

    def receive(self) -> Iterator[bytes]:
        while self._frames:
            yield self._frames.popleft()


@dataclass(slots=True)
class Hunt:
    """The seconds from the first alteration until each was reported."""

    seeded: Sequence[Seeded]
    found: dict[Seeded, float] = field(default_factory=dict)  # with its switch among the suspects
    located: dict[Seeded, float] = field(default_factory=dict)  # with that switch alone
    suspects: list[int] = field(default_factory=list)
    false: int = 0
    start: float = field(default_factory=time.perf_counter)

    def seconds(self) -> float:
        return time.perf_counter() - self.start

    @property
    def last(self) -> float | None:
        """None unless all were located."""
        return max(self.located.values()) if len(self.located) == len(self.seeded) else None

    def take(self, group: Group) -> None:
        fault, seconds = group.fault, self.seconds()
        causes = [one for one in self.seeded if one.right.at.switch in fault.switches and _shows(fault, one)]
        self.false += not causes
        self.suspects.append(len(fault.switches))
        for one in causes:
            self.found.setdefault(one, seconds)
            if len(fault.switches) == 1:
                self.located.setdefault(one, seconds)


def _shows(fault: Fault, seeded: Seeded) -> bool:
    """Whether the fault says that its packet should hit the very entry that was altered."""
    (address, length, vlan), at = subnet(seeded.right.flow), seeded.right.at
    words = (f"={IPv4Address(address)}/{length},", f"vlan={vlan},")
    hops = (hop for hop in fault.expected if Port(hop.switch, hop.in_port) == at)
    return any(all(word in str(rule) for word in words) for hop in hops for rule in hop.rules)


def p4_paths(settings: Settings) -> Table:
    """P4CONSIST's experiment: the time to locate altered P4 entries."""
    table = Table(
        f"{FAULTS} faults and {Pace().rate:,.0f} probes a second for each source. Cold runs from the first "
        "file read to the last fault, and includes Load and Plan. Half and All are of a later round, from "
        "the first alteration. Silent faults lose the probe, and have a round of their own.",
        COLUMNS,
    )
    for name, shape in SHAPES.items():
        for size in SIZES:
            rules = settings.scaled(size, 5 * _LEAST_FLOWS * len(shape.sources))
            measure(name, rules, Pace(), table, whole=rules == size)
    return table


def measure(name: str, rules: int, pace: Pace, table: Table, *, whole: bool) -> None:
    """Adds a row and its targets."""
    from tests.p4.target import Network

    chance = Random(f"{SEED} {name} {rules}")
    fabric = Fabric(SHAPES[name], rules, chance)
    count = fabric.flows * len(fabric.sources)
    sample = chance.sample(range(count), min(_SAMPLE, count))
    seeded, cables = fabric.faults(PAPERS, FAULTS, chance), dict[str, Cable]()
    with TemporaryDirectory() as folder:
        fabric.write(Path(folder))
        with uncollected():
            target = Network.load(folder)
        senders = {port: Cable(target, host, cables) for host, port in fabric.sources.items()}
        sink = Cable(target, SINK, cables)
        with _altered(target, seeded) as cold:
            reader = Reader(read_network(Path(folder)))
            load = cold.seconds()
            hosts = {host.name: host for host in reader.network.topology.hosts}
            plan = start_plan(reader, [hosts[one] for one in fabric.sources], [hosts[SINK]])
            planning = cold.seconds() - load
            prober = Prober(reader, plan, senders, {fabric.sink: sink}, pace)
            prober.run(cold.take)
    if len(plan.probes) != count:
        raise BenchError(f"the {name} has {count:,} flows from its sources, and {len(plan.probes):,} probes")

    comparison, times = Comparison(reader, fabric.sink), []
    for probe in map(plan.probes.__getitem__, sample):
        senders[probe.source].send(probe.trail.frame)
        for frame in sink.receive():
            start = time.perf_counter()
            comparison.add(frame)
            times.append(1000 * (time.perf_counter() - start))
    if comparison.faults.groups or comparison.compared != len(sample):
        raise BenchError(f"the packets of a healthy {name} don't all agree with the model")

    with _altered(target, seeded) as hunt:
        prober.run(hunt.take)
    with _altered(target, fabric.faults(SILENT, SILENT_FAULTS, chance)) as silent:
        prober.run(silent.take)
    half, last = median(hunt.located.values()) if hunt.last else None, hunt.last
    false, mean = cold.false + hunt.false + silent.false, fmean(times)
    table.rows.append(
        (
            *(name, rules, len(plan.probes), len(plan.rules), load, planning, cold.last),
            *(
                len(hunt.seeded),
                len(hunt.located.keys() & cold.located),
                false,
                half,
                last,
                mean,
                sorted(times)[len(times) * 99 // 100],
            ),
            *(len(silent.seeded), len(silent.found), fmean(silent.suspects or [0])),
            max(silent.found.values(), default=None),
        )
    )
    label = f"P4, {name}, {rules:,} rules"
    table.targets.extend(
        [
            Target(f"{label}: seconds to locate all {len(hunt.seeded)} faults", last, SECONDS, whole=whole),
            Target(f"{label}: seconds from a cold start to the last fault", cold.last, SECONDS, whole=whole),
            Target(f"{label}: false faults", false, 0, whole=whole),
            Target(f"{label}: ms to compare a packet", mean, MILLISECONDS, whole=whole),
        ]
    )


@contextmanager
def _altered(target: Any, seeded: Sequence[Seeded]) -> Iterator[Hunt]:
    """The entries are put right afterwards."""
    hunt = Hunt(seeded)
    for one in seeded:
        target.switches[one.right.at.switch].write(entry(one.wrong))
    yield hunt
    for one in seeded:
        target.switches[one.right.at.switch].write(entry(one.right))
