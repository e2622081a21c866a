"""The routes that all peers offer, and for each prefix the peers with the shortest AS path."""

from collections.abc import Iterable, Iterator
from hashlib import blake2b
from heapq import heappush, heappushpop

from veriproxy.formats.bgp import Prefix
from veriproxy.formats.mrt import Route, SessionDown

Egresses = tuple[int, ...]  # peers, by their number in `Rib.peers`, in rising order

# A route is one number, so that routes sort by length: its AS path's length, its peer and its path id.
_PEER_SHIFT, _LENGTH_SHIFT = 32, 64
_SOURCE, _PEER = (1 << _LENGTH_SHIFT) - 1, (1 << _LENGTH_SHIFT - _PEER_SHIFT) - 1


class Rib:
    """Every router hears of every route, so one table serves them all."""

    def __init__(self) -> None:
        self.peers: dict[str, int] = {}
        self._routes: dict[Prefix, tuple[int, ...]] = {}
        self._shared: dict[int, int] = {}  # equal routes are one object, so an entry costs 8 bytes

    def __len__(self) -> int:
        return sum(map(bool, self._routes.values()))

    def __iter__(self) -> Iterator[tuple[Prefix, Egresses]]:
        return ((prefix, _best(routes)) for prefix, routes in self._routes.items() if routes)

    def copy(self) -> "Rib":
        other = Rib()
        other.peers, other._routes, other._shared = dict(self.peers), dict(self._routes), self._shared
        return other

    def peer_number(self, peer: str) -> int:
        return self.peers.setdefault(peer, len(self.peers))

    def load(self, events: Iterable[Route | SessionDown], limit: int | None = None, seed: int = 0) -> None:
        """Fills an empty table. With a `limit`, it keeps a sample of that many prefixes.

        The sample is the prefixes with the highest hashes, so a smaller one is part of a larger one.
        """
        sample: list[tuple[bytes, Prefix]] = []
        refused = None  # a table's entries for one prefix come together
        for event in events:
            if event.peer not in self.peers:
                self.peer_number(event.peer)
            if isinstance(event, SessionDown):
                for _ in self.apply(event):
                    pass
                continue
            prefix = event.prefix
            if prefix == refused or event.multicast:
                continue
            if limit is not None and prefix not in self._routes and event.path is not None:
                key = b"%d %d %d %d" % (seed, *prefix)
                entry = blake2b(key, digest_size=8).digest(), prefix
                if len(sample) < limit:
                    heappush(sample, entry)
                elif (dropped := heappushpop(sample, entry)) is entry:
                    refused = prefix
                    continue
                else:
                    del self._routes[dropped[1]]
            self._put(event)

    def apply(self, event: Route | SessionDown) -> Iterator[tuple[Prefix, Egresses, Egresses]]:
        """Each prefix whose best peers the event changes, with those before and after it."""
        if isinstance(event, SessionDown):
            peer = self.peer_number(event.peer)
            for prefix, old in self._routes.items():
                new = tuple(route for route in old if route >> _PEER_SHIFT & _PEER != peer)
                if len(new) < len(old):
                    self._routes[prefix] = new
                    if _best(old) != _best(new):
                        yield prefix, _best(old), _best(new)
            return
        old, new = ((), ()) if event.multicast else self._put(event)
        if old != new and (before := _best(old)) != (after := _best(new)):
            yield event.prefix, before, after

    def _put(self, event: Route) -> tuple[tuple[int, ...], tuple[int, ...]]:
        source = self.peer_number(event.peer) << _PEER_SHIFT | event.path_id
        old = self._routes.get(event.prefix, ())
        routes = [route for route in old if route & _SOURCE != source]
        if event.path is not None:
            route = event.path.length << _LENGTH_SHIFT | source
            routes.append(self._shared.setdefault(route, route))
            routes.sort()
        elif not old:
            return (), ()
        new = self._routes[event.prefix] = tuple(routes)
        return old, new


def _best(routes: tuple[int, ...]) -> Egresses:
    peers: dict[int, None] = {}
    for route in routes:
        if route >> _LENGTH_SHIFT != routes[0] >> _LENGTH_SHIFT:
            break
        peers[route >> _PEER_SHIFT & _PEER] = None
    return tuple(peers)
