"""The counters of a statistics reply: where they are on the wire, and their symbolic stand-ins."""

import re
import struct
from dataclasses import dataclass
from typing import Any

from veriproxy.explore.concolic.numbers import integer
from veriproxy.explore.concolic.solver import Space
from veriproxy.explore.concolic.terms import Term, Values, less, variable
from veriproxy.explore.concolic.trail import Trail
from veriproxy.explore.concolic.values import Symbolic


@dataclass(frozen=True, slots=True)
class _Kind:
    size: int  # of an entry; 0 if each says its own, at `length_at`
    counters: dict[str, tuple[int, int]]  # os-ken's name -> offset and bytes
    length_at: int = 0


def _row(offset: int, size: int, names: str) -> dict[str, tuple[int, int]]:
    return {name: (offset + i * size, size) for i, name in enumerate(names.split())}


_HEAVY = 10**12
_AGE = "duration_sec duration_nsec"
_TRAFFIC = "packet_count byte_count"
_PORT = _row(
    8,
    8,
    "rx_packets tx_packets rx_bytes tx_bytes rx_dropped tx_dropped rx_errors tx_errors"
    " rx_frame_err rx_over_err rx_crc_err collisions",
)
_AGGREGATE = _Kind(24, _row(0, 8, _TRAFFIC) | _row(16, 4, "flow_count"))
_QUEUE = _row(8, 8, "tx_bytes tx_packets tx_errors")
# By OpenFlow's version number and the type of the reply.
_KINDS = {
    (1, 1): _Kind(0, _row(44, 4, _AGE) | _row(72, 8, _TRAFFIC)),
    (1, 2): _AGGREGATE,
    (1, 3): _Kind(64, _row(44, 4, "active_count") | _row(48, 8, "lookup_count matched_count")),
    (1, 4): _Kind(104, _PORT),
    (1, 5): _Kind(32, _QUEUE),
    (4, 1): _Kind(0, _row(4, 4, _AGE) | _row(32, 8, _TRAFFIC)),
    (4, 2): _AGGREGATE,
    (4, 3): _Kind(24, _row(4, 4, "active_count") | _row(8, 8, "lookup_count matched_count")),
    (4, 4): _Kind(112, _PORT | _row(104, 4, _AGE)),
    (4, 5): _Kind(40, _QUEUE | _row(32, 4, _AGE)),
    (4, 6): _Kind(0, _row(16, 8, _TRAFFIC) | _row(32, 4, _AGE)),
    (4, 9): _Kind(0, _row(16, 8, "packet_in_count byte_in_count") | _row(32, 4, _AGE), length_at=4),
}


@dataclass(frozen=True, slots=True)
class _Counter:
    entry: int
    attribute: str
    place: slice
    term: Term


class Counters:
    def __init__(self, reply: bytes) -> None:
        self._reply = reply
        self._counters: list[_Counter] = []
        version, kind_number = struct.unpack_from("!B7xH", reply)
        kind = _KINDS.get((version, kind_number))
        start, entry = 12 if version == 1 else 16, 0
        while kind and start < len(reply):
            for name, (offset, size) in kind.counters.items():
                place = slice(start + offset, start + offset + size)
                self._counters.append(_Counter(entry, name, place, variable(f"{name}[{entry}]", 8 * size)))
            start += kind.size or struct.unpack_from("!H", reply, start + kind.length_at)[0]
            entry += 1
        self.space = Space(
            tuple(counter.term for counter in self._counters),
            ({counter.term.name: int.from_bytes(reply[counter.place]) for counter in self._counters},),
            limits=tuple(less(c.term, 10**9) for c in self._counters if c.attribute == "duration_nsec"),
        )

    def reply(self, values: Values) -> bytes:
        reply = bytearray(self._reply)
        for counter in self._counters:
            reply[counter.place] = values[counter.term.name].to_bytes(
                counter.place.stop - counter.place.start
            )
        return bytes(reply)

    def heavy(self) -> Values:
        """A lot of traffic, with no errors."""
        traffic = (c.term for c in self._counters if re.search("byte|packet", c.attribute))
        return {**self.space.usual[0], **{term.name: _HEAVY for term in traffic}}

    def make_symbolic(self, trail: Trail, message: Any) -> None:
        is_list = isinstance(message.body, list)
        entries = message.body if is_list else [message.body]
        changes: list[dict[str, Any]] = [{} for _ in entries]
        for counter in self._counters:
            changes[counter.entry][counter.attribute] = integer(trail, counter.term)
        for i, entry in enumerate(entries):
            for name in ("bucket_stats", "band_stats"):
                if inner := getattr(entry, name, None):
                    changes[i][name] = Symbolic(
                        trail, inner, {trail.fixed("the counters of buckets and bands")}
                    )
            if isinstance(entry, tuple):
                entries[i] = entry._replace(**changes[i])  # type: ignore[attr-defined]
                vars(entries[i]).update(vars(entry))
            else:
                vars(entry).update(changes[i])
        message.body = entries if is_list else entries[0]
