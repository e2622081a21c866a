"""Merges the events of all connections into one list of steps, and adds what the passing of time does."""

import heapq
from collections.abc import Iterator, Mapping, Sequence
from itertools import count

from veriproxy.formats.config import Config
from veriproxy.formats.history import Kind, Step
from veriproxy.formats.network import named_ports, topology_ports
from veriproxy.formats.pcap import Stamp
from veriproxy.model import records
from veriproxy.model.change import Change, GroupMod, Knowledge, KnowledgeChange
from veriproxy.model.rule import Rule
from veriproxy.replay.capture.connections import Connection, address
from veriproxy.replay.capture.events import Event, Listing, Probe, Sent
from veriproxy.replay.capture.follow import Follower
from veriproxy.replay.capture.links import Links, probed_ports
from veriproxy.replay.capture.peek import Part
from veriproxy.verify.verifier import Verifier

_LONGEST_WAIT = 5  # settle times, as in the proxy
_OPENS, _HAPPENS, _CLOSES = range(3)


class Timeline:
    """`model` has no policies, and numbers the switches as the events' records do."""

    def __init__(
        self,
        model: Verifier,
        config: Config,
        events: Mapping[Connection, Sequence[Event]],
        relayed: Mapping[Connection, Connection],
    ) -> None:
        """Those that are `relayed` end at a proxy. Each maps to the connection on that proxy's other side."""
        self.steps: list[Step] = []
        self.assumed: list[range] = []
        self._model, self._events, self._settle = model, events, config.settle
        self.switches, self._relayed = model.switches, relayed
        self._discovers = config.discover_links
        self._now = min(connection.first for connection in events).time
        self._unsettled: float | None = None  # when the first change since the last pause was
        self._timeouts: list[tuple[float, int, Follower, Rule]] = []  # a heap
        self._order = count()
        ports, with_groups = topology_ports(config.topology), set()
        for connection, listed in events.items():
            for change in self._changes(listed):
                ports[connection.name] |= named_ports(change)
                if isinstance(change, GroupMod) and change.group.buckets:
                    with_groups.add(connection.name)
            for probe in (event for event in listed if isinstance(event, Probe)):
                ports[connection.name].update(probed_ports(probe))
        self.links = Links(
            model, config.topology, lambda name: self.followers[name].is_followed, self._linked
        )
        self.followers: dict[str, Follower] = {
            name: Follower(name, model, self._write, ports[name], name in with_groups)
            for name in dict.fromkeys(connection.name for connection in events)
        }

    def run(self, end: Stamp) -> Iterator[Stamp]:
        """Writes the steps, and says now and then how far it is."""
        cause = "the capture shows no connection of it so far"
        unseen = [KnowledgeChange(name, Knowledge.UNSEEN, cause) for name in self._model.switches]
        self._write(Kind.NETWORK, unseen, None)
        since: dict[Follower, int] = {}
        controllers = {connection: address(connection.controller) for connection in self._events}
        # A change is its controller's, though the switch had it from a proxy.
        controllers |= {inner: controllers[outer] for outer, inner in self._relayed.items()}
        for index, (stamp, phase, connection, event) in enumerate(self._in_order()):
            self._advance(stamp.time)
            follower = self.followers[connection.name]
            if phase == _OPENS:
                follower.connect(connection)
            elif event is None:
                follower.disconnect(connection)
            elif isinstance(event, Probe):
                if self._discovers:
                    self.links.probe(connection.name, event)
            else:
                follower.follow(connection, event, controllers[connection])
            if follower.unread:
                since.setdefault(follower, len(self.steps))
            elif follower in since:
                self.assumed.append(range(since.pop(follower), len(self.steps)))
            while follower.timeouts:
                time, rule = follower.timeouts.pop()
                heapq.heappush(self._timeouts, (time, next(self._order), follower, rule))
            if not index % 1024:
                yield stamp
        self._advance(end.time)

    def _changes(self, events: Sequence[Event]) -> Iterator[Change]:
        """Those that were sent, and each rule and group that was listed."""
        packed: dict[bytes, None] = {}
        for event in events:
            if isinstance(event, Sent):
                packed |= {one.records: None for one in event.members or [event] if not one.rejected}
            elif isinstance(event, Listing) and event.part is not Part.PORTS:
                packed |= dict.fromkeys(records.split(b"".join(event.records)))
        return records.unpack(b"".join(packed), self._model._switch_name)

    def _in_order(self) -> list[tuple[Stamp, int, Connection, Event | None]]:
        entries: list[tuple[Stamp, int, Connection, Event | None]] = []
        for connection, listed in self._events.items():
            real = connection not in self._relayed
            entries += [(connection.first, _OPENS, connection, None)] if real else []
            entries += ((event.stamp, _HAPPENS, connection, event) for event in listed)
            if real and connection.ended:
                entries.append((connection.last, _CLOSES, connection, None))
        return sorted(entries, key=lambda entry: entry[:2])

    def _advance(self, time: float) -> None:
        while self._timeouts and self._timeouts[0][0] <= time:
            due, _, follower, rule = heapq.heappop(self._timeouts)
            self.links.advance(due)
            self._pause_until(due)
            follower.expire(rule)
        self.links.advance(time)
        self._pause_until(time)

    def _linked(self, time: float, packed: bytes) -> None:
        self._pause_until(time)
        self._add(Step(Kind.NETWORK, time, packed))

    def _pause_until(self, time: float) -> None:
        if self._unsettled is not None:
            due = min(self.steps[-1].time + self._settle, self._unsettled + _LONGEST_WAIT * self._settle)
            if due <= time:
                self.steps.append(Step(Kind.SETTLE, due))
                self._unsettled = None
        self._now = time

    def _write(self, kind: Kind, changes: Sequence[Change], controller: str | None, cause: str = "") -> None:
        packed = self._model._network.pack(changes)
        cause = next((change.cause for change in changes if isinstance(change, KnowledgeChange)), cause)
        self._add(Step(kind, self._now, packed, controller, cause))
        if kind is not Kind.REJECTED:
            self._model._engine.begin(packed)
            self._model._engine.end(True)

    def _add(self, step: Step) -> None:
        self.steps.append(step)
        if self._unsettled is None:
            self._unsettled = step.time
