"""How replay follows the switches of a capture."""

import json
import struct

import pytest

from tests.cli.running import run, run_json
from tests.proxy.harness import OF13, OF14, Controller, message, start_proxy
from tests.replay.captures import (
    Channel,
    Wire,
    change,
    changes_in,
    error,
    flow_removed,
    flow_reply,
    flow_request,
    sniffing,
    write,
)
from tests.support import free_ports, is_listening, wait_for
from veriproxy.formats.history import Kind, format_time
from veriproxy.formats.snapshot import read_snapshot
from veriproxy.model.change import FlowMod, GroupMod, PortChange, parse_flow_mod
from veriproxy.model.topology import PortFlag
from veriproxy.openflow.encode import port_entry

RING = "switches: {s1: 1, s2: 2, s3: 3}\nlinks: [[s1:2, s2:3], [s2:2, s3:3], [s3:2, s1:3]]\n"
ONWARD = "add priority=10,ip,nw_dst=10.0.3.0/24 actions=output:2"
A, B, C = (f"add priority=5,ip,nw_dst=10.0.0.{n} actions=output:1" for n in (1, 2, 3))


@pytest.fixture
def wire():
    return Wire()


@pytest.fixture
def ending(wire, tmp_path):
    """Replays the packets so far, and gives the exit status and the rules at the end."""

    def replay(*flags):
        folder = tmp_path / f"saved{len(list(tmp_path.iterdir()))}"
        result = run("replay", write(tmp_path / "c", wire.packets), "--save", folder, *flags)
        rules = [str(one) for one in read_snapshot(folder).changes if isinstance(one, FlowMod)]
        return result.exit_code, sorted(rules)

    return replay


def test_a_loop_that_came_and_went_is_reported_with_its_times_and_nothing_is_blocked(wire, tmp_path):
    (tmp_path / "veriproxy.yaml").write_text(RING + "invariants: [{check: loop, action: block}]")
    switches = [wire.channel(number) for number in (1, 2, 3)]
    closing = [switch.send(change(ONWARD)) for switch in switches][-1]
    status, report = run_json("replay", write(tmp_path / "c", wire.packets))
    assert (status, report["blocked"], [one["certain"] for one in report["violations"]]) == (1, 0, [True])

    wire.time += 60
    switches[0].answer(
        message(OF13, 12, 0, b"\2" + bytes(7) + port_entry(2, PortFlag.PRESENT | PortFlag.LINK_DOWN))
    )
    result = run("replay", write(tmp_path / "c", wire.packets), "--events", tmp_path / "events")
    assert result.exit_code == 0
    assert f"{format_time(closing.time)}  ALARM  loop  on s3: {ONWARD}  (packets circle out" in result.stdout
    events = [json.loads(line) for line in (tmp_path / "events").read_text().splitlines()]
    [came] = [one for one in events if one.get("certain")]
    assert (came["switch"], came["action"], came["would"]) == ("s3", "alarm", "block")
    assert (events[-1]["event"], events[-1]["id"], events[-1]["time"][11:19]) == (
        "resolved",
        came["id"],
        "22:14:20",
    )


def test_a_black_hole_alarms_only_if_it_lasts_for_the_settle_time(wire, tmp_path):
    (tmp_path / "veriproxy.yaml").write_text(RING)
    s1, s2, _ = (wire.channel(number) for number in (1, 2, 3))
    for pause, alarms in ((0, 0), (30, 1)):
        s1.send(change(f"add ip,nw_dst=10.0.0.{pause} actions=output:2"))
        wire.time += pause
        s2.send(change(f"add ip,nw_dst=10.0.0.{pause} actions=output:1"))
        wire.time += 30
        result = run("replay", write(tmp_path / "c", wire.packets))
        assert (result.exit_code, result.stdout.count("ALARM  blackhole")) == (0, alarms)


def test_links_are_found_from_the_controllers_lldp_and_lost_when_it_stops_arriving(wire, tmp_path):
    def probe_all(cut=None):
        for number, switch in enumerate(switches):
            frame = bytes.fromhex("0180c200000e 020000000001 88cc") + bytes([number]) * 46
            switch.send(
                message(
                    OF13, 13, 0, struct.pack("!IIH6xHHIH6x", 2**32 - 1, 2**32 - 3, 16, 0, 16, 2, 0) + frame
                )
            )
            head = struct.pack("!IHBB8xHHII4x2x", 2**32 - 1, len(frame), 1, 0, 1, 12, 0x80000004, 3)
            if number != cut:
                switches[(number + 1) % 3].answer(message(OF13, 10, 0, head + frame))
        wire.time += 5

    switches = [wire.channel(number) for number in (1, 2, 3)]
    for switch in switches:
        switch.send(change("add priority=99,dl_type=0x88cc actions=CONTROLLER:65535"))
    probe_all()
    for switch in switches:
        switch.send(change(ONWARD))
    status, report = run_json("replay", write(tmp_path / "c", wire.packets), "--save", tmp_path / "saved")
    assert (status, report["capture"]["links_found"], report["violations"][0]["invariant"]) == (1, 3, "loop")
    assert run("check", tmp_path / "saved").exit_code == 1
    for _ in range(5):
        probe_all(cut=0)
    status, report = run_json("replay", write(tmp_path / "c", wire.packets))
    assert (status, report["capture"]["links_found"]) == (0, 2)


def test_a_switch_that_the_capture_doesnt_identify_is_named_by_the_user(wire, tmp_path):
    (tmp_path / "veriproxy.yaml").write_text(RING)
    switches = [wire.channel(number) for number in (1, 2, 3)]
    wire.packets.clear()
    for switch in switches:
        switch.send(change(ONWARD))
        switch.answer()
    path = write(tmp_path / "c", wire.packets)
    flags = ["--switch=s1=192.0.2.1", "--switch=s2=192.0.2.2:40002", "--switch=s3=192.0.2.3"]
    for given, found in (([], False), (flags, True)):
        status, report = run_json("replay", path, *given)
        assert (status, any("packets circle" in one["message"] for one in report["violations"])) == (3, found)
    for flag, cause in (("s1=192.0.2.9", "tcp:192.0.2.1:40001"), ("s1", "not NAME=IP"), ("s11=::1", '"s1"?')):
        result = run("replay", path, "--switch", flag)
        assert (result.exit_code, cause in result.stderr) == (2, True)


def test_rules_from_before_a_connection_are_unknown_until_they_are_deleted_or_listed(wire, ending):
    switch = Channel(wire, ("192.0.2.1", 1))
    switch.open(1)
    switch.send(change(A))
    assert ending() == (3, [A])
    switch.send(flow_request(5, table=0))
    switch.answer(flow_reply(5, B))
    assert ending() == (3, [B])
    switch.send(flow_request(6), change(C))
    switch.answer(flow_reply(6, A, more=True))
    assert ending() == (3, [B, C])
    switch.answer(flow_reply(6))
    assert ending() == (0, [A, C])
    assert ending("--stop-after", "1") == (0, [A])  # which includes the listing
    assert ending("--stop-after", "0") == (3, [])
    Channel(wire, ("192.0.2.1", 2)).open(1)  # as after a restart, with no end to the first connection
    assert ending() == (3, [A, C])


def test_a_listing_ends_the_doubt_that_a_gap_brings(wire, ending, tmp_path):
    switch = wire.channel()
    wire.packets.remove(switch.send(change(A)))
    switch.send(change(B))
    assert ending() == (3, [B])
    assert [run("check", folder).exit_code for folder in tmp_path.glob("saved*")] == [3]
    switch.send(flow_request(5))
    switch.answer(flow_reply(5, A, B))
    assert ending() == (0, [A, B])


def test_a_listing_that_another_controllers_change_may_have_crossed_is_left_out(wire, ending):
    one, other = wire.channel(), wire.channel(controller=("192.0.2.101", 6653))
    other.send(change(A))
    one.send(flow_request(5))
    one.answer(flow_reply(5))
    assert ending() == (0, [A])


def test_an_error_takes_back_the_change_that_it_quotes(wire, ending):
    switch = wire.channel()
    switch.send(change(A, 7), change(B, 7), change(C, 8))
    switch.answer(error(change(A, 7), quoted=None), error(change(C, 8)))
    assert ending() == (0, [B])
    switch.send(change(C, 10), message(OF13, 20, 11))
    switch.answer(message(OF13, 21, 11), error(change(C, 10)))  # too late, by the specification
    assert ending() == (0, [B])
    switch.send(change(A, 9), change(C, 9))
    switch.answer(error(change(A, 9), quoted=48))  # which C starts with too
    assert ending()[0] == 3


def test_a_change_that_cant_be_decoded_is_a_doubt_unless_the_switch_rejects_it(wire, ending):
    switch, broken = wire.channel(), change(A, 7)[:25] + b"\x63" + change(A, 7)[26:]
    switch.send(broken)
    assert ending() == (3, [])
    switch.answer(error(broken))
    assert ending() == (0, [])


def test_rules_go_when_the_switch_says_so_or_their_hard_timeouts_end(wire, ending):
    switch = wire.channel()
    idle, hard = A.replace("add", "add idle_timeout=5,"), B.replace("add", "add hard_timeout=20,")
    switch.send(change(idle), change(hard), change(C))
    switch.send(change(C.replace("add", "delete_strict").partition(" actions")[0]), change(C))
    switch.answer(flow_removed(C, reason=2))  # for the one before
    wire.time += 10
    switch.answer(flow_removed(idle, reason=0))
    switch.send(change(hard))
    wire.time += 15
    switch.answer()
    assert ending() == (0, [hard, C])
    wire.time += 10
    switch.answer(flow_removed(C, reason=2))  # for somebody else's delete
    assert ending() == (0, [])


def test_a_bundle_is_one_update_at_its_commit(wire, ending, tmp_path):
    def bundle(subtype, number, body):
        return message(OF13, 4, 30 + number, struct.pack("!III", 0x4F4E4600, subtype, number) + body)

    switch = wire.channel()
    for number, rules in enumerate(([A, B], [C], [C])):
        switch.send(*(bundle(2301, number, bytes(4) + change(rule, 30 + number)) for rule in rules))
    assert ending() == (0, [])
    commits = [bundle(2300, number, struct.pack("!HH", step, 1)) for number, step in enumerate((4, 6, 4))]
    switch.send(*commits)
    switch.answer(error(commits[2]))
    assert ending() == (0, [A, B])
    assert run_json("replay", tmp_path / "c")[1]["updates"] == 3
    switch.send(*(bundle(2301, 3, bytes(4) + change(rule, 33)) for rule in (C, A)))
    switch.send(commit := bundle(2300, 3, struct.pack("!HH", 4, 1)))
    switch.answer(error(commit))
    assert ending() == (0, [A, B])
    assert f": {C}  (and 1 other change with it)" in run("replay", tmp_path / "c").stdout


def test_a_slice_whose_controller_sent_nothing_is_not_passed_in_silence(wire, tmp_path):
    slice_ = '{check: slice, controller: "tcp:192.0.2.77:6653", within: arp}'
    (tmp_path / "veriproxy.yaml").write_text(f"switches: {{s1: 1}}\ninvariants: [{slice_}]\n")
    wire.channel(1).send(change(A))
    result = run("replay", write(tmp_path / "c", wire.packets))
    assert "slice: no change here is from tcp:192.0.2.77:6653, only from tcp:" in result.stderr


def test_a_capture_that_is_saved_as_text_replays_alike(wire, tmp_path):
    (tmp_path / "veriproxy.yaml").write_text(RING)
    for number in (1, 2, 3):
        wire.channel(number).send(change(ONWARD))
    path, text = write(tmp_path / "c", wire.packets), tmp_path / "text"
    status, report = run_json("replay", path, "--record", text)
    assert f"s3 {ONWARD}\n" in text.read_text()
    again, repeated = run_json("replay", text)
    assert (again, repeated["violations"], repeated["updates"]) == (status, report["violations"], 6)
    assert "exists already" in run("replay", path, "--record", text).stderr


def test_a_capture_of_both_sides_of_a_proxy_ends_with_what_open_vswitch_has(ovs, tmp_path):
    path, [port] = tmp_path / "c.pcap", free_ports(1)
    config = "switches: {s1: 1}\nlinks: [[s1:2, s1:3]]\ninvariants: [{check: loop, action: block}]\n"
    (tmp_path / "veriproxy.yaml").write_text(config)
    ovs.add_bridge("s1", ports=[1, 2, 3, 4])
    many = [f"priority=3,in_port=1,ip,nw_dst=10.1.{n // 256}.{n % 256},actions=output:4" for n in range(800)]
    with Controller(OF14) as controller, sniffing(path, port, controller.port):
        proxy = start_proxy(ovs.workspace, controller.port, config, port=port)
        ovs.set_controller("s1", proxy.port)
        s1 = controller.accept()
        assert s1.flows(*many, "delete ip,nw_dst=10.1.1.0/24") == []
        assert len(s1.flows("priority=9,in_port=3,actions=output:2")) == 1  # the proxy's refusal
        assert len(s1.flows("check_overlap,priority=3,ip,actions=drop")) == 1  # the switch's
        assert s1.groups("group_id=1,type=all,bucket=output:1") == []
        assert len(s1.flows("priority=4,arp,actions=group:1", "priority=4,ipv6,actions=group:2")) == 1
        ovs.vsctl("del-port", "s1-4")
        s1.expect(12)
        assert s1.flows("modify in_port=1,ip,nw_dst=10.1.2.0/24,actions=output:2") == []

    status, report = run_json("replay", path, "--save", tmp_path / "saved")
    assert (status, report["capture"]["doubts"], report["blocked"]) == (0, [], 3)
    assert "both sides" in report["capture"]["notes"][0]
    assert len(changes_in(path)) == len(many) + 4
    run("replay", path, "--record", tmp_path / "text")
    senders = {line for line in (tmp_path / "text").read_text().splitlines() if line.startswith(".from ")}
    assert senders == {f'.from "tcp:127.0.0.1:{controller.port}"'}
    assert "add priority=9,in_port=3 actions=output:2" in changes_in(path, Kind.REJECTED)
    saved = read_snapshot(tmp_path / "saved").changes
    dumped = ovs.ofctl("dump-flows", "s1", "--no-stats", "--no-names").splitlines()
    assert {(one.rule.selector, one.rule.actions) for one in saved if isinstance(one, FlowMod)} == {
        (rule.selector, rule.actions) for rule in (parse_flow_mod("s1", line).rule for line in dumped)
    }
    assert sum(isinstance(one, GroupMod) for one in saved) == 1
    assert {one.port.number for one in saved if isinstance(one, PortChange)} == {1, 2, 3, 0xFFFFFFFE}


@pytest.mark.parametrize("minor", [0, 1, 3, 5])
def test_ovs_ofctls_own_listings_and_bundles_are_followed(ovs, tmp_path, minor):
    path, [port] = tmp_path / "c.pcap", free_ports(1)
    ovs.add_bridge("s1", ports=[1, 2])
    ovs.vsctl("set-controller", "s1", f"ptcp:{port}:127.0.0.1")
    ovs.ofctl("add-flow", "s1", B.removeprefix("add"))
    wait_for(lambda: is_listening(port))
    with sniffing(path, port):
        target = ("-O", f"OpenFlow1{minor}", "--no-names")
        ovs.ofctl(*target, "show", f"tcp:127.0.0.1:{port}")
        bundle = ["--bundle"] * (minor >= 3)
        ovs.ofctl(*target, *bundle, "add-flows", f"tcp:127.0.0.1:{port}", "-", stdin=f"{A}\n{C}\n")
        ovs.ofctl(*target, "dump-flows", f"tcp:127.0.0.1:{port}")
    status, report = run_json("replay", path, "--save", tmp_path / "saved")
    rules = [one.rule for one in read_snapshot(tmp_path / "saved").changes if isinstance(one, FlowMod)]
    assert sorted(f"add {rule.selector} actions=output:1" for rule in rules) == [A, B, C]
    assert (status, report["updates"], report["capture"]["flow_mods"]) == (0, 1 if bundle else 2, 2)
