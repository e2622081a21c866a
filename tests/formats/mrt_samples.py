"""Writes MRT records, for the forms that the public files lack."""

import struct
from ipaddress import ip_address, ip_network


def record(kind, subtype, body):
    return struct.pack("!IHHI", 1_400_000_000, kind, subtype, len(body)) + body


def attribute(code, value, flags=0x40):
    return struct.pack("!BBH" if flags & 0x10 else "!BBB", flags, code, len(value)) + value


def segments(path, size):
    """A path is a list of AS numbers, or of (kind, numbers) pairs."""
    pairs = path if not path or isinstance(path[0], tuple) else [(2, path)]
    return b"".join(
        bytes([kind, len(numbers)]) + b"".join(n.to_bytes(size) for n in numbers) for kind, numbers in pairs
    )


def attributes(path, size=4, as4_path=None):
    found = attribute(1, b"\0") + attribute(2, segments(path, size), 0x50) + attribute(3, b"\1\1\1\1")
    return found + (attribute(17, segments(as4_path, 4), 0xC0) if as4_path else b"")


def nlri(prefix, path_id=None):
    network = ip_network(prefix)
    packed = bytes([network.prefixlen]) + network.network_address.packed[: (network.prefixlen + 7) // 8]
    return packed if path_id is None else path_id.to_bytes(4) + packed


def session(peer, size):
    address = ip_address(peer).packed
    return (65001).to_bytes(size) * 2 + struct.pack("!HH", 0, 1 if len(address) == 4 else 2) + address * 2


def update(peer, prefix, path=None, *, path_id=None, size=4, as4_path=None, extended=False):
    """An announcement, or with no path a withdrawal."""
    route, gone, new = nlri(prefix, path_id), b"", b""
    found = b"" if path is None else attributes(path, size, as4_path)
    if ":" in prefix and path is None:
        found += attribute(15, b"\0\2\1" + route, 0x80)
    elif ":" in prefix:
        found += attribute(14, b"\0\2\1\x10" + ip_address("2001:db8::1").packed + b"\0" + route, 0x80)
    else:
        gone, new = (route, b"") if path is None else (b"", route)
    body = len(gone).to_bytes(2) + gone + len(found).to_bytes(2) + found + new
    body = session(peer, size) + b"\xff" * 16 + struct.pack("!HB", 19 + len(body), 2) + body
    subtype = {2: 1, 4: 4}[size] if path_id is None else {2: 8, 4: 9}[size]
    return record(17, subtype, (123456).to_bytes(4) + body) if extended else record(16, subtype, body)


def state_change(peer, old, new):
    return record(16, 5, session(peer, 4) + struct.pack("!HH", old, new))


def old_entry(peer, prefix, path, as4_path=None):
    network, found = ip_network(prefix), attributes(path, 2, as4_path)
    body = bytes(4) + network.network_address.packed + bytes([network.prefixlen, 1, 0, 0, 0, 0])
    body += ip_address(peer).packed + struct.pack("!HH", 65001, len(found)) + found
    return record(12, 1 if network.version == 4 else 2, body)
