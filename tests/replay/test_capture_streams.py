"""From a capture's bytes to its messages: files, link types, TCP, and what is missing."""

import bz2
import gzip
import random
import struct
from dataclasses import replace

import dpkt
import pytest

from tests.cli.running import run, run_json
from tests.proxy.harness import OF13, message
from tests.replay.captures import LINK_HEADERS, Channel, Wire, change, changes_in, write
from veriproxy.errors import InputError
from veriproxy.formats import tcp
from veriproxy.formats.config import Config
from veriproxy.replay.capture.reader import read_capture

RULES = [f"add priority={n},ip,nw_dst=10.0.{n}.0/24 actions=output:2" for n in range(1, 31)]


def session(per_packet=3, **options):
    wire = Wire()
    channel = wire.channel(**options)
    for first in range(0, len(RULES), per_packet):
        channel.send(*(change(rule, 9) for rule in RULES[first : first + per_packet]))
        channel.answer()
    channel.close()
    return wire.packets


def carrying(packets, rule):
    return next(index for index, packet in enumerate(packets) if change(rule, 9) in packet.data)


def pieces(packet, size):
    return [packet.part(at, at + size) for at in range(0, len(packet.data), size)] or [packet]


@pytest.mark.parametrize("link", LINK_HEADERS)
@pytest.mark.parametrize("writer", [dpkt.pcap.Writer, dpkt.pcapng.Writer])
def test_each_link_type_is_read_over_ipv4_and_ipv6_on_any_port(tmp_path, link, writer):
    old = session(controller=("192.0.2.100", 80))
    hosts = {"192.0.2.1": "2001:db8::1", "192.0.2.100": "2001:db8::100"}
    new = [
        replace(p, source=(hosts[p.source[0]], p.source[1]), target=(hosts[p.target[0]], p.target[1]))
        for p in old
    ]
    for packets in (old, new):
        assert changes_in(write(tmp_path / "c", packets, link, writer)) == ["delete", *RULES]


@pytest.mark.parametrize("compress", [bytes, gzip.compress, bz2.compress])
def test_a_whole_capture_of_a_sound_network_passes(tmp_path, compress):
    path = write(tmp_path / "c", session())
    path.write_bytes(compress(path.read_bytes()))
    status, report = run_json("replay", path)
    assert (status, report["updates"], report["capture"]["gaps"], report["capture"]["doubts"]) == (
        0,
        31,
        0,
        [],
    )


def test_a_big_endian_pcapng_has_a_link_type_and_a_unit_of_time_for_each_interface(tmp_path):
    def block(kind, body):
        body += bytes(-len(body) % 4)
        return struct.pack("!II", kind, len(body) + 12) + body + struct.pack("!I", len(body) + 12)

    blocks = [block(0x0A0D0D0A, struct.pack("!IHHq", 0x1A2B3C4D, 1, 0, -1))]
    blocks += [
        block(1, struct.pack("!HHI", 1, 0, 0)),
        block(1, struct.pack("!HHIHHB3xI", 276, 0, 0, 9, 1, 9, 0)),
    ]
    packets = session()
    for index, packet in enumerate(packets):
        frame, ticks = (
            packet.frame(("ethernet", "cooked 2")[index % 2]),
            int(packet.time * (1e6, 1e9)[index % 2]),
        )
        blocks.append(block(6, struct.pack("!IQII", index % 2, ticks, len(frame), len(frame)) + frame))
    (path := tmp_path / "c").write_bytes(b"".join(blocks))
    assert changes_in(path) == ["delete", *RULES]
    assert all(
        packets[0].time - 1 < step.time < packets[-1].time for step in read_capture(path, Config()).steps
    )


@pytest.mark.parametrize("seed", range(12))
def test_repeats_overlaps_reordering_and_a_wrap_of_the_numbers_change_nothing(tmp_path, seed):
    rng = random.Random(seed)
    syn, syn_ack, *rest = session(sequence=2**32 - rng.randrange(3000))
    keyed = []
    for index, packet in enumerate(rest):
        overlapping = [packet.part(at := rng.randrange(len(packet.data)), at + 90)] if packet.data else []
        for piece in pieces(packet, rng.randint(1, 200)) + overlapping:
            keyed += [(index + rng.uniform(0, 6) * (index > 6), piece)] * rng.choice((1, 1, 2))
    path = write(
        tmp_path / "c", [syn, syn_ack, *(piece for _, piece in sorted(keyed, key=lambda pair: pair[0]))]
    )
    assert changes_in(path) == ["delete", *RULES]
    assert read_capture(path, Config()).doubts == []


def test_a_new_connection_between_the_same_ports_is_a_stream_of_its_own(tmp_path):
    path = write(tmp_path / "c", session() + session(sequence=500))
    assert changes_in(path) == ["delete", *RULES] * 2
    assert run("replay", path).exit_code == 0


@pytest.mark.parametrize("waiting_limit", [tcp.WAITING_LIMIT, 1000])
@pytest.mark.parametrize(("start", "end"), [(0, 1000), (110, 120), (90, 200)])
def test_a_gap_is_reported_and_what_follows_it_is_read(tmp_path, monkeypatch, waiting_limit, start, end):
    monkeypatch.setattr(tcp, "WAITING_LIMIT", waiting_limit)
    packets = session()
    torn = packets[at := carrying(packets, RULES[3])]
    size = len(torn.data)
    packets[at : at + 1] = [torn.part(0, start), torn.part(min(end, size), size)]
    path = write(tmp_path / "c", packets)
    each = size // 3
    lost = [n for n in (3, 4, 5) if (n - 3) * each < end and start < (n - 2) * each]
    assert changes_in(path) == ["delete", *(rule for n, rule in enumerate(RULES) if n not in lost)]
    result = run("replay", path)
    assert result.exit_code == 3
    assert (
        "has a gap at packet" in result.stderr
        and f"{min(end, size) - start} bytes are missing" in result.stderr
    )


def test_a_loss_at_the_very_end_shows_in_the_acknowledgement(tmp_path):
    packets = session()[:-2]
    del packets[carrying(packets, RULES[-1])]
    status, report = run_json("replay", write(tmp_path / "c", packets))
    assert (status, report["capture"]["gaps"]) == (3, 1)


def test_a_snap_length_keeps_the_messages_that_fit(tmp_path):
    path = write(tmp_path / "c", session(), snap=54 + 220)
    assert changes_in(path) == ["delete", *(rule for n, rule in enumerate(RULES) if n % 3 < 2)]
    result = run("replay", path)
    assert (result.exit_code, "snap length" in result.stderr) == (3, True)
    result = run("replay", write(tmp_path / "c", session(), snap=54))
    assert (result.exit_code, "snap length" in result.stderr) == (2, True)


@pytest.mark.parametrize("offset", [0, 1, 37, 95])
def test_a_capture_that_starts_inside_a_stream_is_read_from_the_next_message_and_is_uncertain(
    tmp_path, offset
):
    packets = session(per_packet=10)
    first, *rest = packets[carrying(packets, RULES[0]) :]
    path = write(tmp_path / "c", [*pieces(first.part(offset, None), 500), *rest])
    assert changes_in(path) == RULES[-(-offset // len(change(RULES[0]))) :]
    result = run("replay", path)
    assert result.exit_code == 3
    assert "starts in the middle" in result.stderr and "--switch NAME=IP:PORT" in result.stderr


def test_bytes_that_are_no_message_are_a_gap(tmp_path):
    wire = Wire()
    channel = wire.channel()
    channel.send(change(RULES[0]), b"\4\x0e\0\2 not a message")
    channel.send(change(RULES[1]))
    path = write(tmp_path / "c", wire.packets)
    assert (changes_in(path), run("replay", path).exit_code) == (["delete", *RULES[:2]], 3)


def test_other_protocols_are_passed_over_and_tls_is_named(tmp_path):
    rng, wire = random.Random(1), Wire()
    other = Channel(wire, ("192.0.2.7", 50000), ("192.0.2.8", 22))
    for _ in range(40):
        other.send(rng.randbytes(1400))
    result = run("replay", write(tmp_path / "c", wire.packets))
    assert (result.exit_code, "none of its 40 packets has an OpenFlow message" in result.stderr) == (2, True)
    assert run("replay", write(tmp_path / "c", wire.packets + session())).exit_code == 0

    Channel(wire, ("192.0.2.9", 50000)).answer(b"\x16\x03\x01\x02\x00" + rng.randbytes(512))
    for packets, status in ((wire.packets, 2), (wire.packets + session(), 3)):
        result = run("replay", write(tmp_path / "c", packets))
        assert (result.exit_code, "is TLS, which can't be read" in result.stderr) == (status, True)


def test_a_capture_of_one_direction_is_uncertain(tmp_path):
    result = run("replay", write(tmp_path / "c", [p for p in session() if p.source[1] == 6653]))
    assert (result.exit_code, "only one direction" in result.stderr) == (3, True)


@pytest.mark.parametrize("writer", [dpkt.pcap.Writer, dpkt.pcapng.Writer])
def test_a_file_that_is_cut_off_or_damaged_gives_what_comes_before(tmp_path, writer):
    path, rng = tmp_path / "c", random.Random(3)
    whole = write(path, session(per_packet=10), writer=writer).read_bytes()
    path.write_bytes(whole[: whole.index(change(RULES[25], 9))])
    assert changes_in(path) == ["delete", *RULES[:20]]
    assert "is cut off after packet" in run("replay", path).stderr
    refused = 0
    for _ in range(80):
        damaged = bytearray(whole[: rng.randrange(12, 2 * len(whole))])
        for _ in range(rng.choice((0, 1, 8, 40))):
            damaged[rng.randrange(4, len(damaged))] = rng.choice((0, 255, rng.randrange(256)))
        path.write_bytes(damaged)
        try:
            read_capture(path, Config())
        except InputError:
            refused += 1
    assert 0 < refused < 40


def test_a_capture_with_nothing_to_read_says_why(tmp_path):
    wire = Wire()
    Channel(wire, ("192.0.2.1", 1)).send(message(OF13, 2))
    path = write(tmp_path / "c", wire.packets)
    foreign = path.read_bytes()[:20] + struct.pack("I", 105) + path.read_bytes()[24:]
    for content, cause in ((path.read_bytes()[:24], "has no packets"), (foreign, "the link type 105")):
        path.write_bytes(content)
        result = run("replay", path)
        assert (result.exit_code, cause in result.stderr) == (2, True)
