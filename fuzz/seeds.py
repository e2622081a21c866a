"""Messages for the decoder's target to start from."""

import os
import struct
from collections.abc import Iterator
from itertools import chain, product
from pathlib import Path

from tests.openflow import decode_spread as spread
from tests.openflow.decode_support import (
    NICIRA,
    OF10,
    OF13,
    OF15,
    TABLE_IN_COMMAND,
    apply,
    encode_flows,
    encode_group,
    flow_mod,
    frame,
    item,
    match,
    nicira_action,
    nicira_message,
    output,
    oxm,
    pad,
)

VERSIONS = range(OF10, OF15 + 1)


def own() -> Iterator[bytes]:
    return chain(_encoded(), _blanks(), _replies())


def _encoded() -> Iterator[bytes]:
    """Every field and action, as ovs-ofctl sends it in each protocol."""
    for protocol in spread.PROTOCOLS:
        opening = TABLE_IN_COMMAND if protocol.endswith("+table_id") else b""
        yield from (opening + message for message in encode_flows(protocol, spread.rules(protocol)))
    for version in ("OpenFlow10", "OpenFlow11", "OpenFlow13", "OpenFlow15"):
        yield from (encode_group(version, line) for line in spread.GROUPS)


def _blanks() -> Iterator[bytes]:
    """Each type of message, instruction, action and field, filled with zeros to each likely length."""
    for version, size in product(VERSIONS, (8, 16, 24, 32, 48, 80)):
        yield from (frame(version, kind, bytes(size)) for kind in (11, 14, 15, 16, 17))
        yield from (nicira_message(subtype, bytes(size), version) for subtype in (13, 14, 15, 31))
    for kind, size in product(range(52), (2, 10, 18, 26)):
        actions = item(kind, bytes(size)), nicira_action(kind, bytes(size - 2))
        yield from (flow_mod([], apply(action), version=OF15) for action in actions)
        yield frame(OF10, 14, bytes(64) + actions[0])
        yield flow_mod([], actions[0])
    for kind, field, size in product((0, 1, 0x8000), range(46), (1, 2, 4, 8)):
        yield nicira_message(13, struct.pack("!24xH6x", 4 + size) + pad(oxm(field, bytes(size), kind=kind)))
    for command in (1, 2, 3, 5, 0x8000):
        yield frame(OF15, 15, struct.pack("!H10xI", command, 0xFFFFFFFE))


def _replies() -> Iterator[bytes]:
    """A switch's lists of rules and of groups."""

    def listed(fixed_size: int, rest: bytes = b"") -> bytes:
        return 2 * ((fixed_size + len(rest)).to_bytes(2) + bytes(fixed_size - 2) + rest)

    yield frame(OF10, 17, struct.pack("!H2x", 1) + listed(88, item(0, bytes(4))))
    yield frame(OF10, 17, struct.pack("!H2xII4x", 0xFFFF, NICIRA, 0) + listed(48, item(0, bytes(4))))
    yield frame(OF10, 17, struct.pack("!H2xII4x", 0xFFFF, NICIRA, 8) + listed(16))
    yield frame(OF13, 19, struct.pack("!H6x", 1) + listed(48, match() + apply(output(1))))
    yield frame(OF15, 19, struct.pack("!H6x", 1) + listed(24, match() + item(0) + apply(output(1))))
    yield frame(OF13, 19, struct.pack("!H6x", 7) + listed(8, listed(16, output(1))))
    yield frame(OF15, 19, struct.pack("!H6x", 7) + listed(16))


def public() -> Iterator[bytes]:
    """The public samples, where this machine has them."""
    data = Path(os.environ.get("VERIPROXY_DATA") or Path(__file__).resolve().parents[2] / "shared" / "data")
    return (path.read_bytes() for path in sorted(data.glob("openflow/messages/*/*.packet")))
