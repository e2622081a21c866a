"""`veriproxy check`, on the examples and on real controllers' dumps."""

import shutil

import pytest

from tests.cli.running import TRACES, run, run_json, write_files
from veriproxy.model.packets import PacketSet


def packets(violation):
    """The set that a violation's JSON describes."""
    total = PacketSet.empty()
    for term in violation["packets"]:
        part = PacketSet(term["match"])
        for exception in term["except"]:
            part -= PacketSet(exception)
        total |= part
    return total


def test_the_ring_example_loops():
    status, report = run_json("check", TRACES / "ring")
    [loop] = report["violations"]
    assert (status, report["switches"], report["rules"]) == (1, 3, 8)
    assert (loop["invariant"], loop["certain"]) == ("loop", True)
    assert loop["packets"] == [{"match": "ip,nw_dst=10.0.3.0/24", "except": ["ip,nw_dst=10.0.3.8/29"]}]


def test_the_vlan_example_has_a_black_hole_told_in_port_names():
    status, report = run_json("check", TRACES / "vlans")
    assert (status, {violation["invariant"] for violation in report["violations"]}) == (1, {"blackhole"})
    assert "left:lobby" in [entry for violation in report["violations"] for entry in violation["entries"]]
    text = run("check", TRACES / "vlans").stdout
    assert "in lobby" in text and "output:trunk" in text and "5000" not in text + str(report)


def test_the_failover_example_holds_until_its_group_is_missing(tmp_path):
    result = run("check", TRACES / "failover")
    assert (result.exit_code, result.output) == (0, "3 switches, 3 rules: no violations\n")
    shutil.copytree(TRACES / "failover", tmp_path / "net", ignore=shutil.ignore_patterns("*.groups"))
    status, report = run_json("check", tmp_path / "net")
    assert (status, {violation["certain"] for violation in report["violations"]}) == (3, {False})


def test_a_baseline_hides_old_violations_and_not_new_ones(tmp_path):
    after = shutil.copytree(TRACES / "ring", tmp_path / "after")
    assert run("check", after, "--baseline", TRACES / "ring").exit_code == 0
    (after / "s3.flows").write_text((after / "s3.flows").read_text().replace("10.0.3.8/29", "10.0.3.8/30"))
    status, report = run_json("check", after, "--baseline", TRACES / "ring")
    assert (status, [packets(v) for v in report["violations"]]) == (1, [PacketSet("ip,nw_dst=10.0.3.12/30")])
    assert run("check", TRACES / "ring", "--baseline", after).exit_code == 0


def test_a_baseline_lines_up_ports_by_name_whatever_the_order_of_rules(tmp_path):
    after = shutil.copytree(TRACES / "vlans", tmp_path / "after")
    (after / "left.flows").write_text("\n".join((after / "left.flows").read_text().splitlines()[:0:-1]))
    assert run("check", after, "--baseline", TRACES / "vlans").exit_code == 0


def test_two_single_dumps_are_of_the_same_switch_whatever_their_names(tmp_path):
    write_files(tmp_path, dict.fromkeys(["old.flows", "new.flows"], "in_port=1 actions=group:1"))
    assert run("check", tmp_path / "new.flows").exit_code == 3
    assert run("check", tmp_path / "new.flows", "--baseline", tmp_path / "old.flows").exit_code == 0


def test_the_configured_table_miss_decides_whether_a_miss_loses_the_packet(tmp_path):
    files = {
        "a.flows": "in_port=1 actions=output:2",
        "b.flows": "",
        "veriproxy.yaml": "links: [[a:2, b:2]]\n",
    }
    assert run("check", write_files(tmp_path, files)).exit_code == 1
    files["veriproxy.yaml"] += "table_miss: {b: controller}"
    assert run("check", write_files(tmp_path, files)).exit_code == 0


@pytest.mark.parametrize(
    ("files", "status"),
    [
        ({"s.flows": "actions=resubmit(,0)"}, 1),
        ({"s.flows": "actions=group:1", "s.groups": "group_id=1,type=all,bucket=group:1"}, 1),
        ({"s.flows": "actions=group:1"}, 3),
    ],
)
def test_a_switch_whose_rules_name_no_port_is_still_checked(tmp_path, files, status):
    assert run("check", write_files(tmp_path, files)).exit_code == status


def test_switches_with_no_links_are_pointed_out(tmp_path):
    result = run("check", write_files(tmp_path, {"a.flows": "", "b.flows": ""}), "--json")
    assert result.exit_code == 0 and result.stderr.startswith("2 switches have no links (a, b)")


def test_bad_input_ends_with_status_2_and_its_place(tmp_path):
    result = run("check", write_files(tmp_path, {"a.flows": "\npriority=x\x07 actions=drop"}), "--json")
    assert (result.exit_code, result.stdout) == (2, "")
    assert result.stderr.startswith(f"{tmp_path}/a.flows:2: ") and "\x07" not in result.stderr


def test_every_public_dump_gets_a_verdict_with_all_its_rules(data):
    for dump in sorted((data / "flows").glob("*.flows")):
        status, report = run_json("check", dump)
        assert status in (0, 1, 3) and report["rules"] == dump.read_text().count(" actions="), dump.name
