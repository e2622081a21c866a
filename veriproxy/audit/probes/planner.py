"""Decides which probes go next.

A hidden rule may be as small as one of the model's, or lie anywhere in a large one, or where there is none.
No one order is good for all of these, so several streams share the rate. Each draws a header, and sends it
through every switch at issue with as few probes as the model's paths allow.
"""

from collections import OrderedDict
from collections.abc import Callable, Container, Iterable, Iterator
from enum import Enum, auto
from itertools import accumulate, islice
from random import Random
from typing import TypeVar

from veriproxy.audit.coverage import Ledger
from veriproxy.audit.probes import headers
from veriproxy.audit.probes.aim import IN_PORT, Aimer, Probe, is_of
from veriproxy.audit.probes.catalogue import Catalogue, Entry, Family, Listener
from veriproxy.audit.probes.forecast import Stop
from veriproxy.audit.probes.frames import IPV4
from veriproxy.model import records
from veriproxy.model.match import Match
from veriproxy.verify.network import Network

K = TypeVar("K")
V = TypeVar("V")
Probes = Iterator[list[Probe]]  # an empty list is a chance to stop

_AT_ONCE = 32  # switches whose probes for one header are chosen together
_BROKEN_PROMISE = 3.0  # seconds after which a rule that was to be covered in passing gets its own probe
_REST, _LONGEST_REST = 0.5, 30.0  # seconds after a search for a probe has failed; it doubles each time
_BLOCKS = {32: (16, 8), 128: (48, 32)}  # the prefix lengths around a rule, by the width of its address
_ORDINARY = 0.95  # of the rules count in proportion to their size
_LARGE_SHARE = 0.25  # of their weight is the most that the larger have together
_ANY_IPV4 = Match().with_field("dl_type", IPV4)


class Stream(Enum):
    NEW = auto()  # a packet for each new or changed rule, the latest first
    DETAILS = auto()  # then for each overlap of priorities, and then for each boundary
    ROUND = auto()  # rule by rule, without end
    SIZE = auto()  # the same, with the larger rules more often
    NEAR = auto()  # the small blocks of addresses that have rules, with the gaps between those
    WIDE = auto()  # the large ones
    ANY = auto()  # all headers


# Of the probes. A stream with nothing to do leaves its share to the others.
SHARES = {
    Stream.NEW: 30,
    Stream.DETAILS: 15,
    Stream.ROUND: 20,  # a quarter of that while new rules wait
    Stream.SIZE: 10,
    Stream.NEAR: 30,
    Stream.WIDE: 2,
    Stream.ANY: 23,
}


class Planner(Listener):
    """It is used in jobs."""

    def __init__(
        self,
        network: Network,
        catalogue: Catalogue,
        ledger: Ledger,
        clock: Callable[[], float],
        chance: Random,
    ) -> None:
        self._network = network
        self._catalogue = catalogue
        self._ledger = ledger
        self._clock = clock
        self._chance = chance
        self.aimer = Aimer(network, chance)
        self._ready: dict[int, None] = {}
        self._new: OrderedDict[Family, dict[Entry, None]] = OrderedDict()
        self._overlaps: OrderedDict[Entry, None] = OrderedDict()
        self._boundaries: OrderedDict[Family, None] = OrderedDict()
        self._sizes: dict[int, OrderedDict[Family, None]] = {}  # by how many bits they match
        self._weights: tuple[list[int], list[float]] | None = None
        self._blocks: tuple[OrderedDict[Match, list[int]], ...] = (
            OrderedDict(),
            OrderedDict(),
        )  # rules, turns
        self._any_turns = 0
        self._secret = chance.getrandbits(128)
        self._spent = dict.fromkeys(Stream, 0.0)  # probes over share
        self._current: dict[Stream, Probes] = {}
        catalogue.listeners += (self.aimer, self)

    def added(self, entry: Entry) -> None:
        family = entry.family
        self._new.setdefault(family, {})[entry] = None
        self._new.move_to_end(family)
        self._overlaps[entry] = self._boundaries[family] = None
        if len(family.members) == 1:
            self._sizes.setdefault(family.match.mask.bit_count(), OrderedDict())[family] = None
            self._weights = None
            for blocks, block in self._blocks_of(family.match):
                blocks.setdefault(block, [0, 0])[0] += 1

    def removed(self, entry: Entry) -> None:
        family = entry.family
        self._new.get(family, {}).pop(entry, None)
        self._overlaps.pop(entry, None)
        if not family.members:
            self._new.pop(family, None)
            self._boundaries.pop(family, None)
            del self._sizes[family.match.mask.bit_count()][family]
            self._weights = None
            for blocks, block in self._blocks_of(family.match):
                blocks[block][0] -= 1
                if not blocks[block][0]:
                    del blocks[block]

    def _blocks_of(self, match: Match) -> Iterator[tuple[OrderedDict[Match, list[int]], Match]]:
        """The blocks that its destination prefix lies in, each with its stream's queue."""
        if field := headers.destination_of(match):
            protocol = Match(match.value, headers.TYPE.bits)
            for blocks, length in zip(self._blocks, _BLOCKS[field.width], strict=True):
                mask = field.ones ^ field.ones >> length
                if field.read(match.mask) & mask == mask:
                    yield blocks, protocol.with_field(field.name, field.read(match.value) & mask, mask)

    def plan(self, count: int, ready: Container[str], more_time: Callable[[], bool]) -> list[Probe]:
        """About `count` probes, or as many as there is time for. The caller ends the aimer's work."""
        self._ready = {number: None for name, number in self._network.ids.items() if name in ready}
        probes: list[Probe] = []
        while self._ready and len(probes) < count:
            active = [stream for stream in Stream if stream in self._current or self._has_work(stream)]
            stream = min(active, key=self._spent.__getitem__)
            for other, spent in self._spent.items():  # an idle stream saves nothing up
                self._spent[other] = max(spent, self._spent[stream])
            if stream not in self._current:
                self._current[stream] = self._begin(stream)
            if (some := next(self._current[stream], None)) is None:
                del self._current[stream]
            share = SHARES[stream] / (4 if stream is Stream.ROUND and self._new else 1)
            self._spent[stream] += (len(some) if some else 0.1) / share
            probes += some or ()
            if not more_time():
                break
        return probes

    def _has_work(self, stream: Stream) -> bool:
        match stream:
            case Stream.NEW:
                return bool(self._new)
            case Stream.DETAILS:
                return not self._new and bool(self._overlaps or self._boundaries)
            case Stream.ROUND | Stream.SIZE:
                return bool(self._catalogue.families)
            case Stream.NEAR | Stream.WIDE:
                return bool(self._blocks[stream is Stream.WIDE])
            case Stream.ANY:
                return True

    def _begin(self, stream: Stream) -> Probes:
        """The stream's next header. What it returns may be resumed after the model has changed."""
        match stream:
            case Stream.NEW:
                family, entries = self._new.popitem()
                return self._through_rules(family, [e for e in entries if not (e.by_probes or e.by_traffic)])
            case Stream.DETAILS if self._overlaps:
                return self._overlaps_of(
                    [self._overlaps.popitem(last=False)[0] for _ in range(min(8, len(self._overlaps)))]
                )
            case Stream.DETAILS:
                return self._boundaries_of(self._boundaries.popitem(last=False)[0])
            case Stream.ROUND:
                family = self._catalogue.families[_rotate(self._catalogue.families)]
                return self._through_rules(family, [entry for entry in family.members if _is_due(entry)])
            case Stream.SIZE:
                family = _rotate(self._sizes[self._draw_size()])
                return self._through_rules(family, list(family.members))
            case Stream.NEAR | Stream.WIDE:
                blocks = self._blocks[stream is Stream.WIDE]
                block = _rotate(blocks)
                blocks[block][1] += 1
                return self._through_switches(self._draw(block, blocks[block][1]), self._ready)
            case Stream.ANY if self._chance.random() < 1 / 16:
                kind = Match().with_field("dl_type", self._chance.choice(headers.OTHER_TYPES))
                return self._through_switches(headers.random_header(kind, self._chance), self._ready)
            case Stream.ANY:
                self._any_turns += 1
                return self._through_switches(self._draw(_ANY_IPV4, self._any_turns), self._ready)

    def _draw(self, match: Match, turn: int) -> int:
        scramble = hash(match) * self._secret % (1 << 128)
        return headers.random_header(headers.spread(match, turn, scramble), self._chance)

    def _draw_size(self) -> int:
        """A default route would take nearly every draw, if the largest rules counted in full."""
        if self._weights is None:
            counts = {
                bits: len(self._sizes[bits])
                for bits in sorted(self._sizes, reverse=True)
                if self._sizes[bits]
            }
            totals = zip(counts, accumulate(counts.values()), strict=True)
            usual = next(bits for bits, total in totals if total >= _ORDINARY * sum(counts.values()))
            sizes = {bits: count * 2.0 ** min(usual - bits, 64) for bits, count in counts.items()}
            most = _LARGE_SHARE * sum(size for bits, size in sizes.items() if bits >= usual)
            large = sum(bits < usual for bits in sizes)
            weights = (size if bits >= usual else min(size, most / large) for bits, size in sizes.items())
            self._weights = list(sizes), list(accumulate(weights))
        return self._chance.choices(self._weights[0], cum_weights=self._weights[1])[0]

    # One header's probes

    def _through_rules(self, family: Family, entries: list[Entry], header: int | None = None) -> Probes:
        if header is None and entries:
            family.turns += 1
            header = self._draw(family.match, family.turns)
        for start in range(0, len(entries), _AT_ONCE):
            assert header is not None
            aimed: list[tuple[Entry, Probe]] = []
            for entry in entries[start : start + _AT_ONCE]:
                if entry not in family.members or entry.switch not in self._ready:
                    continue
                if entry.rest and self._clock() < entry.searched + entry.rest:
                    continue
                if probe := self.aimer.aim(entry, header):
                    entry.rest = 0.0
                    aimed.append((entry, probe))
                else:
                    entry.searched, entry.rest = self._clock(), min(2 * entry.rest or _REST, _LONGEST_REST)
                    self._ledger.set_unreachable(entry, not entry.by_probes)
                    yield []  # a search that fails is the slowest
            yield self._fewest_for(aimed)

    def _fewest_for(self, aimed: list[tuple[Entry, Probe]]) -> list[Probe]:
        """Longest first, leaving out the rules that an earlier probe passes."""
        now, chosen, passed = self._clock(), [], set[bytes]()
        ways = [(_certain_stops(probe), entry, probe) for entry, probe in aimed]
        for stops, entry, probe in sorted(ways, key=lambda way: -len(way[0])):
            let_down = entry.promised and now > entry.promised + _BROKEN_PROMISE
            entry.promised = entry.promised or now
            if let_down or not any(
                rule in passed and is_of(entry, rule) for way in probe.start.ways for rule in way.rules
            ):
                chosen.append(probe)
                passed.update(rule for stop in stops if stop.ways for rule in stop.ways[0].rules)
        return chosen

    def _through_switches(self, header: int, switches: Iterable[int]) -> Probes:
        waiting, passed = iter(list(switches)), set[str]()
        while some := list(islice(waiting, _AT_ONCE)):
            found = (self.aimer.anywhere(switch, header) for switch in some if switch in self._ready)
            ways = [(_certain_stops(probe), probe) for probe in found if probe]
            chosen = []
            for stops, probe in sorted(ways, key=lambda way: -len(way[0])):
                if probe.start.switch not in passed:
                    chosen.append(probe)
                    passed.update(stop.switch for stop in stops)
            yield chosen

    def _overlaps_of(self, entries: list[Entry]) -> Probes:
        """The newer rule of a pair sees to it. Its own probe serves for those under all of it."""
        for entry in entries:
            own, priority = entry.family.match, records.priority_of(entry.record)
            for index, record in enumerate(records.split(self._network.engine.overlapping(entry.record))):
                if not index % 64 and index:
                    yield []
                other = self._catalogue.find(record)
                if entry not in entry.family.members or entry.switch not in self._ready:
                    break
                if not other or other.serial >= entry.serial or records.priority_of(record) == priority:
                    continue
                upper, lower = (entry, other) if priority > records.priority_of(record) else (other, entry)
                if upper is entry and lower.family.match.covers(own):
                    continue
                theirs = other.family.match
                both = Match(own.value | theirs.value, own.mask | theirs.mask)
                probe = (
                    None
                    if upper.unreachable
                    else self.aimer.aim(upper, headers.random_header(both, self._chance), both)
                )
                yield [probe] if probe else []
            yield []

    def _boundaries_of(self, family: Family) -> Probes:
        for edge, inside in headers.edges(family.match):
            header, entries = headers.random_header(edge, self._chance), list(family.members)
            if inside:
                yield from self._through_rules(family, entries, header)
            elif edge.mask & IN_PORT.bits:
                port = IN_PORT.read(edge.value)
                for switch in {entry.switch for entry in entries}:
                    probe = self.aimer.probe(switch, port, header) if switch in self._ready else None
                    yield [probe] if probe else []
            else:
                yield from self._through_switches(header, {entry.switch for entry in entries})


def _certain_stops(probe: Probe) -> list[Stop]:
    return probe.start.certain_stops() if headers.crosses_links(probe.packet.header) else [probe.start]


def _rotate(queue: OrderedDict[K, V]) -> K:
    first = next(iter(queue))
    queue.move_to_end(first)
    return first


def _is_due(entry: Entry) -> bool:
    """A rule that traffic has covered sits out every other turn. Traffic may keep to a few of its packets."""
    entry.excused, entry.noticed = entry.noticed and not entry.excused, False
    return not entry.excused
