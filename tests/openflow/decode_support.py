"""What the decoder's tests share: messages that ovs-ofctl encodes, and messages built by hand."""

import re
import socket
import struct
import subprocess
import tempfile
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor

from veriproxy._native import Decoder
from veriproxy.lab.ovs import find_program
from veriproxy.model.change import Change
from veriproxy.model.records import unpack

OF10, OF11, OF12, OF13, OF14, OF15 = range(1, 7)
ANY = 0xFFFFFFFF
NICIRA = 0x2320


def ofctl(*arguments: str, stdin: bytes = b"") -> str:
    """Runs a command of ovs-ofctl that needs no switch."""
    command = [find_program("ovs-ofctl"), "--no-names", *arguments]
    done = subprocess.run(command, input=stdin, capture_output=True, check=False)
    assert done.returncode == 0, done.stderr.decode()
    return done.stdout.decode()


def _dumped_messages(output: str) -> list[bytes]:
    messages: list[bytes] = []
    for offset, digits in re.findall(r"^([0-9a-f]{8})  ([0-9a-f -]+)", output, re.MULTILINE):
        if not int(offset, 16):
            messages.append(b"")
        messages[-1] += bytes.fromhex(digits.replace("-", " "))
    return messages


def encode_flows(protocol: str, lines: Iterable[str]) -> list[bytes]:
    """The FlowMods that ovs-ofctl makes of an add-flows file, in a protocol such as "NXM+table_id"."""
    text = "\n".join(lines).encode()
    return _dumped_messages(ofctl(*_protocol(protocol), "-mmmmm", "parse-flows", "/dev/stdin", stdin=text))


def encode_group(version: str, line: str) -> bytes:
    (message,) = _dumped_messages(ofctl("-O", version, "-mmmmm", "parse-group", line))
    return message


def sent_by_ofctl(protocol: str, command: str, line: str) -> list[Change]:
    """The changes in all that a command such as add-flows sends to a switch that agrees to everything."""

    def serve() -> bytes:
        decoder, records = Decoder(0), b""
        with listener.accept()[0] as peer, peer.makefile("rb") as reader:
            while header := reader.read(8):
                records += decoder.decode(header + reader.read(int.from_bytes(header[2:4]) - 8)) or b""
                if header[1] == 0:
                    peer.sendall(frame(header[0], 0))
                elif header[1] == barrier_type(header[0]):
                    peer.sendall(bytes([header[0], header[1] + 1]) + header[2:])
        return records

    with tempfile.TemporaryDirectory() as folder, socket.socket(socket.AF_UNIX) as listener:
        listener.bind(f"{folder}/switch")
        listener.listen()
        listener.settimeout(30)
        with ThreadPoolExecutor() as pool:
            records = pool.submit(serve)
            ofctl(*_protocol(protocol), command, f"unix:{folder}/switch", "-", stdin=line.encode())
            return list(unpack(records.result(), lambda _: "s1"))


def barrier_type(version: int) -> int:
    return 18 if version == OF10 else 20


def _protocol(name: str) -> list[str]:
    version = re.search(r"OpenFlow1\d", name)
    return ["-O", version[0] if version else "OpenFlow10", "-F", name]


def printed(messages: Iterable[bytes]) -> list[str]:
    """How Open vSwitch reads each message."""
    output = ofctl("ofp-parse", "-", stdin=b"".join(messages))
    return [each.strip() for each in re.split(r"^(?=OFP|NX|\*\*\*)", output, flags=re.MULTILINE)[1:]]


def decode(message: bytes, *, table_in_command: bool = False) -> list[Change]:
    decoder = Decoder(0)
    if table_in_command:
        decoder.decode(TABLE_IN_COMMAND)
    records = decoder.decode(message)
    assert records is not None
    return list(unpack(records, lambda _: "s1"))


def frame(version: int, kind: int, body: bytes = b"") -> bytes:
    return struct.pack("!BBHI", version, kind, 8 + len(body), 7) + body


def nicira_message(subtype: int, body: bytes, version: int = OF10) -> bytes:
    return frame(version, 4, struct.pack("!II", NICIRA, subtype) + body)


TABLE_IN_COMMAND = nicira_message(15, b"\1" + bytes(7))


def pad(data: bytes) -> bytes:
    return data + bytes(-len(data) % 8)


def item(kind: int, body: bytes = b"") -> bytes:
    """An action or an instruction."""
    padded = pad(bytes(4) + body)[4:]
    return struct.pack("!HH", kind, 4 + len(padded)) + padded


def nicira_action(subtype: int, body: bytes = b"") -> bytes:
    return item(0xFFFF, struct.pack("!IH", NICIRA, subtype) + body)


def output(port: int) -> bytes:
    return item(0, struct.pack("!IH", port, 0))


def apply(*actions: bytes) -> bytes:
    return item(4, bytes(4) + b"".join(actions))


def oxm(field: int, value: bytes, mask: bytes = b"", kind: int = 0x8000) -> bytes:
    return struct.pack("!HBB", kind, field << 1 | bool(mask), len(value + mask)) + value + mask


def match(*entries: bytes) -> bytes:
    joined = b"".join(entries)
    return pad(struct.pack("!HH", 1, 4 + len(joined)) + joined)


def flow_mod(
    entries: Iterable[bytes] = (),
    instructions: bytes = b"",
    *,
    version: int = OF13,
    command: int = 0,
    table: int = 0,
    cookie: tuple[int, int] = (0, 0),
    filters: tuple[int, int] = (ANY, ANY),
    flags: int = 0,
) -> bytes:
    """A FlowMod of OpenFlow 1.1 or later, at the default priority."""
    fixed = struct.pack("!QQBBHHHIIIH2x", *cookie, table, command, 0, 0, 32768, ANY, *filters, flags)
    return frame(version, 14, fixed + match(*entries) + instructions)
