"""Whether the output that a sample reports is one that the model allows.

A sample names one port, or gives only a number of copies. Open vSwitch counts what leaves its datapath in the
first pass: that takes in the bridges behind patch ports, and leaves out the controller and all that follows a
recirculation, as for a select group or a connection tracker.
"""

import math
from collections.abc import Callable, Iterator
from enum import IntEnum
from functools import lru_cache
from itertools import product
from typing import NamedTuple

from veriproxy.audit.sflow.agents import Agent, Place
from veriproxy.audit.sflow.datagram import DISCARDED, INTERNAL, MULTIPLE, UNKNOWN, Sample
from veriproxy.model.topology import ReservedPort
from veriproxy.verify.fault import FaultKind, kind_of

_MOST_WAYS = 1024  # through the bridges behind patch ports

_Bridges = tuple[tuple[int, tuple[tuple[tuple[int, bool, int], ...], ...]], ...]
Outputs = tuple[_Bridges, bool] | None  # what _native.packet_outputs returns


class Fit(IntEnum):
    WRONG = 0
    POSSIBLE = 1  # the sample or the model says too little
    RIGHT = 2


class Seen(NamedTuple):
    """What left the switch."""

    fewest: int
    most: float
    port: Place | None = None  # if it was one copy, and the port is known
    elsewhere: bool = False  # it was one copy, by none of the ports whose ifIndex is known


class Way(NamedTuple):
    """One thing that the switch may do."""

    sure: tuple[Place, ...] = ()
    optional: tuple[Place, ...] = ()


NOTHING, _ANYTHING = Seen(0, 0), Seen(0, math.inf)


def seen_in(sample: Sample, agent: Agent) -> Seen:
    if sample.format == DISCARDED:
        return NOTHING
    if sample.format == MULTIPLE:
        count = sample.output
        return Seen(count, count, None, count == 1 and not sample.to_tunnel) if count else Seen(2, math.inf)
    if sample.output in (UNKNOWN, INTERNAL):
        return _ANYTHING
    if sample.to_tunnel:  # tunnels of one kind share an ifIndex
        return Seen(1, 1)
    port = agent.place(sample.output)
    return Seen(1, 1, port, port is None)


@lru_cache(maxsize=1 << 14)
def ways_of(outputs: Outputs) -> tuple[Way, ...]:
    """Empty if the model can't say."""
    if outputs is None:
        return ()
    bridges, recirculates = outputs
    try:
        ways = _ways(bridges, 0, frozenset())
    except OverflowError:
        return ()
    return (*ways, *(Way((), way.sure + way.optional) for way in ways if recirculates))


def _ways(bridges: _Bridges, index: int, passed: frozenset[int]) -> list[Way]:
    switch, branches = bridges[index]
    found: list[Way] = []
    for branch in branches:
        parts = []
        for port, optional, following in branch:
            if following in passed or len(passed) > 4:
                raise OverflowError
            if port != ReservedPort.CONTROLLER:
                ways = (
                    _ways(bridges, following, passed | {following}) if following else [Way(((switch, port),))]
                )
                parts.append([Way((), way.sure + way.optional) for way in ways] if optional else ways)
        if len(found) + math.prod(map(len, parts)) > _MOST_WAYS:
            raise OverflowError
        for choice in product(*parts):
            sure = sorted(port for way in choice for port in way.sure)
            found.append(Way(tuple(sure), tuple(sorted(port for way in choice for port in way.optional))))
    return list(dict.fromkeys(found))


def fit(ways: tuple[Way, ...], seen: Seen, switch: int, is_interface: Callable[[Place], bool]) -> Fit:
    """`switch` is the one that took the sample."""
    return max(_fits(ways, seen, switch, is_interface), default=Fit.POSSIBLE)


def _fits(
    ways: tuple[Way, ...], seen: Seen, switch: int, is_interface: Callable[[Place], bool]
) -> Iterator[Fit]:
    for sure, optional in ways:
        firm = list(filter(is_interface, sure))
        # Any other port may be a patch port, behind which there may be any number of copies.
        vague = len(firm) < len(sure) or not all(map(is_interface, optional))
        if (
            seen.most < len(firm)
            or (seen.fewest > len(sure) + len(optional) and not vague)
            or (seen.port and not (firm == [seen.port] if firm else vague or seen.port in optional))
            or (seen.elsewhere and any(at == switch for at, _ in firm))
        ):
            yield Fit.WRONG
        else:
            yield Fit.POSSIBLE if vague or optional or seen.fewest != seen.most else Fit.RIGHT


def kind(ways: tuple[Way, ...], seen: Seen, switch: int) -> FaultKind:
    """For an output that fits none of the ways, by the one that is nearest."""

    def distance(way: Way) -> tuple[bool, int]:
        return seen.port not in way.sure, abs(len(way.sure or way.optional) - seen.fewest)

    way = min(ways, key=distance)
    ports = way.sure or way.optional
    stray = seen.port not in ports if seen.port else seen.elsewhere and all(at == switch for at, _ in ports)
    return kind_of(
        len(ports), seen.fewest, stray or seen.most < len(ports), stray or seen.fewest > len(ports)
    )
