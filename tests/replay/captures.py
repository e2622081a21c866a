"""Makes captures: of a scripted control channel, or of real ones on loopback."""

import ctypes
import socket
import struct
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from ipaddress import ip_address

import dpkt
from dpkt.tcp import TH_ACK, TH_FIN, TH_SYN

from tests.proxy.harness import OF13, message, with_xid
from tests.support import unavailable
from veriproxy.formats.config import Config
from veriproxy.formats.history import Kind
from veriproxy.model import records
from veriproxy.model.change import parse_change
from veriproxy.model.topology import PortFlag
from veriproxy.openflow.encode import encode_change, port_entry
from veriproxy.replay.capture.reader import read_capture

START = 1_700_000_000.0
_MACS = bytes(range(12))
LINK_HEADERS = {
    "ethernet": (1, lambda kind: _MACS + kind),
    "two tags": (1, lambda kind: _MACS + b"\x88\xa8\0\5\x81\0\0\6" + kind),
    "cooked": (113, lambda kind: bytes(14) + kind),
    "cooked with a tag": (113, lambda kind: bytes(14) + b"\x81\0\0\6" + kind),
    "cooked 2": (276, lambda kind: kind + bytes(18)),
    "loopback": (0, lambda kind: b"\2\0\0\0" if kind == b"\x08\0" else b"\x1e\0\0\0"),
    "raw": (101, lambda kind: b""),
}


@dataclass(frozen=True)
class Packet:
    time: float
    source: tuple[str, int]
    target: tuple[str, int]
    sequence: int
    acknowledged: int
    flags: int
    data: bytes

    def part(self, start, end):
        return replace(self, sequence=self.sequence + start, data=self.data[start:end])

    def frame(self, link="ethernet"):
        numbers = {"seq": self.sequence % 2**32, "ack": self.acknowledged % 2**32}
        tcp = dpkt.tcp.TCP(
            sport=self.source[1], dport=self.target[1], flags=self.flags, data=self.data, **numbers
        )
        ends = {"src": ip_address(self.source[0]).packed, "dst": ip_address(self.target[0]).packed}
        if ":" in self.source[0]:
            return LINK_HEADERS[link][1](b"\x86\xdd") + bytes(
                dpkt.ip6.IP6(nxt=6, plen=len(tcp), data=tcp, **ends)
            )
        return LINK_HEADERS[link][1](b"\x08\0") + bytes(dpkt.ip.IP(p=6, data=tcp, **ends))


class Wire:
    """The packets of some channels, a millisecond apart."""

    def __init__(self):
        self.packets = []
        self.time = START

    def channel(self, number=1, **options):
        """A switch with this datapath id and ports 1 to 3 connects, and its rules are deleted."""
        channel = Channel(self, (f"192.0.2.{number}", 40000 + number), **options)
        channel.open(number)
        channel.send(change("delete"))
        return channel


class Channel:
    def __init__(self, wire, switch, controller=("192.0.2.100", 6653), sequence=1000):
        self._wire, self.switch, self.controller = wire, switch, controller
        self._next = {switch: sequence, controller: sequence + 77}

    def _packet(self, source, data, flags=TH_ACK):
        target = self.controller if source == self.switch else self.switch
        self._wire.time += 0.001
        packet = Packet(self._wire.time, source, target, self._next[source], self._next[target], flags, data)
        self._next[source] += len(data) + bool(flags & (TH_SYN | TH_FIN))
        self._wire.packets.append(packet)
        return packet

    def send(self, *frames):
        return self._packet(self.controller, b"".join(frames))

    def answer(self, *frames):
        return self._packet(self.switch, b"".join(frames))

    def open(self, datapath_id):
        self._packet(self.switch, b"", TH_SYN)
        self._packet(self.controller, b"", TH_SYN | TH_ACK)
        self.answer(message(OF13, 0))
        self.send(message(OF13, 0), message(OF13, 5, 1))
        self.answer(message(OF13, 6, 1, datapath_id.to_bytes(8) + bytes(16)))
        self.list_ports()

    def list_ports(self):
        start = struct.pack("!HH4x", 13, 0)
        self.send(message(OF13, 18, 2, start))
        self.answer(
            message(OF13, 19, 2, start + b"".join(port_entry(n, PortFlag.PRESENT) for n in (1, 2, 3)))
        )

    def close(self):
        self._packet(self.switch, b"", TH_FIN | TH_ACK)
        self._packet(self.controller, b"", TH_FIN | TH_ACK)


def change(text, xid=0):
    return with_xid(encode_change(parse_change(f"s {text}")), xid)


def error(request, kind=5, code=1, quoted=64):
    return message(OF13, 1, int.from_bytes(request[4:8]), struct.pack("!HH", kind, code) + request[:quoted])


def flow_request(xid, table=255):
    return message(
        OF13, 18, xid, struct.pack("!HH4xB3xII4xQQHH4x", 1, 0, table, 2**32 - 1, 2**32 - 1, 0, 0, 1, 4)
    )


def flow_reply(xid, *rules, more=False):
    """The rules' matches and instructions are those of their FlowMods."""
    entries = b""
    for mod in map(change, rules):
        entries += struct.pack("!HBx8x2s38x", len(mod), mod[24], mod[30:32])[:48] + mod[48:]
    return message(OF13, 19, xid, struct.pack("!HH4x", 1, more) + entries)


def flow_removed(rule, reason):
    mod = change(rule)
    match = mod[48 : 48 + (int.from_bytes(mod[50:52]) + 7) // 8 * 8]
    return message(OF13, 11, 0, struct.pack("!8x2sBB28x", mod[30:32], reason, mod[24]) + match)


def write(path, packets, link="ethernet", writer=dpkt.pcap.Writer, snap=1 << 18):
    with path.open("wb") as file:
        capture = writer(file, snaplen=snap, linktype=LINK_HEADERS[link][0])
        for packet in packets:
            capture.writepkt(packet.frame(link)[:snap], packet.time)
    return path


def changes_in(path, *kinds):
    """The text of the changes that a capture has of these kinds: by default, those that were sent."""
    history = read_capture(path, Config())
    steps = (step for step in history.steps if step.kind in (kinds or (Kind.SENT,)))
    return [str(one) for step in steps for one in records.unpack(step.records, str)]


@contextmanager
def sniffing(path, *ports):
    """Saves the TCP packets on loopback that are to or from these ports. The kernel hands over no others."""
    try:
        sniffer = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)
    except PermissionError:
        unavailable("capturing packets needs root")
    tests = [(offset, port) for offset in (34, 36) for port in ports]  # after an IPv4 header with no options
    program = []
    for index, (offset, port) in enumerate(tests):
        program += [
            (0x28, 0, 0, offset),
            (0x15, 2 * (len(tests) - index) - 1, 0, port),
        ]  # load; jump if equal
    program += [(0x06, 0, 0, 0), (0x06, 0, 0, 1 << 18)]  # refuse; accept
    code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *line) for line in program))
    with sniffer, path.open("wb") as file:
        sniffer.setsockopt(socket.SOL_SOCKET, 26, struct.pack("HP", len(program), ctypes.addressof(code)))
        sniffer.setsockopt(socket.SOL_SOCKET, 33, 1 << 25)  # SO_RCVBUFFORCE, after SO_ATTACH_FILTER
        sniffer.setsockopt(socket.SOL_SOCKET, 29, 1)  # SO_TIMESTAMP
        sniffer.bind(("lo", 0x0800))
        yield
        capture = dpkt.pcap.Writer(file, snaplen=1 << 18)
        with suppress(BlockingIOError):
            while True:
                frame, [(_, _, time)], *_ = sniffer.recvmsg(1 << 18, 64, socket.MSG_DONTWAIT)
                seconds, micros = struct.unpack("ll", time)
                capture.writepkt(frame, seconds + micros / 1e6)
