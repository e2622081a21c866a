"""Shortens a finding that is judged at the end of a run, and so would otherwise tell the whole scenario.

It looks for a short run after which the packet is already stuck, and then takes that run to its real end. The
short one is told only if the same packet is still stuck there.
"""

from typing import NamedTuple

from veriproxy.explore.findings.shrink import shrink
from veriproxy.explore.product import Pair, Product
from veriproxy.explore.search.system import Expansion, Remark

_LONGEST_REST = 2000  # steps


class _Impatient:
    """The product, judged also wherever its run would end if the hosts sent no more."""

    def __init__(self, product: Product, name: str) -> None:
        self._product, self._name = product, name
        self.initial = product.initial
        self.after, self.digest, self.caveats = product.after, product.digest, product.caveats

    def expand(self, pair: Pair) -> Expansion:
        moves, remarks, _ = self._product.expand(pair)
        return Expansion(moves, remarks + self._product.if_it_ended(pair, self._name))


class Route(NamedTuple):
    """A run to a violation."""

    remark: Remark
    path: tuple[str, ...]
    decisive: int | None = None  # how many of the steps bring it about, if not all


def shorten(product: Product, route: Route) -> Route:
    remark, path, _ = route
    short = shrink(_Impatient(product, remark.name), remark, path)
    state = product.initial
    for name in short:
        state = product.after(state, name) or state
    stuck = product.if_it_ended(state, remark.name)
    if not stuck or any(one.identity == remark.identity for one in product.remarks(state)):
        return Route(remark, short)
    rest: list[str] = []
    while len(rest) < _LONGEST_REST:
        moves, remarks, _ = product.expand(state)
        if stuck[0] in remarks:
            return Route(stuck[0], (*short, *rest), len(short))
        if not moves or any(one.identity == remark.identity for one in remarks):
            break
        name, state, _, _ = min(moves, key=lambda move: move[2].rank is None)
        rest.append(name)
    return Route(remark, shrink(product, remark, path))
