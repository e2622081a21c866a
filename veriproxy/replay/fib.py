"""Each router's choice among a prefix's best peers, and the records that put it into the FIBs."""

from collections.abc import Callable, Iterable, Sequence
from functools import cache, lru_cache

from veriproxy.formats.bgp import Prefix
from veriproxy.model.actions import Output
from veriproxy.model.change import Command, FlowMod
from veriproxy.model.match import Match
from veriproxy.model.records import pack, switch_part, without_switch
from veriproxy.model.rule import Rule
from veriproxy.model.slots import SLOT_SIZE, pack_actions
from veriproxy.replay.igp import Igp
from veriproxy.replay.rib import Egresses

# A choice is one number, so that the lowest is the best: the IGP cost, the peer, and the port.
_PEER_SHIFT, _COST_SHIFT = 32, 64
_PORT = (1 << _PEER_SHIFT) - 1
_CACHED_CHOICES = 1 << 17  # of all routers together; bounds each cache to some 10 MB
_FAMILIES = {32: (Match.parse("ip"), "nw_dst"), 128: (Match.parse("ipv6"), "ipv6_dst")}

Edit = tuple[int, int]  # a position in `Igp.routers`, and that router's new port or 0


def prefix_match(prefix: Prefix) -> Match:
    family, field = _FAMILIES[prefix.bits]
    return family.with_field(field, prefix.address, -1 << prefix.bits - prefix.length)


class Routing:
    """Hot-potato routing: of the peers with the shortest AS path, a router takes the nearest.

    Ties go to the peer with the lower number at every router, so all routers on a path agree on its end.
    """

    def __init__(self, igp: Igp, peers: Iterable[str], seed: int) -> None:
        self.igp = igp
        self.borders: dict[str, int] = {}  # each peer's router
        self._choices: list[list[int]] = []  # by peer, and then by router
        for number, peer in enumerate(peers):
            border = self.borders[peer] = igp.border_of(peer, seed)
            tree, exit_port = igp.tree(border), igp.add_port(border, peer)
            paths = (tree[router] for router in igp.routers)
            self._choices.append(
                [cost << _COST_SHIFT | number << _PEER_SHIFT | (port or exit_port) for cost, port in paths]
            )
        self.cache_size = _CACHED_CHOICES // len(igp.routers) + 2
        self._choose = lru_cache(self.cache_size)(self._best_choices)

    def ports(self, egresses: Egresses) -> list[int]:
        """The port that each of `Igp.routers` sends to, or 0 if there is no route."""
        return [choice & _PORT for choice in self._choose(egresses)]

    def edits(self, old: Egresses, new: Egresses, peer: int) -> list[Edit]:
        """The FIB changes when an update from `peer` changes a prefix's best peers.

        They come as the routers hear of it: nearest first to the peer's border router.
        """
        before, after = self._choose(old), self._choose(new)
        changed = [at for at, choice in enumerate(after) if (choice ^ before[at]) & _PORT]
        changed.sort(key=self._choices[peer].__getitem__)
        return [(at, after[at] & _PORT) for at in changed]

    def _best_choices(self, egresses: Egresses) -> list[int]:
        if len(egresses) < 2:
            return self._choices[egresses[0]] if egresses else [0] * len(self.igp.routers)
        return list(map(min, *(self._choices[peer] for peer in egresses)))


class FibPacker:
    """Packs one prefix's changes at many routers with a single join.

    Those records differ only in their first member, the switch, and their last, the action. So they are the
    common middle between pieces that don't depend on the prefix.
    """

    def __init__(self, igp: Igp, switch_id: Callable[[str], int]) -> None:
        self._switches = [switch_part(switch_id(igp.map.routers[router])) for router in igp.routers]

    def pieces(self, edits: Sequence[Edit]) -> list[bytes]:
        """For edits that all add, or all delete."""
        pieces, action = [], b""
        for at, port in edits:
            pieces.append(action + self._switches[at])
            action = _action(port)
        return [*pieces, action]

    def records(self, prefix: Prefix, pieces: list[bytes]) -> bytes:
        """A rule's priority is its prefix's length."""
        return _middle(prefix, bool(pieces[-1])).join(pieces)


@cache
def _action(port: int) -> bytes:
    return pack_actions((Output(port),)) if port else b""


@lru_cache(maxsize=4096)
def _middle(prefix: Prefix, adds: bool) -> bytes:
    rule = Rule(prefix_match(prefix), (Output(1),) * adds, prefix.length)
    record = pack(FlowMod("", Command.ADD if adds else Command.DELETE_STRICT, rule), lambda _: 0)
    return without_switch(record[: len(record) - SLOT_SIZE * adds])
