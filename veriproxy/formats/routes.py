"""Packs IPv4 routes straight into records, for traces that are too long to make an object of each."""

import struct
from collections.abc import Callable
from dataclasses import replace

from veriproxy.model.change import FlowMod
from veriproxy.model.match import Match
from veriproxy.model.records import pack

# struct vp_change up to its priority, the priority, the rest with the one term's word, its value and mask.
_LAYOUT = "=6sH48sQQ"
# dl_type is the top 16 bits of word 0, and nw_dst the next 32.
_IPV4 = 0x0800 << 48
_MASKS = tuple(((1 << 16 + length) - 1) << 48 - length for length in range(33))


class RoutePacker:
    """Packs copies of `template` that differ in their destination prefix and priority."""

    def __init__(self, template: FlowMod, switch_id: Callable[[str], int]) -> None:
        record = pack(replace(template, rule=replace(template.rule, match=Match.parse("ip"))), switch_id)
        layout = struct.Struct(f"{_LAYOUT}{len(record) - struct.calcsize(_LAYOUT)}s")
        self._before, _, self._after, _, _, self._actions = layout.unpack(record)
        self._pack = layout.pack

    def pack(self, address: int, length: int, priority: int) -> bytes:
        """The address's bits past `length` are ignored."""
        mask = _MASKS[length]
        return self._pack(
            self._before, priority, self._after, (_IPV4 | address << 16) & mask, mask, self._actions
        )
