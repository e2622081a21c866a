"""What the metrics say after a transcript on a channel."""

from dataclasses import replace

from tests.deploy.prometheus import parse
from tests.openflow.transcript import EDGE, LOOP, Transcript, World, add, barrier, delete
from veriproxy import invariant
from veriproxy.model.change import LinkChange
from veriproxy.model.topology import Link, Port
from veriproxy.openflow.commands import Side
from veriproxy.proxy.meter import Meter
from veriproxy.report.metrics import exposition
from veriproxy.verify.catalogue import Catalogue
from veriproxy.verify.policy import Policy, Response
from veriproxy.verify.reconfigure import Reconfiguration


class Metered(World):
    def __init__(self, *policies, **settings):
        super().__init__(*policies, **settings)
        self.meter = Meter(self.network)
        self.network.observers.append(self.meter)

    def connect(self, datapath_id=1):
        return Transcript(self, 1 << 16).connect(datapath_id=datapath_id)

    def shows(self, *names):
        self.desk.submit(self.meter.read)
        found = parse(exposition(self.meter.metrics()))
        return [found.get(name) for name in names]


CHANGES = [f"changes_total s1 {verdict}" for verdict in ("pass", "alarm", "block")]


def test_series_are_there_before_their_first_event():
    names = *CHANGES, "connections s1", "violations loop", "refusals_total loop", "plugin_errors_total loop"
    assert Metered().shows(*names) == [0] * len(names)


def test_each_change_is_counted_and_timed_once_and_each_repeated_refusal_too():
    world = Metered()
    channel = world.connect()
    channel.controller_says(*(add(f"10.0.{n}.0/24", EDGE) for n in range(5)))
    channel.controller_says(add("10.1.0.0/16", LOOP), add("10.1.0.0/16", LOOP), barrier())
    assert world.shows(*CHANGES) == [5, 0, 2]
    assert world.shows("refusals_total loop", "alarms_total loop", "violations loop") == [2, 0, 0]
    assert world.shows("rules s1", "rules s2", "verify_seconds_count") == [5, 1, 7]


def test_a_violation_stands_until_it_is_repaired_and_its_alarm_stays_counted():
    world = Metered(Policy("loop", name="no loops"))
    channel = world.connect()
    names = "violations no loops", "uncertain_violations no loops", "alarms_total no loops"
    channel.controller_says(add("10.1.0.0/16", LOOP))
    assert world.shows(*CHANGES, *names) == [0, 1, 0, 1, 0, 1]
    channel.controller_says(delete("10.1.0.0/16"), barrier())
    assert world.shows(*CHANGES, *names) == [1, 1, 0, 0, 0, 1]


def test_a_held_change_has_no_verdict_until_its_hold_ends():
    world = Metered(Policy("loop", action=Response.HOLD))
    world.connect().controller_says(add("10.1.0.0/16", LOOP))
    assert world.shows("held_changes", *CHANGES) == [1, 0, 0, 0]
    world.wait(2)
    assert world.shows("held_changes", *CHANGES) == [0, 0, 0, 1]


def test_a_plugins_exception_is_an_error_and_an_uncertain_violation_and_no_pass():
    @invariant(match="ip,nw_dst=10.9.0.0/16")
    def broken(graph):
        if any(hop.rules and hop.switch == "s1" for path in graph.paths() for hop in path.hops):
            raise ValueError("broken")
        yield from ()

    world = Metered(Policy(broken))
    world.connect().controller_says(add("10.9.0.0/16", LOOP))
    names = "plugin_errors_total broken", "violations broken", "uncertain_violations broken"
    assert world.shows(*names, *CHANGES) == [1, 1, 1, 0, 1, 0]


def test_a_switch_is_uncertain_before_it_is_read_and_after_it_has_gone():
    world = Metered()
    world.network.start()
    names = "connections s1", "uncertain_switches s1", "disconnections_total s1"
    assert world.shows(*names) == [0, 1, 0]
    channel = Transcript(world, 1 << 16).greet()
    assert world.shows(*names) == [1, 1, 0]
    channel.answer()
    assert world.shows(*names) == [1, 0, 0]
    channel.run(channel.channel.disconnect(Side.SWITCH))
    assert world.shows(*names) == [0, 1, 1]


def test_links_are_told_apart_by_their_origin():
    world = Metered()
    assert world.shows("links configured", "links discovered") == [4, 0]
    world.network.force(LinkChange(Link(Port("s1", 7), Port("s2", 7))))
    assert world.shows("links configured", "links discovered") == [4, 1]


def test_a_check_that_hangs_shows_as_time_and_overruns_beside_the_last_values():
    world = Metered(Policy("loop"), budget=1.0, forward_late=True)
    channel = world.connect()
    channel.controller_says(add("10.0.0.0/24", EDGE))
    names = "model_busy_seconds", "budget_overruns_total", "unverified_changes", "rules s1"
    assert world.shows(*names) == [0, 0, 0, 1]
    world.desk.stuck = True
    channel.controller_says(add("10.1.0.0/16", LOOP))
    world.wait(40)
    assert world.shows(*names) == [40, 1, 1, 1]
    world.finish_job()
    assert world.shows(*names) == [0, 1, 0, 2]
    assert world.shows(*CHANGES) == [1, 1, 0]


def test_a_switch_takes_its_counts_to_a_new_name_and_a_removed_one_has_no_series():
    world = Metered()
    world.connect().controller_says(add("10.0.0.0/24", EDGE))
    topology = replace(world.network.topology, switches={"core": 1}, links=())
    change = Reconfiguration(world.verifier, topology, [Policy("loop")], Catalogue([]))
    changes = change.begin({"s1": "core"}, ["s2"], {"core"})
    world.network.rename({"s1": "core"})
    world.network.configure(world.network.settings, topology)
    world.network.force(*changes)
    change.finish()
    assert world.shows("changes_total core pass", "rules core", "links configured") == [1, 1, 0]
    assert world.shows("changes_total s1 pass", "rules s1", "rules s2") == [None] * 3
