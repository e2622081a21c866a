"""Packs IPv4 routes straight into records, for traces that are too long to make an object of each."""

from collections.abc import Callable
from dataclasses import replace

from veriproxy.model.change import FlowMod
from veriproxy.model.match import Match
from veriproxy.model.records import one_term_template, pack

# dl_type is the top 16 bits of word 0, and nw_dst the next 32.
_IPV4 = 0x0800 << 48
_MASKS = tuple(((1 << 16 + length) - 1) << 48 - length for length in range(33))


class RoutePacker:
    """Packs copies of `template` that differ in their destination prefix and priority."""

    def __init__(self, template: FlowMod, switch_id: Callable[[str], int]) -> None:
        record = pack(replace(template, rule=replace(template.rule, match=Match.parse("ip"))), switch_id)
        layout, self._before, self._after, self._actions = one_term_template(record)
        self._pack = layout.pack

    def pack(self, address: int, length: int, priority: int) -> bytes:
        """The address's bits past `length` are ignored."""
        mask = _MASKS[length]
        return self._pack(
            self._before, priority, self._after, (_IPV4 | address << 16) & mask, mask, self._actions
        )
