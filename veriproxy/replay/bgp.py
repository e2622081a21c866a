"""A trace of FIB changes, made from BGP's updates as they stream from an MRT file."""

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

from veriproxy.errors import InputError
from veriproxy.formats.batch import Batch
from veriproxy.formats.maps import read_map
from veriproxy.formats.mrt import MrtFile, Route, SessionDown
from veriproxy.formats.names import PortNames
from veriproxy.model.change import Change, PortChange
from veriproxy.model.topology import Port, PortFlag
from veriproxy.replay.fib import FibPacker, Routing
from veriproxy.replay.igp import Igp
from veriproxy.replay.progress import Meter, silent
from veriproxy.replay.rib import Egresses, Rib
from veriproxy.report.escape import printable

_LOAD_BATCH = 8192  # rules
_METER_STEP = 4096  # routes
_log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class BgpSetup:
    """The network that an MRT trace is replayed on."""

    topology: Path
    ribs: Sequence[Path] = ()
    seed: int = 0
    prefixes: int | None = None  # a limit on those taken from `ribs`


class BgpTrace:
    """Its length is its number of BGP updates. Every replay of it starts from the same table.

    The file is read twice: first for its peers and its faults, and then as it is replayed.
    """

    def __init__(self, path: Path, setup: BgpSetup, meter: Meter = silent) -> None:
        self.files = [*map(MrtFile, setup.ribs), MrtFile(path)]
        self.igp = igp = Igp(read_map(setup.topology))
        if left_out := len(igp.map.routers) - len(igp.routers):
            _log.warning("%s: left out %d routers with no path to the rest", setup.topology, left_out)
        self.rib = Rib()
        tables = (event for file in self.files[:-1] for event in _read(file, meter))
        self.rib.load(tables, setup.prefixes, setup.seed)
        self._length = 0
        for event in _read(self.files[-1], meter):
            self.rib.peer_number(event.peer)
            self._length += isinstance(event, Route)
        self.routing = Routing(igp, self.rib.peers, setup.seed)
        self.bgp_updates = 0  # how many the latest `batches` has begun

        self.switches = tuple(igp.map.routers[router] for router in igp.routers)
        self.links = igp.links
        self.names = PortNames()
        for switch, router in zip(self.switches, igp.routers, strict=True):
            self.names.list_ports(switch, dict(enumerate(igp.port_names[router], 1)))

    def __len__(self) -> int:
        return self._length

    def start(self) -> Iterator[Change]:
        """Every port is up."""
        for switch, router in zip(self.switches, self.igp.routers, strict=True):
            for number in range(1, len(self.igp.port_names[router]) + 1):
                yield PortChange(Port(switch, number), PortFlag.PRESENT)

    def table(self, switch_id: Callable[[str], int]) -> Iterator[Batch]:
        """The starting table: a rule for each prefix at each router."""
        packer = FibPacker(self.igp, switch_id)

        @lru_cache(self.routing.cache_size)
        def pieces(egresses: Egresses) -> list[bytes]:
            return packer.pieces(list(enumerate(self.routing.ports(egresses))))

        records, total = [], len(self.rib)
        for done, (prefix, egresses) in enumerate(self.rib, 1):
            records.append(packer.records(prefix, pieces(egresses)))
            if (rules := len(records) * len(self.switches)) >= _LOAD_BATCH or done == total:
                yield Batch(b"".join(records), rules, done / total)
                records = []

    def batches(self, switch_id: Callable[[str], int], limit: int, size: int) -> Iterator[Batch]:
        """Up to `limit` FIB changes, `size` at a time."""
        records: list[bytes] = []
        room = min(size, limit)
        self.bgp_updates = 0
        for changes, count in self._fib_changes(switch_id) if limit else ():
            while count >= room:
                cut = len(changes) // count * room  # one prefix's records are of one size
                records.append(changes[:cut])
                changes, count, updates = changes[cut:], count - room, min(size, limit)
                yield Batch(b"".join(records), updates, self.bgp_updates / (len(self) or 1))
                limit -= updates
                if not limit:
                    return
                records, room = [], min(size, limit)
            records.append(changes)
            room -= count
        if updates := min(size, limit) - room:
            yield Batch(b"".join(records), updates, 1.0)

    def _fib_changes(self, switch_id: Callable[[str], int]) -> Iterator[tuple[bytes, int]]:
        """The records for each prefix that an update reroutes, and how many they are."""
        packer, rib, file = FibPacker(self.igp, switch_id), self.rib.copy(), MrtFile(self.files[-1].path)

        @lru_cache(self.routing.cache_size)
        def pieces(old: Egresses, new: Egresses, peer: int) -> list[bytes]:
            return packer.pieces(self.routing.edits(old, new, peer))

        for event in file:
            if event.peer not in rib.peers:
                raise InputError("it changed while it was being replayed", str(file.path))
            self.bgp_updates += isinstance(event, Route)
            for prefix, old, new in rib.apply(event):
                if len(found := pieces(old, new, rib.peers[event.peer])) > 1:
                    yield packer.records(prefix, found), len(found) - 1


def _read(file: MrtFile, meter: Meter) -> Iterator[Route | SessionDown]:
    stage = f"Reading {file.path.name}"
    for count, event in enumerate(file):
        if not count % _METER_STEP:
            meter(stage, file.progress)
        yield event
    for warning in file.warnings():
        _log.warning("%s", printable(warning))
    contents = file.contents
    if not (contents.entries or contents.announcements or contents.withdrawals or contents.state_changes):
        raise InputError("it has no BGP routes or state changes", str(file.path))
