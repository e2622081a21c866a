"""`p4 check --pcap`, on real captures and on those of the test target."""

import gzip
import shutil
from ipaddress import IPv4Address
from random import Random

import dpkt
import pytest

from bench.p4_networks import PAPERS, SINK, Shape, entry, fat_tree, grid, subnet
from tests.cli.running import run, run_json
from tests.p4.paths import bed
from tests.p4.paths.bed import alter, packet, route, save, trace
from tests.p4.target import Network
from veriproxy.p4.paths.capture import Comparison, find_place
from veriproxy.p4.paths.reading import Reader
from veriproxy.p4.tutorial import read_network
from veriproxy.report.faults import format_fault

H1, H2, H3 = "10.0.1.1", "10.0.2.2", "10.0.3.3"


@pytest.fixture
def stock(data, tmp_path):
    return bed.stock(data, tmp_path / "net")


def check(folder, pcap="s2-eth2_out.pcap", at="s2:2"):
    return run_json("p4", "check", folder, "--pcap", folder / "pcaps" / pcap, "--at", at)


def compared(folder, at, frames):
    network = read_network(folder)
    comparison = Comparison(Reader(network), find_place(network.topology, at))
    for frame in frames:
        comparison.add(frame)
    return comparison


def named(comparison):
    return [(group.fault.kind, *group.fault.switches) for group in comparison.faults]


def arrivals(target, *packets, host="h1"):
    return [arrival.frame for one in packets for arrival in target.send(host, one)]


def flow_packet(flow):
    address, length, vlan = subnet(flow)
    return packet(H1, str(IPv4Address(address + (200 if length == 24 else 1))), vlan)


@pytest.mark.parametrize(
    ("pcap", "at", "path", "foreign"),
    [
        ("s2-eth2_out.pcap", "s2:2", ["s1", "s2"], 0),
        ("s2-eth2_out.pcap", "h2", ["s1", "s2"], 0),
        ("s1-eth3_out.pcap", "s1:3", ["s1"], 0),
        ("s2-eth3_in.pcap", "s2:3", ["s1"], 40),
    ],
)
def test_real_captures_agree_with_the_model(stock, pcap, at, path, foreign):
    status, report = check(stock, pcap, at)
    assert (status, report["packets"], report["faults"], report["violations"]) == (0, 1 + foreign, [], [])
    assert (report["compared"], report["skipped"]["foreign"]) == (1, foreign)
    assert [one["switches"] for one in report["paths"]] == [path]


@pytest.mark.parametrize(
    ("switch", "altered", "kind"),
    [
        ("s1", route("10.0.2.0", 24, 4), "suboptimal_routing"),
        ("s1", route("10.0.2.0", 24, 1), "suboptimal_routing"),
        ("s1", route("10.0.2.0", 24, 9), "suboptimal_routing"),
        ("s1", route("10.0.2.0", 24), "total_unexpected_forwarding"),
        ("s1", route("10.0.2.0", 24, 3), "wrong_rewrite"),
        ("s1", trace(7), "wrong_rule"),
        ("s1", trace(None), "wrong_rule"),
        ("s2", route(H2, 32, 1), "suboptimal_routing"),
        ("s2", route(H2, 32, 4), "suboptimal_routing"),
        ("s2", route(H2, 32, 3), "suboptimal_routing"),
        ("s2", route(H2, 32), "total_unexpected_forwarding"),
        ("s2", route(H2, 32, 2), "wrong_rewrite"),
        ("s2", trace(7), "wrong_rule"),
        ("s2", trace(3), "wrong_rule"),
    ],
)
def test_with_one_entry_altered_the_fault_names_that_switch(stock, switch, altered, kind):
    alter(stock, switch, altered)
    status, report = check(stock)
    (fault,) = report["faults"]
    assert (status, fault["switches"], fault["kind"]) == (1, [switch], kind)
    assert fault["example"] == "udp,nw_src=10.0.1.1,nw_dst=10.0.2.2,tp_src=1234,tp_dst=4321"


def test_the_invariants_are_checked_too(stock):
    (stock / "veriproxy.yaml").unlink()
    status, report = check(stock)
    assert (status, report["faults"], {one["invariant"] for one in report["violations"]}) == (
        1,
        [],
        {"blackhole"},
    )


def test_a_report_has_both_paths(stock):
    alter(stock, "s1", route("10.0.2.0", 24, 4))
    result = run("p4", "check", stock, "--pcap", stock / "pcaps" / "s2-eth2_out.pcap", "--at", "s2:2")
    assert "s1 should send it out of port 4, but sent it out of port 3 to s2" in result.stdout
    assert "1 of 1 packet compared: 1 fault" in result.stdout
    (fault,) = check(stock)[1]["faults"]
    expected, observed = ([(*hop.values(),)[:3] for hop in fault[side]] for side in ("expected", "observed"))
    assert expected == [("s1", 2, 4), ("s3", 2, 3), ("s2", 4, 2)]
    assert observed == [("s1", 2, 3), ("s2", 3, 2)]


def test_records_of_16_bytes_are_compared_and_repeats_are_one_fault(stock, data):
    shutil.copytree(data / "p4" / "mri-16byte", stock, dirs_exist_ok=True, copy_function=shutil.copyfile)
    status, report = check(stock, "s2-eth2_in.pcap")
    (path,) = report["paths"]
    assert (status, path["count"], [one["hop_lat"] for one in path["records"]]) == (0, 19, [0x233, 0xAAD])
    alter(stock, "s1", route("10.0.2.0", 24, 4))
    assert [(one["switches"], one["count"]) for one in check(stock, "s2-eth2_in.pcap")[1]["faults"]] == [
        (["s1"], 19)
    ]


@pytest.mark.parametrize(
    ("pcap", "at", "skipped"),
    [
        ("s1-eth2_in.pcap", "s1:2", {"foreign": 22, "no_records": 1}),
        ("s2-eth2_out.pcap", "s3:1", {"elsewhere": 1}),
    ],
)
def test_a_capture_with_nothing_to_compare_is_no_pass(stock, pcap, at, skipped):
    status, report = check(stock, pcap, at)
    assert (status, {key: count for key, count in report["skipped"].items() if count}) == (3, skipped)
    assert (
        "nothing was checked"
        in run("p4", "check", stock, "--pcap", stock / "pcaps" / pcap, "--at", at).stdout
    )


def test_odd_packets_are_counted_and_the_others_compared(stock):
    good, stranger = arrivals(Network.load(stock), packet(H1, H2), packet("192.0.2.1", H2))
    other_option = good[:34] + b"\x07" + good[35:]
    path = save(
        stock / "pcaps" / "odd", [good, good[:50], b"", stranger, other_option, bytes(60), good, good]
    )
    path.write_bytes(gzip.compress(path.read_bytes()[:-5]))
    status, report = check(stock, "odd")
    assert (status, report["packets"], report["compared"]) == (0, 8, 2)
    assert [report["skipped"][key] for key in ("cut_off", "unknown_source", "foreign")] == [3, 1, 2]


def test_pcapng_is_read_and_damage_is_no_pass(stock):
    (good,) = arrivals(Network.load(stock), packet(H1, H2))
    with (path := stock / "pcaps" / "new").open("wb") as file:
        dpkt.pcapng.Writer(file).writepkts([(0, good), (0, good)])
    assert check(stock, "new")[0] == 0
    path.write_bytes(path.read_bytes()[:-1] + b"\x55")
    result = run("p4", "check", stock, "--pcap", path, "--at", "s2:2")
    assert (result.exit_code, "can't be read past packet 1" in result.stderr) == (3, True)


def test_a_capture_on_every_interface_is_explained(stock):
    result = run("p4", "check", stock, "--pcap", save(stock / "any", [bytes(80)], 113), "--at", "s2:2")
    assert (result.exit_code, "not Ethernet" in result.stderr) == (3, True)


@pytest.mark.parametrize(
    ("pcap", "at", "message"),
    [
        ("topology.json", "s2:2", "topology.json: it is not a pcap or pcapng capture"),
        ("nothing.pcap", "s2:2", "nothing.pcap: can't read it"),
        ("pcaps", "s2:2", "pcaps: can't read it"),
        ("pcaps/s2-eth2_out.pcap", "s22:2", '--at: no switch is named "s22" (did you mean "s2"?)'),
        ("pcaps/s2-eth2_out.pcap", "s2:9", "--at: s2 has no port 9"),
        ("pcaps/s2-eth2_out.pcap", "s2:eth2", '"eth2" is not the number of a port'),
        ("pcaps/s2-eth2_out.pcap", "s2", "write SWITCH:PORT"),
    ],
)
def test_bad_input_is_named(stock, pcap, at, message):
    result = run("p4", "check", stock, "--pcap", stock / pcap, "--at", at)
    assert (result.exit_code, result.stdout) == (2, "")
    assert message in result.stderr


def test_a_program_that_records_nothing_is_refused(data, stock):
    result = run(
        "p4", "check", data / "p4" / "basic", "--pcap", stock / "pcaps" / "s2-eth2_out.pcap", "--at", "s2:2"
    )
    assert (result.exit_code, "IP option 31" in result.stderr) == (2, True)


@pytest.mark.parametrize(
    ("switch", "altered", "fault"),
    [
        ("s1", route(H2, 32, 4), ("suboptimal_routing", "s1")),
        ("s1", trace(None), ("suboptimal_routing", "s1")),
        ("s2", trace(None), ("wrong_rule", "s2")),
        ("s2", trace(1), ("wrong_rule", "s2")),
    ],
)
def test_a_switch_that_was_altered_behind_the_model_is_named(stock, switch, altered, fault):
    target = Network.load(stock)
    target.switches[switch].write(altered)
    assert named(compared(stock, "h2", arrivals(target, packet(H1, H2)))) == [fault]


def test_a_switch_that_adds_no_record_is_said_to_be_unchecked(stock):
    alter(stock, "s1", route(H2, 32, 4))
    alter(stock, "s3", trace(None))
    target = Network.load(stock)
    healthy = compared(stock, "h2", arrivals(target, packet(H1, H2)))
    assert (named(healthy), healthy.partial) == ([], 1)
    target.switches["s3"].write(route(H2, 32, 1))
    assert named(compared(stock, "h3", arrivals(target, packet(H1, H2)))) == [("suboptimal_routing", "s3")]


def test_a_field_that_is_rewritten_and_matched_gives_no_false_fault(stock):
    with bed.edited(stock / "build" / "mri.json") as program:
        bed.steps(program, "add_swtrace").append(bed.assign(["ipv4", "dstAddr"], "hexstr", "0x0a000202"))
    target = Network.load(stock)
    comparison = compared(stock, "h2", arrivals(target, packet(H1, H3)))  # by way of s3
    assert (named(comparison), comparison.skipped, comparison.rewrites.ambiguous) == (
        [],
        {"uncertain": 1},
        ["ipv4.dstAddr"],
    )


@pytest.mark.parametrize("shape", [grid(3), fat_tree()], ids=["grid", "fat-tree"])
def test_ports_and_rule_ids_locate_random_faults_from_every_later_link(tmp_path, shape):
    fabric = bed.paper(tmp_path, shape, 150)
    target, reader = Network.load(tmp_path), Reader(read_network(tmp_path))
    for seeded in fabric.faults(PAPERS, 24, Random(1)):
        switch = seeded.right.at.switch
        target.switches[switch].write(entry(seeded.wrong))
        (arrival,) = target.send("h1", flow_packet(seeded.right.flow))
        passed = False
        for hop in arrival.hops:
            passed |= (hop.switch, hop.in_port) == (switch, seeded.right.at.number)
            comparison = Comparison(
                reader, find_place(reader.network.topology, f"{hop.switch}:{hop.out_port}")
            )
            comparison.add(hop.frame)
            kind = "wrong_rule" if seeded.damage == "rule" else "suboptimal_routing"
            assert (comparison.compared, named(comparison)) == (1, [(kind, switch)] if passed else [])


@pytest.mark.parametrize("length", [9, 10, 12])
def test_a_path_too_long_for_the_option_is_compared_as_far_as_it_is_recorded(tmp_path, length):
    bed.paper(tmp_path, Shape(tuple((n, n + 1) for n in range(1, length)), (1,), length))
    comparison = compared(tmp_path, SINK, arrivals(Network.load(tmp_path), flow_packet(0)))
    assert (comparison.compared, named(comparison), comparison.partial) == (1, [], length > 9)


def test_a_constant_that_differs_between_programs_is_a_switchs_id(stock):
    for number in (1, 2, 3):
        shutil.copyfile(stock / "build" / "mri.json", own := stock / "build" / f"{number}.json")
        with bed.edited(own) as program:
            bed.steps(program, "add_swtrace")[3] = bed.assign(["swtraces[0]", "swid"], "hexstr", hex(number))
        with bed.edited(stock / f"s{number}-runtime.json") as runtime:
            runtime["bmv2_json"] = f"build/{number}.json"
    assert check(stock)[0] == 0
    alter(stock, "s1", route(H2, 32, 4))
    (fault,) = check(stock)[1]["faults"]
    assert (fault["switches"], [hop["switch"] for hop in fault["observed"]]) == (["s1"], ["s1", "s2"])


def test_no_change_to_the_records_passes(tmp_path):
    fabric, chance = bed.paper(tmp_path, grid(3)), Random(0)
    (frame,) = arrivals(Network.load(tmp_path), flow_packet(0))
    true = [frame[at : at + 4] for at in range(42, 62, 4)]
    comparison = Comparison(Reader(read_network(tmp_path)), fabric.sink)
    for _ in range(400):
        records = true.copy()
        for _ in range(chance.randint(1, 5)):
            at = chance.randrange(len(records) + 1)
            flipped = (int.from_bytes(chance.choice(true)) ^ 1 << chance.randrange(32)).to_bytes(4)
            records[at : at + chance.randrange(3)] = chance.choices([*true, flipped], k=chance.randrange(4))
        if records != true:
            comparison.add(frame[:40] + len(records).to_bytes(2) + b"".join(records[:9]) + frame[62:])
    assert (comparison.routes, comparison.skipped, comparison.compared > 350) == ({}, {}, True)
    assert all(format_fault(group.fault).startswith("FAULT") for group in comparison.faults)
