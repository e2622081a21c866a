"""The standing violations one at a time. `Verifier.violations` walks them all again after any change."""

from collections.abc import Iterator

from veriproxy.openflow.network import Network
from veriproxy.verify.verdict import Finding


def reported(network: Network) -> Iterator[Finding]:
    """Each as it was first reported, which takes no walk."""
    for ledger in network.verifier._ledgers:
        yield from ledger.reported()
    yield from network.other_violations.values()


def current(network: Network, id_: int) -> Finding | None:
    """One with the packets and the path that it has now, if it still stands."""
    found = (ledger.current(id_) for ledger in network.verifier._ledgers)
    return next(filter(None, found), network.other_violations.get(id_))
