"""Tells the two sides of a proxy apart, where a capture has both. Only one shows what the switch got."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

from veriproxy.formats.pcap import Stamp
from veriproxy.replay.capture.connections import Connection
from veriproxy.replay.capture.events import Event, Sent

_FIRST = 1000  # changes; those that were in a proxy as the capture began are on one side alone


def find_relays(events: Mapping[Connection, Sequence[Event]]) -> dict[Connection, Connection]:
    """For each connection between a proxy and a controller, the one between the switch and that proxy."""
    by_name: dict[str, list[Connection]] = defaultdict(list)
    by_change: dict[bytes, list[Connection]] = defaultdict(list)
    accepted: dict[Connection, list[bytes]] = {}
    for connection, listed in events.items():
        by_name[connection.name].append(connection)
        accepted[connection] = [one.frame for one in listed if isinstance(one, Sent) and not one.rejected]
        for frame in set(accepted[connection][:_FIRST]):
            by_change[frame].append(connection)
    relays = {}
    for outer in events:
        named = by_name[outer.name] if outer.name else []
        alike = (one for frame in accepted[outer][:1] for one in by_change[frame])
        for inner in dict.fromkeys([*named, *alike]):
            if _may_relay(outer, inner) and _relays(outer, inner, accepted[outer]):
                relays[outer] = inner
                break
    return relays


def _may_relay(outer: Connection, inner: Connection) -> bool:
    return (
        outer.controller != inner.controller
        and outer.switch != inner.switch
        and (outer.name == inner.name or not (outer.name and inner.name))
        and outer.first <= inner.last
        and inner.first <= outer.last
    )


def _relays(outer: Connection, inner: Connection, changes: Sequence[bytes]) -> bool:
    """Whether messages cross `inner` after `outer` on the way to the switch, and before it coming back."""
    seen: dict[tuple[bool, bytes], Stamp] = {}
    for stamp, sender, frame in inner.messages:
        seen.setdefault((sender == inner.switch, frame), stamp)
    in_order: dict[bool, bool] = {}  # by direction, for the first message that both have
    for stamp, sender, frame in outer.messages:
        from_switch = sender == outer.switch
        if frame and (other := seen.get((from_switch, frame))):
            in_order.setdefault(from_switch, (other < stamp) == from_switch)
    if len(in_order) < 2 or not all(in_order.values()):
        return False
    # A second controller's changes would be missing there. Only the last may be, as they wait in the proxy.
    arrived = [(False, frame) in seen for frame in changes]
    return not changes or (any(arrived) and (bool(inner.gaps) or arrived == sorted(arrived, reverse=True)))
