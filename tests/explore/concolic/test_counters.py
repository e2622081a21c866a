"""Statistics replies, judged by what os-ken reads in them."""

import struct

import pytest

from tests.explore.concolic.handlers import Handler

ANY_1_3 = struct.pack("!HH4x", 1, 4)  # an empty match


def reply(version, kind, *entries):
    body = struct.pack("!HH", kind, 0) + bytes(0 if version == 1 else 4) + b"".join(entries)
    return struct.pack("!BBHI", version, 17 if version == 1 else 19, 8 + len(body), 0) + body


PORTS = reply(4, 4, struct.pack("!I108x", 1), struct.pack("!I108x", 2))
REPLIES = {
    "1.0 flow": reply(1, 1, *[struct.pack("!H86x", 88)] * 2),
    "1.0 aggregate": reply(1, 2, bytes(24)),
    "1.0 table": reply(1, 3, bytes(64), bytes(64)),
    "1.0 port": reply(1, 4, bytes(104), bytes(104)),
    "1.0 queue": reply(1, 5, bytes(32), bytes(32)),
    "1.3 flow": reply(4, 1, *[struct.pack("!H46x", 56) + ANY_1_3] * 2),
    "1.3 aggregate": reply(4, 2, bytes(24)),
    "1.3 table": reply(4, 3, bytes(24), bytes(24)),
    "1.3 port": PORTS,
    "1.3 queue": reply(4, 5, bytes(40), bytes(40)),
    "1.3 group": reply(4, 6, *[struct.pack("!H38x", 40)] * 2),
    "1.3 meter": reply(4, 9, *[struct.pack("!IH34x", 1, 40)] * 2),
}


@pytest.mark.parametrize("name", REPLIES)
def test_every_counter_can_be_given_a_value_of_its_own(tmp_path, name):
    body = """
    last = msg.body[-1] if isinstance(msg.body, list) else msg.body
    names = [n for n in dir(last) if re.fullmatch("(rx|tx|duration)_.*|(?!ref|flow)[a-z_]+_count", n)]
    return len(names) > 1 and all(getattr(last, n) == 1000 + i for i, n in enumerate(names))
    """
    results, gaps = Handler(tmp_path, body, version=REPLIES[name][0]).statistics(REPLIES[name])
    assert (set(results), gaps) == ({True, False}, ())


@pytest.mark.parametrize(
    "condition",
    [
        "(a.tx_bytes - 500) * 8 / 10 > 0.8 * 1e9",
        "a.tx_bytes / 1000 > 0.7",
        "round(float(a.rx_bytes) / 1024, 2) >= 12.5",
        "int(a.rx_bytes * 0.1) == 77",
        "a.rx_packets and a.rx_dropped / a.rx_packets > 0.05",
        "sum(port.tx_packets for port in msg.body) == 2**64 + 5",
        "max(msg.body, key=lambda port: port.tx_bytes).port_no == 2",
        "sorted(msg.body, key=lambda port: -port.rx_errors)[0] is b",
    ],
)
def test_a_threshold_gets_a_reply_on_each_side(tmp_path, condition):
    results, gaps = Handler(tmp_path, f"a, b = msg.body\nreturn bool({condition})").statistics(PORTS)
    assert (set(results), gaps) == ({True, False}, ())


def test_a_rate_over_no_time_is_found(tmp_path):
    body = "return msg.body[0].tx_bytes / (msg.body[0].duration_sec - 10) > 1e6"
    results, _ = Handler(tmp_path, body).statistics(PORTS)
    assert set(results) == {True, False, "ZeroDivisionError"}


def test_a_monitor_that_only_logs_has_no_gaps(tmp_path):
    body = """
    logging.info("%s", json.dumps(msg.to_jsondict(), indent=3))
    for port in sorted(msg.body, key=lambda port: port.port_no):
        logging.info("%8x %8d" % (port.port_no, port.rx_bytes))
    """
    assert Handler(tmp_path, body).statistics(PORTS) == ([None, None], ())


def test_a_handler_that_only_stores_counters_gets_a_heavy_load_too(tmp_path):
    assert Handler(tmp_path, "return msg.body[1].tx_bytes").statistics(PORTS) == ([0, 10**12], ())
