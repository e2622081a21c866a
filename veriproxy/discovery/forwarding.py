"""Asks the model what the switches' rules do with discovery frames. All of this runs in jobs."""

from collections.abc import Collection
from contextlib import closing
from functools import reduce
from operator import or_

from veriproxy._native import Set, Walk
from veriproxy.discovery.ethernet import packet_of
from veriproxy.model.fields import ALL_BITS
from veriproxy.model.match import Match
from veriproxy.model.topology import Port, PortFlag, ReservedPort
from veriproxy.verify.steps import End
from veriproxy.verify.verdict import Fate
from veriproxy.verify.verifier import Verifier

_DOWN = PortFlag.ADMIN_DOWN | PortFlag.LINK_DOWN
_DEAF = _DOWN | PortFlag.NO_RECV | PortFlag.NO_PACKET_IN
_ONWARD = frozenset({End.LINK, End.EXIT, End.UNKNOWN})


class Relays:
    """Where rules send one kind of frame on, so that it may cross more than one link."""

    def __init__(self, verifier: Verifier, walk: Walk, packet: bytes) -> None:
        self.outputs: dict[Port, set[Port]] = {}  # by ingress port
        self.reported: set[Port] = set()  # those of them at which the controller gets a copy
        # It reads the walk itself: making a Hop for every port of a large network would take seconds.
        for node in walk.starts():
            copies = [copy for _, copies in walk.branches(node, packet) for copy in copies]
            if not (onward := {copy[1] for copy in copies if copy[0] in _ONWARD}):
                continue
            switch_id, in_port, *_ = walk.place(node)
            entry = Port(verifier._switch_name(switch_id), in_port)
            if ReservedPort.ANY in onward:  # the model can't say where to
                onward = {number for number in _live_ports(verifier, entry.switch) if number != in_port}
            if outputs := {Port(entry.switch, number) for number in onward if number < ReservedPort.UNSET}:
                self.outputs[entry] = outputs
                if any(copy[0] == End.CONTROLLER for copy in copies):
                    self.reported.add(entry)


def relays_of(verifier: Verifier, starts: Collection[bytes]) -> dict[bytes, list[Relays]]:
    """For each frame, given by its start. One walk from every live port serves all that are treated alike."""
    found: dict[bytes, list[Relays]] = {start: [] for start in starts}
    ids = verifier._network.ids if starts else {}
    places = [(ids[switch], number) for switch in ids for number in _live_ports(verifier, switch)]
    if not places:
        return found
    packets = {start: Set(Match(packet_of(start).value, ALL_BITS).cube) for start in starts}
    with closing(Walk(verifier._engine, reduce(or_, packets.values()))) as walk:
        for alike, _ in walk.classify(0, places, False):
            if (relays := Relays(verifier, walk, alike.pick())).outputs:
                for start in starts:
                    if packets[start] & alike:
                        found[start].append(relays)
    return found


def _live_ports(verifier: Verifier, switch: str) -> list[int]:
    ports = verifier._engine.ports(verifier._network.ids[switch])
    down, present = _DOWN.value, PortFlag.PRESENT.value
    return [number for number, flags in ports if flags & (down | present) == present]


def exists(verifier: Verifier, port: Port) -> bool:
    return bool(_flags(verifier, port) & PortFlag.PRESENT)


def can_send(verifier: Verifier, port: Port) -> bool:
    return exists(verifier, port) and not _flags(verifier, port) & (_DOWN | PortFlag.NO_FWD)


def reports(verifier: Verifier, port: Port, start: bytes) -> bool:
    """Whether a switch surely tells its controller of a frame, if it comes in at `port`."""
    if not exists(verifier, port) or _flags(verifier, port) & _DEAF:
        return False
    return any(
        outcome.fate is Fate.CONTROLLER and outcome.certain and len(outcome.hops) == 1
        for outcome in verifier.trace(port, packet_of(start))
    )


def _flags(verifier: Verifier, port: Port) -> PortFlag:
    switch_id = verifier._network.ids.get(port.switch)
    return PortFlag(0 if switch_id is None else dict(verifier._engine.ports(switch_id)).get(port.number, 0))
