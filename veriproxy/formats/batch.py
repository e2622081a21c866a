"""Batches of records, in which one transaction may be several records."""

import struct
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from veriproxy.model.change import Change
from veriproxy.model.records import pack

_HEAD = struct.Struct("=10xHI14xH16x")  # struct vp_change: term_count, action_count and more
_MORE = slice(30, 32)
_TERM_SIZE, _ACTION_SIZE = 24, 48


@dataclass(frozen=True, slots=True)
class Batch:
    """Some consecutive updates of a trace."""

    records: bytes
    updates: int
    progress: float  # the share of the whole trace that is done after these


def pack_transaction(changes: Sequence[Change], switch_id: Callable[[str], int]) -> bytes:
    """Records that `Verifier._apply_records` applies and judges as one."""
    records = [bytearray(pack(change, switch_id)) for change in changes]
    for record in records[:-1]:
        record[_MORE] = struct.pack("=H", 1)
    return b"".join(records)


def transactions(records: bytes) -> Iterator[bytes]:
    """The records of each transaction."""
    start = end = 0
    while end < len(records):
        terms, actions, more = _HEAD.unpack_from(records, end)
        end += _HEAD.size + terms * _TERM_SIZE + actions * _ACTION_SIZE
        if not more:
            yield records[start:end]
            start = end
