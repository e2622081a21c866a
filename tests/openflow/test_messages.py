"""Ports and errors, and a reading's requests, in every version."""

import itertools
import json
import struct

import pytest

from tests.proxy.harness import OF10, OF11, OF12, OF13, OF15, Error, message, xid_of
from veriproxy.model.topology import PortFlag, ReservedPort
from veriproxy.openflow import messages
from veriproxy.openflow.frames import Version
from veriproxy.openflow.reading import Part, Reading


@pytest.mark.parametrize(
    ("version", "kind", "reason"),
    [
        (OF10, 14, (3, 2)),
        (OF10, 15, (3, 2)),
        (OF10, 4, (3, 2)),
        (OF11, 14, (5, 4)),
        (OF11, 15, (5, 4)),
        (OF12, 15, (6, 14)),
        (OF12, 17, (8, 2)),
        (OF13, 16, (7, 4)),
        (OF15, 14, (5, 4)),
    ],
)
def test_a_refusal_is_the_versions_eperm_with_the_requests_xid_and_bytes(version, kind, reason):
    request = message(version, kind, 77, bytes(range(90)))
    refusal = messages.refusal(request)
    assert refusal[:4] == struct.pack("!BBH", version, 1, len(refusal))
    assert Error.parse(refusal) == Error(77, *reason, request)


def test_a_refusal_of_the_longest_message_still_fits_a_frame():
    assert len(messages.refusal(message(OF13, 14, 1, bytes(65527)))) == 65535


def test_public_port_status_samples_read_as_their_json_says(data):
    samples = sorted((data / "openflow" / "messages").rglob("*port_status*.packet"))
    assert len(samples) >= 3
    for sample in samples:
        [described] = (data / "openflow" / "messages").rglob(f"{sample.name}.json")
        [port] = json.loads(described.read_text())["OFPPortStatus"]["desc"].values()
        state = messages.port_status(sample.read_bytes())
        assert state.number == port["port_no"]
        assert (PortFlag.LINK_DOWN in state.flags) == bool(port["state"] & 1)


def test_openflow_10_ports_get_their_later_numbers_and_keep_no_flood():
    port = struct.pack("!H22xII16x", 0xFFFE, 16, 0)
    assert messages.port_status(message(OF10, 12, 0, bytes(8) + port)) == messages.PortState(
        ReservedPort.LOCAL, PortFlag.PRESENT | PortFlag.NO_FLOOD
    )


@pytest.mark.parametrize("version", Version)
@pytest.mark.parametrize("size", [0, 8, 30])
def test_a_port_status_that_is_cut_short_is_a_bad_message(version, size):
    with pytest.raises(messages.BadMessage):
        messages.port_status(message(version, 12, 0, bytes(size)))


def requests_of(data):
    while data:
        length = int.from_bytes(data[2:4])
        yield data[:length]
        data = data[length:]


def test_an_openflow_10_switch_without_extensions_is_asked_in_the_standard_way():
    reading = Reading(Version.OF10, itertools.count(1))
    *_, flows = requests_of(reading.start())
    bad_vendor = message(OF10, 1, xid_of(flows), struct.pack("!HH", 1, 3) + flows)
    assert reading.owns(bad_vendor)
    again = reading.receive(bad_vendor)
    assert (again[1], again[8:10], len(again)) == (16, b"\0\1", 56)  # OFPST_FLOW
    reading.receive(reply := message(OF10, 17, xid_of(again), b"\0\1\0\0"))
    assert reading.replies[Part.FLOWS] == [reply]


def test_ports_that_overflow_the_features_reply_are_asked_for():
    reading = Reading(Version.OF10, itertools.count(1))
    _, features, *_ = requests_of(reading.start())
    request = reading.receive(message(OF10, 6, xid_of(features), bytes(24 + 48 * 1364)))
    assert (request[1], request[8:]) == (16, b"\0\x0d\0\0")
