"""Reports as a person reads them."""

from dataclasses import replace

from tests.report.examples import BLACK_HOLE, HOSTILE, LOOP, hop, outcome
from veriproxy.model.change import parse_change
from veriproxy.model.packets import PacketSet
from veriproxy.model.topology import Port
from veriproxy.report.json import finding_json
from veriproxy.report.text import format_finding, format_outcomes


def test_a_blocked_loop_shows_the_change_the_packets_and_the_cycle():
    assert format_finding(LOOP, blocked=True).splitlines() == [
        "BLOCKED  loop  on s3: add priority=10,ip,nw_dst=10.0.3.0/24 actions=output:2",
        "  packets  ip,nw_dst=10.0.3.0/24 except nw_dst=10.0.3.8/29",
        "  example  ip,nw_dst=10.0.3.1",
        "  1. s3  in 3  out 2   priority=10,ip,nw_dst=10.0.3.0/24   (this change)",
        "  2. s1  in 3  out 2   priority=10,ip,nw_dst=10.0.0.0/16",
        "  3. s2  in 3  out 2   priority=1,ip",
        "     back at 1",
    ]


def test_a_hop_lists_each_table_and_the_actions_that_do_more_than_output():
    assert format_finding(BLACK_HOLE).splitlines() == [
        "VIOLATION  blackhole",
        "  why      lost at core",
        "  packets  ip",
        "  from     s1:1, s1:4",
        "  example  ip",
        "  1. s1    in 1  out 12   priority=5 actions=goto_table:1",
        "                          table=1, priority=5,ip actions=dec_ttl,output:12",
        "  2. core  in 3  out -    (no rule)",
    ]


def test_an_uncertain_finding_says_so_even_when_it_blocks():
    doubt = replace(LOOP, certain=False, message="NORMAL may flood")
    assert format_finding(doubt).startswith("UNCERTAIN  loop")
    assert "  why      NORMAL may flood (uncertain)\n" in format_finding(doubt, blocked=True)


def test_long_lists_are_cut_in_text_and_whole_in_json():
    hosts = PacketSet.empty()
    for n in range(1, 41):
        hosts |= PacketSet(f"ip,nw_dst=10.{n}.{n * 5}.{n * 3}")
    many = replace(BLACK_HOLE, packets=hosts, entries=tuple(Port("s1", n) for n in range(1, 101)))
    assert "(and 34 more)" in format_finding(many)
    assert "s1:8 (and 92 more)" in format_finding(many)
    assert (len(finding_json(many)["packets"]), len(finding_json(many)["entries"])) == (40, 100)

    holed = replace(BLACK_HOLE, packets=PacketSet("ip") - hosts)
    assert "(and 36 more)" in format_finding(holed)
    assert len(finding_json(holed)["packets"][0]["except"]) == 40


def test_names_cannot_drive_the_terminal_or_forge_a_line():
    finding = replace(
        BLACK_HOLE,
        invariant=HOSTILE,
        message=HOSTILE,
        path=(hop(HOSTILE, 1, 2),),
        entries=(Port(HOSTILE, 1),),
    )
    lines = format_finding(finding).split("\n")
    assert len(lines) == 6
    assert all(line.isprintable() for line in lines)
    assert r"a\x1b[2J\nBLOCKED\r\x9b\u202e" in lines[0]


def test_names_in_other_scripts_stay_readable():
    assert format_finding(replace(BLACK_HOLE, invariant="петля 环")).startswith("VIOLATION  петля 环\n")


def test_each_copy_of_a_traced_packet_has_a_paragraph_with_named_ports():
    copies = [
        outcome("exit", 2, hop("s1", 1, 2, "priority=1,actions=output:2")),
        outcome("unknown", None, hop("s1", 1, None), certain=False, cause="group 4 is missing"),
    ]
    assert format_outcomes(copies, port_label=lambda switch, n: f"{switch}-eth{n}").splitlines() == [
        "EXIT  at s1:s1-eth2",
        "  header   ip,nw_dst=10.0.3.1",
        "  1. s1  in s1-eth1  out s1-eth2   priority=1",
        "",
        "UNKNOWN  at s1  (uncertain)",
        "  why      group 4 is missing",
        "  header   ip,nw_dst=10.0.3.1",
        "  1. s1  in s1-eth1  out -   (no rule)",
    ]


def test_endless_resubmits_take_few_lines():
    one, other = "priority=1,actions=resubmit(,1)", "priority=2,actions=resubmit(,0)"
    same = format_outcomes([outcome("drop", None, hop("s1", 1, None, *[other] * 65))])
    assert same.splitlines()[2:] == ["  1. s1  in 1  out -   priority=2 actions=resubmit(,0)   (65 times)"]

    by_turns = format_outcomes([outcome("drop", None, hop("s1", 1, None, *[one, other] * 50))])
    rules = [line.strip() for line in by_turns.splitlines()[2:]]
    assert rules[1:] == ["priority=2 actions=resubmit(,0)", "(the last 2 repeat, for 98 more lookups)"]

    ending = format_outcomes([outcome("drop", None, hop("s1", 1, None, *[one, other] * 50, "actions=drop"))])
    rules = [line.strip() for line in ending.splitlines()[2:]]
    assert (len(rules), *rules[-2:]) == (40, "(62 more)", "actions=drop")


def test_of_very_many_copies_the_shortest_way_to_each_ending_is_shown():
    step = hop("s1", 1, None, "actions=drop")
    copies = [
        *[outcome("drop", None, step, step)] * 60,
        outcome("drop", None, step),
        outcome("loop", None, step),
    ]
    first, second, rest = format_outcomes(copies).split("\n\n")
    assert (first[:4], "2. s1" in first, second[:4]) == ("DROP", False, "LOOP")
    assert rest == "(and 60 more copies, which --json lists: 60 drop)"


def test_a_rule_with_nothing_but_a_table_keeps_its_output():
    text = format_outcomes([outcome("exit", 2, hop("s1", 1, 2, "table=1,actions=output:2"))])
    assert text.endswith("table=1, actions=output:2")


def test_a_rule_that_a_loose_modify_has_changed_is_marked():
    finding = replace(LOOP, change=parse_change("s3 modify ip,actions=output:2"))
    marked = [line for line in format_finding(finding).splitlines() if line.endswith("(this change)")]
    assert marked == ["  1. s3  in 3  out 2   priority=10,ip,nw_dst=10.0.3.0/24   (this change)"]
