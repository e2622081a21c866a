"""The time to check an sFlow sample, from its datagram's bytes to the verdict."""

import random
import struct
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import closing
from ipaddress import IPv4Address
from statistics import median
from time import perf_counter
from typing import Any

from bench import fat_tree
from bench.baseline import yardstick
from bench.common import SEED, BenchError, Settings
from bench.results import Table, Target
from bench.route_views import RULES, open_route_views
from veriproxy import Match, Verifier, _native
from veriproxy.audit.faults import Faults
from veriproxy.audit.past import Past
from veriproxy.audit.sflow.checker import Checker
from veriproxy.model import records
from veriproxy.model.ethernet import header_of
from veriproxy.model.valid import EVERYTHING
from veriproxy.openflow.network import Network
from veriproxy.proxy.journal import Journal
from veriproxy.replay.run import start_verifier
from veriproxy.verify.steps import Steps

SAMPLES = 10_000  # in each round
LIMIT = 40  # microseconds
_PER_DATAGRAM = 6  # as many as fit in Open vSwitch's 1,400 bytes
_FIELDS = ("dl_dst", "dl_src", "nw_src", "nw_dst", "tp_src", "tp_dst")
_DROPPED = 1 << 30 | 256


class _Silence:
    def verdict(self, verdict: Any) -> None: ...
    def note(self, text: str) -> None: ...


def sample_check(settings: Settings) -> Table:
    """The time to check one sFlow sample."""
    base = yardstick(settings)
    table = Table(
        f"From a datagram's bytes to each sample's verdict. The baseline took {base:.2f} µs.",
        ("Network", "Switches", "Rules", "Samples", "Mean µs", "Over baseline", "99% µs"),
    )
    for name, verifier in _networks(settings):
        count = settings.scaled(SAMPLES, _PER_DATAGRAM)
        rounds = _time(verifier, count, settings.rounds)
        mean = median(sum(times) / len(times) for times in rounds)
        every = sorted(time for times in rounds for time in times)
        rules, samples = verifier.rule_count, len(every) * _PER_DATAGRAM
        table.rows.append(
            (name, len(verifier.switches), rules, samples, mean, mean / base, every[len(every) * 99 // 100])
        )
        whole = settings.scale == 1 and (name != "Route Views" or rules >= RULES)
        table.targets.append(Target(f"{name}: one sFlow sample, µs", mean, LIMIT, whole=whole))
    return table


def _networks(settings: Settings) -> Iterator[tuple[str, Verifier]]:
    yield "Route Views", start_verifier(*open_route_views(settings))
    for name, (start, updates) in {
        "Fat-tree, exact match": fat_tree.exact_match(settings.scaled(fat_tree.FLOWS)),
        "Fat-tree, multi-table": fat_tree.multi_table(settings.scaled(fat_tree.MACHINES)),
    }.items():
        verifier = Verifier(fat_tree.topology(), [])
        verifier.load([*start, *updates[: len(updates) // 2]])
        yield name, verifier


def _time(verifier: Verifier, count: int, rounds: int) -> list[list[float]]:
    """For each round, each datagram's microseconds a sample. No sample comes twice."""
    journal, agents = Journal(_Silence()), dict[str, str]()
    network = Network(verifier, verifier._network.topology, journal)
    faults = Faults(verifier, journal)
    checker = Checker(network, faults, Past(network))
    chance, datagrams = random.Random(SEED), []
    shares = Counter(chance.choices(verifier.switches, k=count // _PER_DATAGRAM * rounds))
    for name, share in shares.items():
        address = IPv4Address("10.0.0.1") + len(agents)
        agents[str(address)] = name
        sample = _sampler(verifier, name, chance)
        head = struct.pack("!II4sIIII", 5, 1, address.packed, 0, 0, 0, _PER_DATAGRAM)
        datagrams += [head + b"".join(sample() for _ in range(_PER_DATAGRAM)) for _ in range(share)]
    checker.agents.configure(agents)
    chance.shuffle(datagrams)
    times = []
    for datagram in datagrams:
        start = perf_counter()
        for _ in checker.receive(datagram, 0):
            pass
        times.append((perf_counter() - start) * 1e6 / _PER_DATAGRAM)
    if (sound := faults.evidence["sflow", "sound"]) != len(times) * _PER_DATAGRAM:
        raise BenchError(f"only {sound:,} of {len(times) * _PER_DATAGRAM:,} right samples were found sound")
    return [
        times[index * len(times) // rounds : (index + 1) * len(times) // rounds] for index in range(rounds)
    ]


def _sampler(verifier: Verifier, switch: str, chance: random.Random) -> Callable[[], bytes]:
    """Makes samples of packets that are drawn from within the switch's rules, with their right outputs."""
    model = verifier._network
    listed = list(records.split(model.engine.rules(model.ids[switch])))
    ports = [number for number, _ in model.engine.ports(model.ids[switch]) if 0 < number < 1 << 16]

    def sample() -> bytes:
        match = records.match_of(chance.choice(listed))
        frame, in_port = _frame(match, chance), match.get("in_port")[0] or chance.choice(ports)
        with closing(_native.Walk(model.engine, EVERYTHING)) as walk:
            start = walk.follow(model.ids[switch], in_port, header_of(frame).cube)
            step = chance.choice(Steps(model, walk, Match().cube).leaving(start))
        return _sample(in_port, step.port if step.port in ports else _DROPPED, frame)

    return sample


def _frame(match: Match, chance: random.Random) -> bytes:
    """A TCP segment's first 128 bytes, random wherever the match leaves it open."""
    values = []
    for name, width in zip(_FIELDS, (48, 48, 32, 32, 16, 16), strict=True):
        value, mask = match.get(name)
        values.append((value | chance.getrandbits(width) & ~mask).to_bytes(width // 8))
    ip = struct.pack("!HBBHHHBBH", 0x0800, 0x45, 0, 1500, chance.getrandbits(16), 0, 64, 6, 0)
    tcp = chance.randbytes(8) + b"\x50\x10"
    return b"".join([*values[:2], ip, *values[2:], tcp]).ljust(128, b"\0")


def _sample(in_port: int, output: int, frame: bytes) -> bytes:
    """With the two records that Open vSwitch sends: the VLANs, and the header."""
    parts = (
        struct.pack("!8I", 0, 0, 64, 0, 0, in_port, output, 2),
        struct.pack("!II16x", 1001, 16),
        struct.pack("!6I", 1, 16 + len(frame), 1, 1518, 4, len(frame)) + frame,
    )
    return struct.pack("!II", 1, sum(map(len, parts))) + b"".join(parts)
