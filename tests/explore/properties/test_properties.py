"""What each property reports and what it lets pass, and the API for the user's own."""

import pytest

from tests.explore.search.apps import HUB, LINE, ONE_SWITCH, REPAIRED, RING, SIMPLE, names, write_app
from veriproxy import InputError
from veriproxy.explore import at_end, explore, on_event, replay, when_quiet
from veriproxy.explore.properties.memory import spell
from veriproxy.explore.world import Expiry, Fail, Handled, Move, Ping, Received, Scenario, Send, Sent, Wait

ALL = ["loop", "blackhole", "forgotten_packets", "direct_paths", "strict_direct_paths"]


@pytest.mark.parametrize(
    ("body", "broken"),
    [
        ("rule(3 - msg.in_port); out(3 - msg.in_port)", []),
        (HUB, ["direct_paths", "strict_direct_paths"]),
        (
            "rule(2) if msg.in_port == 1 else None; out(3 - msg.in_port)",
            ["direct_paths", "strict_direct_paths"],
        ),
        ("pass", ["blackhole", "forgotten_packets"]),
        ("out(9)", ["blackhole"]),  # no such port
        ("out(msg.in_port)", ["blackhole"]),
        ("out()", []),  # on purpose
        ("rule(); out(ofp.OFPP_TABLE)", []),
    ],
)
def test_the_shipped_properties_tell_apps_apart(tmp_path, body, broken):
    result = explore(*write_app(tmp_path, body), pings=2, properties=ALL, until="end")
    assert (names(result), result.complete) == (broken, True)


def test_only_the_strict_form_lets_a_one_way_flow_go_to_the_controller(tmp_path):
    scenario = Scenario((Send("h1", "udp,nw_dst=10.0.0.2", 2),))
    assert names(explore(*write_app(tmp_path), scenario=scenario, properties=ALL)) == ["direct_paths"]


def test_a_packet_that_the_app_keeps_for_a_while_is_not_lost(tmp_path):
    body = "from os_ken.lib import hub\nhub.spawn_after(5, out, ofp.OFPP_FLOOD)"
    assert explore(*write_app(tmp_path, body), pings=1).exit_status == 0


def test_a_packet_for_no_host_is_no_black_hole(tmp_path):
    packets = ("udp,dl_dst=00:00:00:00:00:09,nw_dst=10.0.0.9", "dl_type=0x88cc,dl_dst=00:00:00:00:00:02")
    scenario = Scenario(tuple(Send("h1", packet) for packet in packets))
    assert explore(*write_app(tmp_path, "out(9)"), scenario=scenario).exit_status == 0


def test_a_packet_that_its_addressee_refuses_as_it_was_sent_is_no_black_hole(tmp_path):
    packets = ("udp,dl_dst=00:00:00:00:00:09,nw_dst=10.0.0.2", "udp,dl_vlan=7,nw_dst=10.0.0.2")
    scenario = Scenario(tuple(Send("h1", packet) for packet in packets))
    assert explore(*write_app(tmp_path), scenario=scenario).exit_status == 0
    assert names(explore(*write_app(tmp_path, "out(9)"), scenario=scenario)) == ["blackhole"]


def test_flooding_loops_on_a_ring_alone():
    assert [names(explore(SIMPLE, config, pings=1, properties=["loop"])) for config in (LINE, RING)] == [
        [],
        ["loop"],
    ]


def test_a_moved_host_must_be_reached_once_the_app_could_know():
    steps = (Ping("h1", "h2", 2), Wait(), Move("h2", "s1:3", announce=True), Wait(), Ping("h1", "h2"))
    scenario = Scenario(steps, expiry=Expiry.OFF)
    assert [names(explore(app, LINE, scenario=scenario)) for app in (SIMPLE, REPAIRED)] == [["blackhole"], []]


def test_a_host_that_moves_in_silence_is_excused_with_a_note():
    steps = (Ping("h1", "h2", 2, concurrent=False), Wait(), Move("h2", "s1:3"), Wait(), Ping("h1", "h2"))
    result = explore(SIMPLE, LINE, scenario=Scenario(steps, expiry=Expiry.OFF))
    assert names(result) == []
    assert any("h2" in note and "move" in note for note in result.notes)


def test_a_failed_link_excuses_the_packets_under_way_but_not_later_ones():
    before = (Ping("h1", "h2"), Wait(), Ping("h1", "h2"))
    racing = explore(SIMPLE, LINE, scenario=Scenario((*before, Fail("s1:2"))), properties=["blackhole"])
    (found,) = racing.violations
    story = [step.text for step in found.steps]
    failure = next(at for at, text in enumerate(story) if "fails" in text)
    assert any(f"sends {found.message.removesuffix(' was lost')}" in text for text in story[failure:])


def test_each_exception_is_a_finding_with_its_place(tmp_path):
    body = """
        out(ofp.OFPP_FLOOD)
        if msg.in_port == 1:
            {}["port"]
        1 / 0
    """
    result = explore(*write_app(tmp_path, body), pings=1, until="end")
    assert names(result) == ["exception"] * 2
    first, second = result.violations
    assert "KeyError" in first.message and "app.py:22" in first.message and len(first.steps) == 3
    assert "ZeroDivisionError" in second.traceback


def test_the_configurations_invariants_are_checked_in_quiet_states(tmp_path):
    policy = 'invariants:\n  - {name: apart, check: isolation, from: h1, to: h2, match: "udp"}\n'
    app, config = write_app(tmp_path, "rule(3 - msg.in_port); out(3 - msg.in_port)", ONE_SWITCH + policy)
    found, *_ = explore(app, config, pings=1).violations
    assert found.invariant == "apart" and "udp" in found.message  # though only a ping was sent
    assert names(explore(app, config, pings=1, properties=["apart"])) == ["apart"]
    assert explore(app, config, pings=1, properties=["loop"]).exit_status == 0


@pytest.mark.parametrize(("port", "status"), [(22, 0), (23, 1)])
def test_isolation_holds_for_packets_that_the_app_sends_on_itself(tmp_path, port, status):
    policy = 'invariants: [{name: no-ssh, check: isolation, from: h1, to: h2, match: "tcp,tp_dst=22"}]\n'
    body = f"""
        from os_ken.lib.packet import packet, tcp
        segment = packet.Packet(msg.data).get_protocol(tcp.tcp)
        out() if segment and segment.dst_port == {port} else out(ofp.OFPP_FLOOD)
    """
    app, config = write_app(
        tmp_path, body, ONE_SWITCH + policy + "explore: {steps: [{from: h1, discover: 1}]}"
    )
    result = explore(app, config, save=tmp_path)
    assert result.exit_status == status
    for found in result.violations:
        assert "tcp_dst=22" in found.message and replay(found.file, app, config).exit_status == 1


@pytest.mark.parametrize(("through", "status"), [("s1", 0), ("s2", 1)])
def test_a_waypoint_holds_for_them_too(tmp_path, through, status):
    config = ONE_SWITCH.replace("s1: 1", "s1: 1, s2: 2")
    config += f"invariants: [{{check: waypoint, from: h1, to: h2, through: {through}}}]"
    assert explore(*write_app(tmp_path, HUB, config), pings=1).exit_status == status


def test_discovery_pings_every_host(tmp_path):
    config = ONE_SWITCH + "  h3: s1:3\nexplore: {steps: [{from: h1, discover: 1}]}"
    assert names(explore(*write_app(tmp_path, "out(3 - msg.in_port)", config))) == ["blackhole"]


def test_a_refused_message_and_what_was_left_out_are_noted(tmp_path):
    result = explore(*write_app(tmp_path, f"{HUB}; {HUB}"), pings=1)
    assert any(note.startswith("s1 refused a packet-out") for note in result.notes)
    assert "not explored: discovered packets, host moves, link failures" in str(result)


def test_an_exception_of_any_class_is_a_finding(tmp_path):
    result = explore(*write_app(tmp_path, f"{HUB}; raise BaseException"), pings=1)
    assert names(result) == ["exception"]


def test_an_uncertain_invariant_proves_nothing(tmp_path):
    policy = "invariants:\n  - {check: reachability, from: h1, to: h2}\n"
    result = explore(*write_app(tmp_path, HUB, ONE_SWITCH + policy), pings=1)
    assert (result.exit_status, result.complete) == (3, False)
    assert result.doubts[0].startswith("reachability")


def test_a_run_that_never_ends_proves_nothing(tmp_path):
    app, config = write_app(tmp_path, "dp.send_msg(parser.OFPBarrierRequest(dp))")
    handler = "    @set_ev_cls(ofp_event.EventOFPBarrierReply, MAIN_DISPATCHER)\n    def again(self, ev):\n"
    handler += "        ev.msg.datapath.send_msg(parser.OFPBarrierRequest(ev.msg.datapath))\n"
    app.write_text(app.read_text() + handler)
    result = explore(app, config, pings=1, max_states=2000)
    assert result.exit_status == 3 and "never ends" in result.incomplete[0]  # and the buffer is never judged
    assert any("repeats" in note and "barrier-reply" in note for note in result.notes)


@on_event(Sent, Received, name="answered")
def count(event, run):
    key = type(event).__name__, event.packet.kind
    run.memory[key] = run.memory.get(key, 0) + 1


@at_end(name="answered")
def compare(run):
    if run.memory["Sent", "ping"] != run.memory.get(("Received", "pong")):
        yield "a ping has no answer"


def test_functions_with_one_name_share_a_memory_that_follows_each_run(tmp_path):
    assert explore(*write_app(tmp_path), pings=3, properties=[count, compare]).exit_status == 0
    app, config = write_app(tmp_path, "self.count += 1\nout(ofp.OFPP_FLOOD) if self.count < 6 else out()")
    assert names(explore(app, config, pings=3, properties=[count, compare])) == ["answered"]


def test_a_property_sees_the_apps_state_after_each_step(tmp_path):
    @on_event(Handled)
    def modest(event, run):
        assert run.app.count < 3, f"the count is {run.app.count}"

    app, config = write_app(tmp_path, f"self.count += 1; {HUB}")
    assert explore(app, config, pings=1, properties=[modest]).exit_status == 0
    assert explore(app, config, pings=2, properties=[modest]).violations[0].message == "the count is 3"


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (on_event(Sent)(lambda event, run: run.memory.update(a=[])), "can't hold a list"),
        (on_event(Sent)(lambda event, run: event.nothing), "raised AttributeError"),
        (on_event(Sent)(lambda event, run: False), "doesn't return True or False"),
        (on_event(Sent)(lambda run: None), "positional argument"),
        (when_quiet(lambda run: run.memory.update(a=1)), "only a function under @on_event"),
        (when_quiet(lambda run: run.rules("s11")), 'did you mean "s1"'),
    ],
)
def test_a_mistake_in_a_property_is_bad_input_with_its_line(function, cause):
    with pytest.raises(InputError, match=rf"test_properties.py:\d+: .*{cause}"):
        explore(SIMPLE, LINE, pings=1, properties=[function])


def test_a_property_with_state_of_its_own_is_caught_on_replay():
    seen = []

    @on_event(Sent)
    def once(event, run):
        seen.append(event)
        assert len(seen) > 1

    with pytest.raises(InputError, match=r"behaves differently on replay.*outside run.memory"):
        explore(SIMPLE, LINE, pings=1, properties=[once])


def test_equal_memories_are_spelt_alike():
    assert spell(frozenset({(1, "a"), (2.0, None)})) == spell(frozenset({(2, None), (True, "a")}))
    assert len({spell(value) for value in (1, "1", b"1", (1,), frozenset({1}), 1.5, None, "None")}) == 8
