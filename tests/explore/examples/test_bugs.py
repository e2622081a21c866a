"""NICE's thirteen bugs are found, each by a run that shows its cause, and the repaired apps pass."""

from dataclasses import replace

import pytest

from bench.explore_bugs import BUGS, EXAMPLES, REPAIRED
from veriproxy.explore import assert_safe, explore
from veriproxy.explore.world import (
    Commanded,
    Dropped,
    Forwarded,
    Handled,
    Looped,
    Moved,
    PacketIn,
    Received,
    RuleAdded,
    RuleRemoved,
    Sent,
    TimerFired,
    read_scenario,
)

HIGH_LOAD = 10**9  # bytes in a period


class Story:
    """The events of a bug's finding."""

    def __init__(self, number, **options):
        bug = BUGS[number]
        result = explore(*bug.files, **options)
        [self.finding] = [one for one in result.violations if one.invariant == bug.invariant]
        self.events = [event for step in self.finding.steps for event in step.events]

    def all(self, kind, before=None, after=None):
        places = {id(event): at for at, event in enumerate(self.events)}
        chosen = self.events[places[id(after)] if after else 0 : places[id(before)] if before else None]
        return [event for event in chosen if isinstance(event, kind)]

    def forgotten(self):
        """The packet-in that the finding is about, its handling, and what the app sent in that step."""
        asked = [
            e for e in self.all(PacketIn) if f"{e.packet} is left in the buffer" in self.finding.message
        ][-1]
        handled = [
            e for e in self.all(Handled) if e.message.packet == asked.packet and e.switch == asked.switch
        ][-1]
        [step] = [step for step in self.finding.steps if any(event is handled for event in step.events)]
        return asked, handled, [event.message for event in step.events if isinstance(event, Commanded)]

    def loads(self, before):
        """Whether each statistics reply showed a high load."""
        replies = [e.message for e in self.all(Handled, before) if e.message.kind == "stats_reply"]
        sent = [0, *(reply.parsed().body[0].tx_bytes for reply in replies)]
        return [sent[i + 1] - sent[i] > HIGH_LOAD for i in range(len(replies))]


def test_bug_1_an_old_rule_sends_packets_to_where_the_host_was():
    story = Story("I")
    [move] = story.all(Moved)
    lost = story.all(Dropped)[-1]
    assert str(lost.packet) in story.finding.message
    assert (lost.packet.to, str(lost.place).split(":")[0]) == ("h2", move.source.switch)
    assert any("dl_dst=00:00:00:00:00:02" in str(added.rule) for added in story.all(RuleAdded))
    sent = story.all(Sent)[-1]
    assert any(heard.port == move.target.number for heard in story.all(PacketIn, before=sent, after=move))
    assert "s1" not in [asked.switch for asked in story.all(PacketIn, after=sent)]


def test_bug_2_the_third_segment_of_a_handshake_goes_to_the_controller():
    story = Story("II")
    late = story.all(PacketIn)[-1]
    assert (late.packet.sender, late.packet.kind) in [("h1", "ack"), ("h1", "data")]
    assert [got.packet.kind for got in story.all(Received)] == ["syn", "syn-ack"]
    rules = [str(added.rule) for added in story.all(RuleAdded)]
    assert rules and all("dl_dst=00:00:00:00:00:01" in rule for rule in rules)


def test_bug_3_a_flood_goes_round_the_ring():
    story = Story("III", until="first")
    [looped] = story.all(Looped)
    assert {hop.switch for hop in looped.packet.hops} == {"s1", "s2", "s3"}
    assert sum("actions=FLOOD" in str(sent.message) for sent in story.all(Commanded)) >= 4


def test_bug_4_an_answered_arp_request_stays_in_the_buffer():
    asked, _, answers = Story("IV").forgotten()
    assert asked.packet.kind == "arp request"
    assert [(answer.kind, answer.packet.get("arp_op")) for answer in answers] == [("packet_out", 2)]


def test_bug_5_a_segment_before_the_first_policy_is_ignored():
    story = Story("V")
    asked, _, answers = story.forgotten()
    assert (asked.packet.kind, asked.miss, answers) == ("syn", True, [])
    assert story.all(RuleAdded, before=asked) == []


def test_bug_6_a_segment_in_a_transition_gets_its_rule_and_is_left():
    story = Story("VI")
    asked, handled, answers = story.forgotten()
    assert len(story.all(TimerFired, before=handled)) == 2
    assert [answer.kind for answer in answers] == ["flow_mod"]
    assert f"tp_src={asked.packet.get('tp_src')}" in str(answers[0])


def test_bug_7_a_segment_falls_between_a_delete_and_an_add():
    story = Story("VII")
    asked, _, answers = story.forgotten()
    assert (asked.miss, answers) == (True, [])
    assert "nw_src=0.0.0.0/1" in str(story.all(RuleRemoved, before=asked)[-1].rule)
    assert story.all(RuleAdded, before=asked) == []
    assert "CONTROLLER" in str(story.all(RuleAdded, after=asked)[0].rule)


def test_bug_8_the_packet_in_of_a_transition_holds_no_bytes():
    asked, handled, answers = Story("VIII").forgotten()
    assert (asked.miss, bytes(handled.message.parsed().data), answers) == (False, b"", [])


def test_bug_9_a_duplicate_syn_moves_a_connection():
    story = Story("IX")
    syns = [sent.packet.id for sent in story.all(Sent) if sent.packet.kind == "syn"]
    delivered = {got.host: got.packet for got in story.all(Received) if got.packet.id in syns}
    assert (delivered["web1"].id, delivered["web2"].id) == tuple(syns)
    assert [asked.packet.id for asked in story.all(PacketIn) if asked.packet.id in syns] == syns[1:]


def test_bug_10_the_first_packet_is_left_at_the_ingress():
    asked, _, answers = Story("X").forgotten()
    assert (asked.switch, asked.port) == ("s1", 1)
    assert {answer.kind for answer in answers} == {"flow_mod"}


def test_bug_11_a_packet_overtakes_the_rule_of_the_next_switch():
    story = Story("XI")
    asked, _, answers = story.forgotten()
    assert (asked.switch != "s1", answers) == (True, [])
    assert story.all(Forwarded, before=asked)[-1].switch == "s1"
    assert asked.switch in [sent.switch for sent in story.all(Commanded, before=asked)]
    assert asked.switch in [added.switch for added in story.all(RuleAdded, after=asked)]


def test_bug_12_every_flow_takes_the_on_demand_path_under_high_load():
    story = Story("XII")
    detours = [
        sent for sent in story.all(Commanded) if sent.switch == "s3" and sent.message.kind == "flow_mod"
    ]
    assert [story.loads(before=sent)[-1] for sent in detours] == [True, True]
    assert "not split evenly" in story.finding.message


def test_bug_13_a_packet_on_the_on_demand_path_is_ignored_once_the_load_has_dropped():
    story = Story("XIII")
    asked, handled, answers = story.forgotten()
    assert (asked.switch, answers) == ("s3", [])
    assert story.loads(before=handled) == [True, False]


@pytest.mark.parametrize("case", REPAIRED, ids=lambda case: f"{case.folder}-{case.config}")
def test_a_repaired_app_passes_a_complete_search(case):
    assert assert_safe(*case.files).states > 20


def test_the_repaired_switch_follows_a_host_that_moves_with_packets_in_flight():
    app, config = REPAIRED[0].files
    scenario = read_scenario(config)
    talk, _, *rest = scenario.steps
    assert_safe(app, config, scenario=replace(scenario, steps=(talk, *rest)))


def test_bug_7_is_not_bug_5_again():
    assert_safe(BUGS["V"].files[0], BUGS["VII"].files[1])


def test_the_wildcard_balancer_has_no_bug_but_the_duplicate_syn():
    assert_safe(EXAMPLES / "load_balancer/wildcards.py", EXAMPLES / "load_balancer/connection.yaml")


def test_a_bug_of_one_tcp_port_is_found_only_by_the_concolic_search():
    files = EXAMPLES / "learning_switch/auditing.py", EXAMPLES / "learning_switch/line.yaml"
    [finding] = explore(*files, until="first").violations
    assert (finding.invariant, "IndexError" in finding.message) == ("exception", True)
    [sent] = [event for step in finding.steps for event in step.events if isinstance(event, Sent)]
    assert sent.packet.get("tp_dst") == 6003

    missed = explore(*files, concolic=False)
    assert (missed.violations, missed.transitions > 0) == ((), True)


def test_the_bugs_of_high_load_need_discovered_statistics():
    assert explore(*BUGS["XII"].files, concolic=False).violations == ()
