"""The test target does, byte for byte, what BMv2 did in the public captures."""

import dpkt
import pytest

from tests.p4.target import Network, Program, Switch


def frames(path):
    with path.open("rb") as file:
        return [frame for _, frame in dpkt.pcap.Reader(file)]


def test_the_mri_packet_leaves_each_switch_as_it_left_bmv2(data):
    folder = data / "p4" / "mri-stock"
    network = Network.load(folder)
    [arrival] = network.send("h1", frames(folder / "pcaps" / "s1-eth2_in.pcap")[-1])
    assert arrival.host == "h2"
    assert [hop[:3] for hop in arrival.hops] == [("s1", 2, 3), ("s2", 3, 2)]
    captured = [frames(folder / "pcaps" / name) for name in ("s1-eth3_out.pcap", "s2-eth2_out.pcap")]
    assert [[hop.frame] for hop in arrival.hops] == captured


@pytest.mark.parametrize(
    ("switch", "port", "received", "sent"),
    [("s1", 2, "s1-eth2_in", "s1-eth3_out"), ("s2", 3, "s2-eth3_in", "s2-eth2_out")],
)
def test_of_all_that_a_port_received_only_what_bmv2_sent_on_is_sent_on(data, switch, port, received, sent):
    folder = data / "p4" / "mri-stock"
    target = Network.load(folder).switches[switch]
    out = [
        each
        for frame in frames(folder / "pcaps" / f"{received}.pcap")
        for each in target.process(port, frame)
    ]
    # The rest is IPv6, which keeps egress_spec 0, and there is no such port.
    assert [frame for number, frame in out if number] == frames(folder / "pcaps" / f"{sent}.pcap")


def test_sixteen_byte_records_are_written_as_bmv2_wrote_them(data):
    folder = data / "p4" / "mri-16byte"
    switch = Switch("s", Program((folder / "build" / "mri.json").read_text()))
    captured = frames(folder / "pcaps" / "s2-eth2_in.pcap")
    assert len(captured) == 19
    for expected in captured:
        # What the tutorial's sender makes: an option with no records.
        frame = bytes.fromhex("ffffffffffff 080000000101 0800 4600002a 00010000 40110000")
        frame += expected[26:34] + bytes.fromhex("1f040000") + expected[70:]
        for swid, record, mac in ((1, expected[54:70], 0x080000000200), (2, expected[38:54], 0x080000000202)):
            table = switch.tables["MyIngress.ipv4_lpm"]
            table.default = table.entry({}, "MyIngress.ipv4_forward", (mac, 2))
            table = switch.tables["MyEgress.swtrace"]
            table.default = table.entry({}, "MyEgress.add_swtrace", (swid,))
            # Only the queue's depth and the delay come from the capture.
            switch.measured = {
                "deq_qdepth": int.from_bytes(record[4:8]),
                "egress_global_timestamp": int.from_bytes(record[10:]),
            }
            [(_, frame)] = switch.process(1, frame)
        assert frame == expected


def test_an_altered_entry_takes_effect_and_a_loop_is_cut_short(data):
    network = Network.load(data / "p4" / "basic")
    frame = bytes(dpkt.ethernet.Ethernet(data=dpkt.ip.IP(dst=bytes([10, 0, 3, 3]))))
    assert [each.host for each in network.send("h1", frame)] == ["h3"]
    entry = {"table": "MyIngress.ipv4_lpm", "match": {"hdr.ipv4.dstAddr": ["10.0.3.3", 32]}}
    call = {"action_name": "MyIngress.ipv4_forward", "action_params": {"dstAddr": 1, "port": 1}}
    network.switches["s3"].write(entry | call)
    assert [each.looping for each in network.send("h1", frame)] == [True]
    network.switches["s3"].delete(entry)
    assert network.send("h1", frame) == []
