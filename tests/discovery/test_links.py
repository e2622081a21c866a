"""Which frames show a link, and when one is lost."""

import pytest
from os_ken.ofproto import ofproto_v1_3 as ofp

from tests.discovery.fabric import FLOOD, RING, Fabric, both_ways, lldp, tagged, topology
from veriproxy.discovery import probes
from veriproxy.discovery.observer import GRACE, LinkOrigin
from veriproxy.discovery.probes import WINDOW
from veriproxy.openflow.attachment import ControllerRole
from veriproxy.verify.policy import Policy

CABLE = both_ways({"s1:2": "s2:3"})
FRAME = lldp("s1:2")
ONE_WAY = {("s1:2", "s2:3")}


@pytest.fixture
def net():
    return Fabric()


@pytest.fixture
def cabled(net):
    net.rounds(1, CABLE)
    assert net.found == set(CABLE.items())
    return net


def conflicts(net):
    return [text for kind, text in net.journal.warnings if kind == "link-conflict"]


def test_a_probe_that_arrives_elsewhere_puts_one_direction_in_the_model_and_the_log(net):
    net.probe("s1:2", "s2:3")
    net.probe("s1:2", "s2:3")
    assert (net.leads_to("s1:2"), net.leads_to("s2:3")) == ({"s2:3"}, set())
    assert net.journal.notes == ["found a link from s1:2 to s2:3"]


def test_a_shared_segment_and_a_cable_between_two_ports_of_one_switch_are_links_that_last(net):
    reach = {"s1:2": "s2:2 s3:2", "s2:2": "s1:2 s3:2", "s3:2": "s1:2 s2:2", "s1:1": "s1:3", "s1:3": "s1:1"}
    net.rounds(15, reach)
    assert net.found == {(source, target) for source in reach for target in reach[source].split()}
    assert not [note for note in net.journal.notes if "lost" in note]


BDDP = b"\xff" * 6 + FRAME[6:12] + b"\x89\x42\x20\x00\x06\x04\x00\x02\x00\x01" + FRAME[14:]
LONG = FRAME.rstrip(b"\0") + bytes(range(1, 250)) * 2


@pytest.mark.parametrize(
    ("sent", "received", "cut"),
    [
        (BDDP, BDDP, None),
        (FRAME, tagged(FRAME), None),
        (tagged(tagged(FRAME), 7), FRAME, None),
        (FRAME[:51], FRAME.ljust(64, b"\0"), None),
        (FRAME, FRAME.ljust(200, b"\0"), 128),
        (LONG, tagged(LONG), 128),
        (LONG, LONG, 300),
    ],
    ids=["bddp", "tag added", "tags removed", "padded", "padding cut", "cut", "cut late"],
)
def test_tags_padding_and_truncation_do_not_hide_a_probe(net, sent, received, cut):
    net.send("s1", [2], sent)
    net.probe("s1:3")
    net.arrive("s2:3", received, cut=cut)
    assert net.found == ONE_WAY


def test_a_frame_cut_before_it_differs_from_another_ports_shows_nothing(net):
    net.probe("s1:2")
    net.probe("s1:3")
    net.arrive("s2:3", FRAME, cut=30)
    assert net.found == set()


def test_frames_with_a_timestamp_past_the_cut_still_show_their_port(net):
    for stamp in (b"1", b"2"):
        net.send("s1", [2], LONG[:200] + stamp)
    net.arrive("s2:3", LONG[:200] + b"2", cut=128)
    assert net.found == ONE_WAY


def test_a_frame_of_another_type_shows_nothing(net):
    frame = FRAME[:12] + b"\x08\x00" + FRAME[14:]
    net.send("s1", [2], frame)
    net.arrive("s2:3", frame)
    assert net.found == set()


@pytest.mark.parametrize(
    "sends",
    [
        [("s1", [FLOOD])],
        [("s1", [ofp.OFPP_ALL])],
        [("s1", [ofp.OFPP_TABLE])],
        [("s1", [2, 3])],
        [("s1", [3]), ("s1", [2])],
        [("s3", [2]), ("s1", [2]), ("s1", [2])],
        [("s1", [2]), ("s3", [FLOOD])],
        [("s1", [])],
    ],
)
def test_a_frame_that_may_have_left_by_several_ports_shows_nothing(net, sends):
    for _ in range(3):
        for switch, numbers in sends:
            net.send(switch, numbers, FRAME)
        net.arrive("s2:3", FRAME)
        net.wait(5)
    assert net.found == set()


def test_a_host_that_repeats_a_probe_on_its_own_port_makes_no_link(net):
    net.rounds(3, {"s1:1": "s1:1"})
    assert net.found == set()


def test_a_probe_that_is_repeated_later_elsewhere_makes_no_link(net):
    net.probe("s1:1")
    net.wait(WINDOW + 0.1)
    net.arrive("s2:1", lldp("s1:1"))
    assert net.found == set()


def test_a_probe_that_a_host_repeats_and_its_switch_forwards_makes_no_link(net):
    net.apply("s1 add priority=1,in_port=1,actions=output:2")
    net.rounds(10, CABLE | {"s1:1": "s2:3"})
    assert net.found == set(CABLE.items())


@pytest.mark.parametrize(("actions", "reported"), [("output:1", ""), ("controller,output:1", "s2:3")])
def test_a_host_that_repeats_a_probe_which_was_forwarded_to_it_makes_no_link(net, actions, reported):
    net.apply(f"s2 add priority=1,in_port=3,actions={actions}")
    net.rounds(10, {"s1:2": f"s2:1 {reported}", "s2:3": "s1:2"})
    assert net.found - set(CABLE.items()) == set()
    assert ("s2:3", "s1:2") in net.found


@pytest.mark.parametrize(
    "options", [{}, {"in_port": 3}, {"buffer_id": 7}], ids=["as its own", "from a port", "buffered"]
)
@pytest.mark.parametrize("numbers", [[2], [FLOOD]])
def test_a_probe_that_the_controller_passes_on_makes_no_long_link(net, numbers, options):
    for _ in range(15):
        net.probe("s1:2")
        net.arrive("s2:3", FRAME, buffer_id=7)
        net.send("s2", numbers, FRAME, **options)
        net.arrive("s3:3", FRAME)
        net.wait(1)
    assert net.found == ONE_WAY


def test_a_frame_of_another_sender_that_the_controller_passes_on_makes_no_link(net):
    for _ in range(5):
        net.arrive("s1:1", FRAME)
        net.send("s1", [2], FRAME)
        net.arrive("s3:1", FRAME)  # on the sender's own segment
        net.wait(1)
    assert net.found == set()


LINE = both_ways({"s1:2": "s2:3", "s2:2": "s3:3"})
PASS_THROUGH = (
    "s2 add priority=1,in_port=3,actions=output:2",
    "s2 add priority=1,in_port=2,actions=output:3",
)


def test_a_switch_that_forwards_probes_by_rule_makes_no_long_link(net):
    net.apply(*PASS_THROUGH)
    net.rounds(10, LINE | {"s1:2": "s3:3", "s3:3": "s1:2"})
    assert net.found == {("s2:2", "s3:3"), ("s2:3", "s1:2")}


def test_switches_that_report_probes_and_flood_them_too_get_their_true_links(net):
    net.apply(*(f"s{number} add priority=1,actions=controller,flood" for number in (1, 2, 3)))
    net.rounds(10, LINE | {"s1:2": "s3:3 s2:3", "s3:3": "s1:2 s2:2"})
    assert net.found == set(LINE.items())


def test_a_forwarding_switch_that_is_never_probed_leaves_the_way_undecided(net):
    net.apply(*PASS_THROUGH)
    for _ in range(10):
        net.probe("s1:2", "s3:3")
        net.wait(1)
    assert net.found == set()


def test_a_link_through_a_switch_that_was_not_yet_known_is_withdrawn(net):
    net.probe("s1:2", "s3:3")
    assert net.found == {("s1:2", "s3:3")}
    net.apply(*PASS_THROUGH)
    net.rounds(10, {"s1:2": "s3:3", "s2:2": "s3:3"})
    assert net.found == {("s2:2", "s3:3")}


def test_a_slaves_probe_never_leaves_and_shows_nothing(net):
    net.attachments["s1", "first"].role = ControllerRole.SLAVE
    net.probe("s1:2", "s2:3")
    assert net.found == set()


def test_a_live_link_that_probes_no_longer_cross_is_lost_and_can_be_found_again(cabled):
    cabled.rounds(4, {})
    assert cabled.found
    cabled.rounds(8, {})
    assert (cabled.found, cabled.leads_to("s1:2")) == (set(), set())
    assert "lost the link from s1:2 to s2:3: probes no longer cross it" in cabled.journal.notes
    cabled.rounds(1, CABLE)
    assert cabled.leads_to("s1:2") == {"s2:3"}


def test_a_link_can_fail_in_one_direction(cabled):
    cabled.rounds(12, {"s1:2": "s2:3"})
    assert cabled.found == ONE_WAY


def test_probes_that_are_lost_now_and_then_lose_no_link(cabled):
    for _ in range(5):
        cabled.rounds(2, {}, period=5)
        cabled.rounds(1, CABLE, period=5)
    assert len(cabled.journal.notes) == 2


@pytest.mark.parametrize(
    "excuse",
    [
        ["s2 port 3 down"],
        ["s2 port 3 removed"],
        ["s1 delete", "s2 delete"],
        ["s1 port 2 no-packet-in", "s2 port 3 no-packet-in"],
    ],
)
def test_a_link_stays_while_its_probes_could_not_be_reported(cabled, excuse):
    cabled.apply(*excuse)
    cabled.rounds(15, {})
    assert cabled.found == set(CABLE.items())


def test_a_link_stays_when_the_controller_stops_sending(cabled):
    cabled.probe("s1:2")
    cabled.wait(600)
    assert cabled.found == set(CABLE.items())


def test_a_link_stays_while_a_switch_is_disconnected(cabled):
    cabled.disconnect("s2")
    cabled.rounds(15, {})
    assert cabled.found == set(CABLE.items())


def test_a_cable_that_moves_leaves_no_link_at_its_dead_old_port(cabled):
    cabled.apply("s2 port 3 down")
    moved = both_ways({"s1:2": "s3:3"})
    cabled.rounds(5, moved)
    assert cabled.found == set(moved.items())
    assert cabled.leads_to("s1:2") == {"s3:3"}


def test_the_link_that_closes_a_ring_of_rules_raises_the_alarm(net):
    net.apply(*(f"s{number} add ip,actions=output:2" for number in (1, 2, 3)))
    assert net.journal.raised == []
    net.rounds(1, both_ways(RING))
    assert [(one.invariant, len(one.path)) for one in net.journal.raised] == [("loop", 3)]


def test_a_violation_that_stood_only_because_a_link_was_unknown_is_resolved(net):
    net.apply("s2 add in_port=3,ip,actions=output:9")  # s1 sends nothing there
    (hole,) = net.verifier.settle().violations
    net.rounds(1, CABLE)
    assert [one.id for one in net.verifier.settle().resolved] == [hole.id]


def test_a_configured_link_is_confirmed_silently_and_never_lost():
    net = Fabric(CABLE)
    net.rounds(2, CABLE)
    net.rounds(15, {})
    assert [known.origin for known in net.discovery.links] == [LinkOrigin.CONFIGURED] * 2
    assert (net.journal.notes, conflicts(net), net.leads_to("s1:2")) == ([], [], {"s2:3"})


@pytest.mark.parametrize(
    ("configured", "claim"),
    [
        ({"links": both_ways({"s1:2": "s3:3"})}, "a link between s1:2 and s3:3"),
        ({"links": {"s3:2": "s2:3"}}, "a one-way link from s3:2 to s2:3"),
        ({"hosts": {"h1": "s2:3"}}, "host h1 at s2:3"),
        (
            {"policies": [Policy("isolation", options={"from": "s1:1", "to": "s2:3"})]},
            "s2:3 as an edge port, in the invariant isolation",
        ),
    ],
)
def test_the_configuration_wins_and_the_conflict_is_reported_once(configured, claim):
    net = Fabric(**configured)
    net.rounds(5, CABLE)
    (text,) = conflicts(net)
    assert f"from s1:2 to s2:3, but the configuration has {claim};" in text
    assert net.found == set()


def test_a_reload_withdraws_the_links_that_it_contradicts_and_keeps_the_rest(net):
    net.rounds(1, LINE)
    net.reload(topology(hosts={"h1": "s1:2"}))
    net.rounds(3, LINE)
    assert (net.leads_to("s1:2"), net.leads_to("s2:2"), len(conflicts(net))) == (set(), {"s3:3"}, 1)

    net.reload(topology())
    net.rounds(2, LINE)
    assert net.found == set(LINE.items())


def test_a_link_that_a_reload_lists_stays_in_the_model_as_configured(cabled):
    cabled.reload(topology(CABLE))
    cabled.rounds(15, {})
    assert (cabled.found, cabled.leads_to("s1:2"), conflicts(cabled)) == (set(), {"s2:3"}, [])


def test_a_link_follows_its_switchs_new_name(cabled):
    cabled.reload(topology(), {"s1": "left"})
    assert cabled.found == {("left:2", "s2:3"), ("s2:3", "left:2")}


def test_turning_discovery_off_withdraws_its_links(cabled):
    cabled.reload(topology(), finds_links=False)
    cabled.rounds(2, CABLE)
    assert (cabled.found, cabled.leads_to("s1:2")) == (set(), set())


def test_connected_switches_with_no_links_are_named_once(net):
    net.wait(GRACE - 1)
    assert net.journal.warnings == []
    net.wait(60)
    net.disconnect("s1")
    net.wait(1)
    net.connect("s1")
    net.wait(60)
    ((kind, text),) = net.journal.warnings
    assert kind == "no-links"
    assert text.startswith("no links are known for s1, s2, s3, so no loop through there can be found")


def test_only_a_switch_that_lacks_links_is_named_and_again_when_it_has_lost_them(cabled):
    cabled.rounds(10, CABLE)
    cabled.rounds(20, {})
    assert [text.split(", so")[0] for _, text in cabled.journal.warnings] == [
        "no links are known for s3",
        "no links are known for s1, s2",
    ]


def test_a_single_switch_needs_no_links():
    net = Fabric(count=1)
    net.wait(60)
    assert net.journal.warnings == []


def test_only_so_many_frames_are_remembered_and_only_for_a_while(net, monkeypatch):
    monkeypatch.setattr(probes, "MAX_FRAMES", 50)
    remembered = net.discovery._finder._probes
    for count in range(200):
        net.arrive("s1:1", FRAME + b"%d" % count)
    net.probe("s1:2", "s2:3")
    assert (len(remembered), net.found) == (50, ONE_WAY)
    net.wait(probes.MEMORY + 1)
    assert len(remembered) == 0
