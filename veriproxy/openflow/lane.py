"""The shortest way through a channel, for whole frames that need only the loops in C.

Every step here adds to the round trip of a FlowMod and its barrier. So it writes first, and leaves the books
to be done for many changes at once.
"""

from collections.abc import Callable

from veriproxy._native import skip_frames
from veriproxy.openflow import frames
from veriproxy.openflow.commands import Outbox
from veriproxy.openflow.frames import Type
from veriproxy.openflow.mirror import Mirror
from veriproxy.openflow.network import Network

Write = Callable[[bytes], None]


class Lane:
    """Each method writes what it can to the other side, and returns the rest, for `Channel.receive`.

    The channel opens a direction after each event, if nothing waits there.
    """

    def __init__(self, network: Network, out: Outbox) -> None:
        self._network = network
        self._desk = network.desk
        self._engine = network.verifier._engine
        self._out = out
        self.down = self.up = False
        self.up_types = 0  # those that the mirror has to see

    def prepare(self, mirror: Mirror, watched_types: int) -> None:
        """Once the switch is known."""
        assert mirror.switch and mirror.attachment
        self._mirror = mirror
        self._attachment = mirror.attachment
        self._decoder = mirror.decoder
        self._follower = mirror.switch.follower
        self._down_types = watched_types
        self._packet_out = frames.type_mask(mirror.version, Type.PACKET_OUT)
        self._packet_in = frames.type_mask(mirror.version, Type.PACKET_IN)

    def from_controller(self, data: bytes, write: Write) -> bytes:
        if not (self.down and self._out.empty and self._desk.idle) or self._follower.paused:
            return data
        decoder, network = self._decoder, self._network
        packets = end = decoder.relay(self._engine, data, 0, self._down_types | self._packet_out)
        if end < len(data):
            end = decoder.relay(self._engine, data, end, self._down_types)
        if end:
            write(data[:end])
            if records := decoder.take():
                network.unaccounted.append((self._mirror, records))
                if len(network.unaccounted) == 1:
                    network.remind()
            if packets < end:
                network.show_packets("packet_out", self._attachment, data[packets:end], self._packet_out)
        return data[end:]

    def from_switch(self, data: bytes, write: Write) -> bytes:
        if not (self.up and self._out.empty):
            return data
        packets = end = skip_frames(data, 0, self.up_types | self._packet_in)
        if end < len(data):
            end = skip_frames(data, end, self.up_types)
        if end:
            write(data[:end])
            if packets < end:
                self._network.show_packets("packet_in", self._attachment, data[packets:end], self._packet_in)
        return data[end:]
