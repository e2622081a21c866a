"""A controller that floods what it is shown, on networks with and without a ring."""

from collections import deque

import pytest

from tests.discovery.fabric import FLOOD, PORTS, RING, Fabric, arp_request, both_ways, lldp, port, tagged
from veriproxy.discovery import storms
from veriproxy.discovery.observer import TICK
from veriproxy.discovery.recent import Recent
from veriproxy.openflow.observer import Observer
from veriproxy.report.json import finding_json
from veriproxy.report.text import format_finding

ARP = arp_request()
LINE = {"s1:2": "s2:3", "s2:2": "s3:3"}
QUIET = (storms.QUIET_TICKS + 2) * TICK


class Hub(Fabric):
    """Its controllers send every frame out of `outputs`, and take `pace` seconds for each."""

    def __init__(self, cables, *, outputs=(FLOOD,), pace=0.004, listeners=(), buffers=False, **options):
        super().__init__(**options)
        self.cables, self.outputs, self.pace = (
            both_ways(cables),
            dict.fromkeys(("s1", "s2", "s3", "s4"), outputs),
            pace,
        )
        self.senders, self.listeners, self.buffers = ["first"], list(listeners), buffers
        self.on_the_wire = lambda frame: frame
        self.waiting = deque()
        self.handled = 0
        for switch in self.network.topology.switches:
            for controller in listeners:
                self.connect(switch, controller)

    def inject(self, name, frame):
        self.handled += 1
        options = {"buffer_id": self.handled} if self.buffers else {}
        for controller in ("first", *self.listeners):
            self.arrive(name, frame, controller, cut=50 if self.buffers else None, **options)
        self.waiting += [(port(name), frame, controller, options) for controller in self.senders]

    def run(self, seconds):
        end = self.now + seconds
        while self.waiting and self.now < end:
            self.wait(self.pace)
            at, frame, controller, options = self.waiting.popleft()
            outputs = self.outputs[at.switch]
            self.send(at.switch, outputs, frame, controller, in_port=at.number, **options)
            for number in PORTS if FLOOD in outputs else outputs:
                if number != at.number and (target := self.cables.get(f"{at.switch}:{number}")):
                    self.inject(target, self.on_the_wire(frame))
        self.wait(max(end - self.now, 0))

    def repeat(self, name, frame, period, seconds):
        for _ in range(round(seconds / period)):
            self.inject(name, frame)
            self.run(period)

    def cut(self, name):
        del self.cables[self.cables.pop(name)]


def test_a_storm_with_no_links_known_is_one_alarm_with_its_ports_and_packet():
    net = Hub(RING)
    net.inject("s1:1", ARP)
    net.run(2)
    (storm,) = net.journal.raised
    assert net.network.other_violations == {storm.id: storm}
    shown = finding_json(storm)
    assert (shown["invariant"], shown["certain"]) == ("loop", True)
    assert sorted(hop["switch"] for hop in shown["path"]) == ["s1", "s2", "s3"]
    assert "arp_spa=10.0.0.1,arp_tpa=10.0.0.2,arp_op=1" in shown["example"]
    assert storm.example in storm.packets
    assert "keeps coming back to s1:2, s1:3, s2:2, s2:3, s3:2, s3:3;" in format_finding(storm)


def test_with_links_known_the_path_is_the_ring_without_its_branches():
    cables = RING | {"s1:4": "s4:4"}
    net = Hub(cables, links=both_ways(cables), count=4)
    net.inject("s4:1", ARP)
    net.run(2)
    (storm,) = net.journal.raised
    assert (len(storm.path), storm.back_at) == (3, 0)
    for hop, following in zip(storm.path, storm.path[1:] + storm.path[:1], strict=True):
        assert net.cables[f"{hop.switch}:{hop.out_port}"] == f"{following.switch}:{following.in_port}"


@pytest.mark.parametrize(
    "options",
    [{}, {"outputs": (2,)}, {"buffers": True}, {"listeners": ["second"]}, {"pace": 0.03}],
    ids=["flood", "one way round", "buffered", "two controllers", "slow"],
)
def test_a_storm_stands_while_frames_join_it_and_is_resolved_though_its_host_goes_on(options):
    net = Hub(RING, **{"pace": 0.01} | options)
    net.inject("s1:1", ARP)
    net.run(4)
    for target in range(3, 9):
        net.inject("s2:1", arp_request(target))
        net.repeat("s1:1", ARP, 1, 1)
    net.run(QUIET)
    assert (len(net.journal.raised), net.journal.resolved) == (1, [])

    net.cut("s3:2")
    net.run(2)
    net.repeat("s1:1", ARP, 0.2, QUIET)
    assert net.journal.resolved == net.journal.raised
    assert net.network.other_violations == {}


def test_a_storm_so_large_that_a_lap_takes_seconds_stays_one_alarm():
    net = Hub(RING, pace=0.01)
    net.inject("s1:1", ARP)
    net.run(2)
    for target in range(3, 43):
        net.inject("s1:1", arp_request(target))
    net.run(20)
    assert (len(net.journal.raised), net.journal.resolved) == (1, [])


def test_a_storm_that_starts_again_is_a_new_alarm():
    net = Hub(RING, pace=0.01)
    for _ in range(2):
        net.inject("s1:1", ARP)
        net.run(3)
        net.waiting.clear()
        net.run(QUIET)
    assert len({storm.id for storm in net.journal.resolved}) == len(net.journal.raised) == 2


def test_observers_hear_of_a_storms_start_and_end():
    net, heard = Hub(RING), []
    net.network.observers.append(observer := Observer())
    observer.settled = heard.append
    net.inject("s1:1", ARP)
    net.run(2)
    net.wait(QUIET)
    assert [(len(verdict.violations), len(verdict.resolved)) for verdict in heard] == [(1, 0), (0, 1)]


def test_a_storm_is_seen_where_its_entry_is_not():
    net = Hub(RING)
    net.inject("s2:3", ARP)
    net.inject("s3:2", ARP)
    net.run(2)
    assert len(net.journal.raised) == 1


def test_a_storm_is_seen_though_trunks_tag_the_frame():
    net = Hub(RING, outputs=(2,))
    net.on_the_wire = lambda frame: tagged(ARP)
    net.inject("s1:1", ARP)
    net.run(2)
    assert [storm.example.get("vlan_tci")[0] for storm in net.journal.raised] == [0x1064]


def test_a_storm_is_seen_while_its_host_repeats_the_frame_quickly():
    net = Hub(RING, outputs=(2,), pace=0.001)
    net.repeat("s1:1", ARP, 0.05, 2)
    assert len(net.journal.raised) == 1


@pytest.mark.parametrize("period", [1, 0.4, 0.02])
@pytest.mark.parametrize("links", [{}, both_ways(LINE)], ids=["no links", "links"])
def test_a_host_that_repeats_a_frame_is_no_storm(period, links):
    net = Hub(LINE, links=links)
    net.repeat("s2:1", ARP, period, 80 * period)
    assert (net.handled, net.journal.raised) == (240, [])


def test_a_burst_that_reaches_a_switch_by_two_ways_is_no_storm():
    net = Hub(RING, pace=0.01)
    net.outputs |= {"s2": (2,), "s3": (1,)}
    for _ in range(100):
        net.inject("s1:1", ARP)
    net.run(10)
    assert (net.handled, net.journal.raised) == (400, [])


def test_two_controllers_that_both_flood_a_repeated_frame_are_no_storm():
    net = Hub(LINE | {"s3:2": "s4:3"}, listeners=["second"], count=4, pace=0.001)
    net.senders.append("second")
    net.repeat("s1:1", ARP, 0.1, 3)
    assert (net.handled, net.journal.raised) == (30 * 15, [])


def test_a_repeated_frame_that_its_first_switch_learns_to_forward_is_no_storm():
    net = Hub(LINE)
    net.repeat("s1:1", ARP, 0.02, 0.2)
    net.repeat("s2:3", ARP, 0.02, 2)
    assert net.journal.raised == []


def test_a_repeating_host_that_moves_is_no_storm():
    net = Hub(LINE)
    net.repeat("s1:1", ARP, 0.02, 0.5)
    net.run(1)
    net.repeat("s3:1", ARP, 0.02, 2)
    assert net.journal.raised == []


def test_a_frame_that_the_controller_does_not_send_on_is_no_storm():
    net = Hub(RING, outputs=())
    for _ in range(100):
        net.inject("s1:2", ARP)
        net.inject("s1:3", ARP)
        net.run(0.02)
    assert net.journal.raised == []


def test_periodic_lldp_on_a_ring_is_no_storm():
    net = Fabric()
    net.rounds(40, both_ways(RING), period=0.1)
    assert (len(net.found), net.journal.raised) == (6, [])


def test_lldp_that_is_flooded_round_a_ring_is_a_storm():
    net = Hub(RING)
    net.probe("s1:2")
    net.inject("s2:3", lldp("s1:2"))
    net.probe("s2:2", "s3:3")
    net.probe("s3:2", "s1:3")
    net.run(2)
    assert [str(storm.example).count("0x88cc") for storm in net.journal.raised] == [1]


def test_what_is_remembered_is_bounded_and_what_is_in_use_stays():
    memory = Recent(10, 100)
    memory.put("in use", 1)
    for count in range(1000):
        memory.put(count, count)
        assert memory.get("in use") == 1
        assert len(memory) <= 200
    memory.age(0)
    memory.age(10)
    assert len(memory) == 0
