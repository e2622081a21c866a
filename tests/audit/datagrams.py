"""Makes sFlow version 5 datagrams, in the forms that Open vSwitch doesn't send too."""

import struct
from ipaddress import ip_address

DROPPED = 1, 256


def _opaque(kind, data):
    return struct.pack("!II", kind, len(data)) + data + bytes(-len(data) % 4)


def flow(ingress, output, frame, *, expanded=False, cut=128, extra=()):
    """`output` is an ifIndex, or a format and a value. `extra` has the kinds of further records."""
    form, value = (0, output) if isinstance(output, int) else output
    header = struct.pack("!IIII", 1, len(frame) + 4, 4, len(frame[:cut])) + frame[:cut]
    records = [_opaque(kind, bytes(16)) for kind in extra] + [_opaque(1, header + bytes(-len(header) % 4))]
    if expanded:
        head = struct.pack("!11I", 1, 0, ingress, 1, 1, 0, 0, ingress, form, value, len(records))
    else:
        head = struct.pack("!8I", 1, ingress, 1, 1, 0, ingress, form << 30 | value, len(records))
    return _opaque(3 if expanded else 1, head + b"".join(records))


def counters(index, datapath_id=None, port=0, *, name="", expanded=False):
    records = [_opaque(1, index.to_bytes(4) + bytes(84))]
    if datapath_id is not None:
        records.append(_opaque(1004, struct.pack("!QI", datapath_id, port)))
    if name:
        records.append(_opaque(1005, _opaque(0, name.encode())[4:]))
    source = struct.pack("!II", 0, index) if expanded else index.to_bytes(4)
    return _opaque(4 if expanded else 2, bytes(4) + source + len(records).to_bytes(4) + b"".join(records))


def datagram(*samples, agent="192.0.2.1", sub_agent=0, uptime=100_000):
    address = ip_address(agent)
    head = struct.pack("!II", 5, 1 if address.version == 4 else 2) + address.packed
    return head + struct.pack("!IIII", sub_agent, 1, uptime, len(samples)) + b"".join(samples)
