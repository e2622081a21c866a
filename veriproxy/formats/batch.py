"""Batches of records, in which one transaction may be several records."""

import struct
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from veriproxy.model.change import Change
from veriproxy.model.records import pack, split

_MORE = slice(30, 32)  # in struct vp_change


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
    for record in split(records):
        end += len(record)
        if not any(record[_MORE]):
            yield records[start:end]
            start = end
