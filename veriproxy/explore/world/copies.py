"""What the engine doesn't say of a copy, read from the rules that it matched."""

from collections.abc import Iterator
from functools import lru_cache

from veriproxy import _native
from veriproxy.explore.world.frames import MPLS
from veriproxy.explore.world.tables import Branch, Copy, Tables, flattened, groups_of, rule_of
from veriproxy.explore.world.wire import OF13, WHOLE, Punt
from veriproxy.model.actions import Action, kinds
from veriproxy.model.fields import FIELDS
from veriproxy.model.topology import ReservedPort
from veriproxy.verify.steps import End

_MISS = _native.CAUSES.index("no rule on {switch} matches them")
_FLOODS = {ReservedPort.FLOOD, ReservedPort.ALL}
_INNER = sum(FIELDS[name].bits for name in ("nw_tos", "nw_ttl", "nw_src", "nw_dst", "tp_src", "tp_dst"))


@lru_cache(maxsize=1 << 14)
def without_skipped(branch: Branch) -> Branch:
    """A flood passes over ports that are down. If it has no others, one stands for them all."""

    def skipped(copy: Copy) -> bool:
        ports = {action.port for action in _actions(copy) if isinstance(action, kinds.Output)}
        return copy.port not in ports and bool(ports & _FLOODS)

    return tuple(copy for copy in branch if copy.end != End.LOST or not skipped(copy)) or branch[:1]


@lru_cache(maxsize=1 << 14)
def hides_rewrite(copy: Copy, header: int) -> bool:
    """The engine's header has no IP fields once there is a label over them."""
    kind = FIELDS["dl_type"]
    if kind.read(copy.header) not in MPLS or kind.read(header) in MPLS:
        return False
    return any(
        isinstance(action, kinds.DecTtl)
        or (isinstance(action, kinds.SetField) and action.field.bits & _INNER)
        for action in _actions(copy)
    )


@lru_cache(maxsize=1 << 14)
def punt_of(copy: Copy, tables: Tables, version: int, from_table: bool) -> Punt | None:
    """What the action that sends a copy to the controller says of it. None if it matched no rule."""
    if copy.cause == _MISS:
        return None
    rules = [rule_of(record) for record in copy.rules]
    buckets = [bucket for group in groups_of(tables).values() for bucket in group.buckets]
    size, metadata = WHOLE, 0
    for action in (one for holder in (buckets, rules) for item in holder for one in flattened(item.actions)):
        match action:
            case kinds.Controller(size) | kinds.Output(ReservedPort.CONTROLLER, size):
                pass
    if not (from_table and rules):
        return Punt(size, kinds.Reason.ACTION.value)
    *earlier, last = rules
    for action in (one for rule in earlier for one in rule.actions):
        if isinstance(action, kinds.WriteMetadata):
            metadata = metadata & ~action.mask | action.value & action.mask
    miss = version == OF13 and not last.priority and not last.match.mask
    return Punt(size, int(not miss), last.table, last.cookie, metadata)


def _actions(copy: Copy) -> Iterator[Action]:
    return (action for record in copy.rules for action in flattened(rule_of(record).actions))
