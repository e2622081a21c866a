"""Batches of records, in which one transaction may be several records."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from veriproxy.model.change import Change
from veriproxy.model.records import join_transaction, pack


@dataclass(frozen=True, slots=True)
class Batch:
    """Some consecutive updates of a trace."""

    records: bytes
    updates: int
    progress: float  # the share of the whole trace that is done after these


def pack_transaction(changes: Sequence[Change], switch_id: Callable[[str], int]) -> bytes:
    """Records that `Verifier._apply_records` applies and judges as one."""
    return join_transaction([pack(change, switch_id) for change in changes])
