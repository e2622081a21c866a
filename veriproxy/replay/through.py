"""Replays a trace as OpenFlow through a running proxy, playing its switches and its controller.

Switches have a connection each, and nothing orders those. So each update waits for its barrier's reply, and
the proxy meets the updates in the trace's order.
"""

import sys
from collections import Counter
from time import perf_counter_ns

from veriproxy.errors import InputError
from veriproxy.formats.changes import ChangeTrace
from veriproxy.formats.config import Address, Config
from veriproxy.formats.network import miss_changes
from veriproxy.formats.text import excerpt
from veriproxy.model.change import Change, FlowMod, GroupMod, PortChange
from veriproxy.model.records import transactions, unpack
from veriproxy.model.topology import PortFlag
from veriproxy.openflow.encode import check_encodable, encode_change, port_entry
from veriproxy.openflow.frames import Type
from veriproxy.replay.ends import Channels, End, message
from veriproxy.replay.progress import Meter, silent
from veriproxy.replay.run import BATCH, ClassSample, Result, Tally, bucket_of, metered_batches
from veriproxy.replay.source import Trace
from veriproxy.verify.verifier import Verifier

_BARRIER = message(Type.BARRIER_REQUEST)
_PORT_DELETED, _PORT_MODIFIED = 1, 2


class Through:
    """`verifier` holds the starting state. It ends with what reached the switches, and has checked that."""

    def __init__(
        self, trace: Trace, verifier: Verifier, config: Config, proxy: Address, controller: Address | None
    ) -> None:
        self._trace, self._verifier, self._config, self._proxy = trace, verifier, config, proxy
        channel = next(
            (channel for channel in config.channels if channel.listen == proxy), config.channels[0]
        )
        self._controller = controller or channel.controller
        if self._controller == proxy:
            raise InputError(f"{proxy} is the controller's address; give the one for switches", "--through")
        if any(miss_changes(config, config.topology.switches)):
            raise InputError("in OpenFlow 1.3 a table miss drops, so `table_miss` can't be kept", "--through")

    def replay(self, stop_after: int | None, *, meter: Meter = silent, count_classes: bool = False) -> Result:
        """An update's time is from sending it to the answer, through the proxy both ways."""
        trace, verifier = self._trace, self._verifier
        if isinstance(trace, ChangeTrace):  # the other formats have only plain routes and filters
            self._check(stop_after)
        tally, sample = Tally(verifier), ClassSample(verifier, trace, stop_after)
        histogram: Counter[int] = Counter()
        elapsed = longest = 0
        with Channels(self._proxy, self._controller, verifier) as channels:
            switches = self._config.topology.switches
            for done, (name, datapath_id) in enumerate(switches.items()):
                meter("Connecting", done / len(switches))
                channels.connect(name, datapath_id or 0)
            for batch in metered_batches(trace, verifier._switch_id, stop_after, meter):
                tally.updates += batch.updates
                for records in sample.split(batch.records) if count_classes else (batch.records,):
                    for update in transactions(records):
                        time, refused = self._send(channels, update)
                        tally.blocked += refused
                        elapsed, longest = elapsed + time, max(longest, time)
                        histogram[bucket_of(time)] += 1
        verifier._load_records(())
        latencies = [(min(bound, longest), count) for bound, count in sorted(histogram.items())]
        return tally.result(elapsed, latencies, sample.counts, verifier.violations)

    def _send(self, channels: Channels, update: bytes) -> tuple[int, bool]:
        """The nanoseconds that one update took, and whether any of it was refused."""
        changes = list(unpack(update, self._verifier._switch_name))
        controller, switch = channels.ends[changes[0].switch]
        sender: End
        if isinstance(changes[0], PortChange):
            sender, data = switch, self._change_port(changes[0], update)
        else:
            mods = (encode_change(change) for change in changes if isinstance(change, FlowMod | GroupMod))
            sender, data = controller, b"".join(mods) + _BARRIER
        errors, start = controller.errors, perf_counter_ns()
        channels.exchange(sender, data, controller)
        time = perf_counter_ns() - start
        switch.install()
        return time, controller.errors > errors

    def _change_port(self, change: PortChange, record: bytes) -> bytes:
        """Returns the switch's port-status message."""
        self._verifier._engine.begin(record)
        self._verifier._engine.end(True)
        flags = self._verifier.ports(change.switch).get(change.port.number, PortFlag(0))
        reason = _PORT_MODIFIED if flags else _PORT_DELETED
        return message(Type.PORT_STATUS, bytes([reason]) + bytes(7) + port_entry(change.port.number, flags))

    def _check(self, stop_after: int | None) -> None:
        """Refuses a trace that can't be sent whole, before any of it is."""
        limit, verifier = sys.maxsize if stop_after is None else stop_after, self._verifier
        batches = self._trace.batches(verifier._switch_id, limit, BATCH)
        changes = (change for batch in batches for change in unpack(batch.records, verifier._switch_name))
        for number, change in enumerate(changes, 1):
            try:
                _check_change(change)
            except InputError as error:
                place = f"--through: update {number}, {excerpt(f'{change.switch} {change}', 200)}"
                raise error.at(place) from None


def _check_change(change: Change) -> None:
    if isinstance(change, PortChange):
        port_entry(change.port.number, change.flags)
    elif isinstance(change, FlowMod | GroupMod):
        check_encodable(change)
    else:
        raise InputError("OpenFlow has no message for this")
