"""Reduction and strategies on real apps. A naive search of the same system is the reference."""

import os
from dataclasses import replace
from random import Random
from types import SimpleNamespace

import pytest

from tests.explore.search.apps import EXAMPLES, LINE, REPAIRED, RING, SIMPLE, names, write_app
from tests.explore.search.machines import everything
from veriproxy.explore import concolic, explore, in_every_state, on_event, when_quiet
from veriproxy.explore.plan import Traffic, make_plan
from veriproxy.explore.product import Product
from veriproxy.explore.search import tally
from veriproxy.explore.search.graph import search
from veriproxy.explore.search.system import Remark, Weight
from veriproxy.explore.world import (
    Connect,
    Discover,
    Expiry,
    Fail,
    Move,
    Ping,
    Received,
    Restore,
    Scenario,
    Send,
    Wait,
)

FIRST = int(os.environ.get("VERIPROXY_SEED", "0"))
COUNT = int(os.environ.get("VERIPROXY_SCENARIOS", "14"))
SHIPPED = ["loop", "blackhole", "forgotten_packets", "direct_paths", "strict_direct_paths"]


@on_event()
def every_event(event, run):
    yield Remark(Weight.VIOLATION, "event", "", repr(event))


@when_quiet
def every_quiet_state(run):
    yield Remark(
        Weight.VIOLATION, "quiet", "", str((run._state, sorted(map(str, run._memory.entries.items()))))
    )


@on_event(Received)
def far_away(event, run):
    """Looks at what the step doesn't touch, so that only the noted look can keep both orders."""
    yield Remark(Weight.VIOLATION, "look", "", f"{event} {run.rules('s1' if event.host == 'h2' else 's2')}")


class Fickle:
    """Stands in for concolic execution, with packets that come and go as the app's state changes."""

    def packets(self, probe, host):
        source = bytes.fromhex(host.mac.replace(":", ""))
        frames = [bytes([0] * 5 + [last]) + source + b"\x88\xb5" + bytes(46) for last in (1, 2)]
        return SimpleNamespace(
            inputs=Random(f"{probe.key} {host.name}").sample(frames, 2)[: hash(probe.key) % 2], gaps=()
        )

    def statistics(self, probe, switch, reply):
        return SimpleNamespace(inputs=(), gaps=())


def compare(plan, most):
    """The counts of states, full and reduced, or None if the system is too large."""
    product = Product(plan)
    if (whole := everything(product, most)) is None:
        return None
    search(product, reduced := tally.Tally(), True)
    assert set(reduced.found) == whole[1], plan.scenario
    return len(whole[0]), reduced.states


@pytest.fixture
def exhaustive(monkeypatch):
    monkeypatch.setattr(tally, "MAX_REMARKS", 10**9)
    monkeypatch.setattr(concolic, "Concolic", Fickle)


def draw(random):
    traffic = [
        Ping("h1", "h2", random.randint(1, 2), concurrent=random.random() < 0.5),
        Ping("h2", "h1"),
        Connect("h1", "h2", data=0, duplicate_syn=random.random() < 0.3),
        Send("h2", "udp,nw_dst=10.0.0.1"),
        Discover("h1"),
    ]
    trouble = [
        [],
        [Move("h2", "s1:4", announce=random.random() < 0.7)],
        [Fail("s1:2")],
        [Fail("s1:2"), Restore("s1:2")],
    ]
    steps = [
        *random.sample(traffic, random.randint(1, 2)),
        *random.choice(trouble),
        *[Wait()] * random.randint(0, 1),
    ]
    random.shuffle(steps)
    return Scenario(
        tuple(steps),
        arp=random.random() < 0.2,
        burst=random.choice([None, None, 1]),
        expiry=random.choice(list(Expiry)),
    )


def test_random_scenarios_have_the_same_events_and_quiet_states_when_reduced(exhaustive):
    counts = []
    for seed in range(FIRST, FIRST + COUNT):
        random = Random(seed)
        app, config = random.choice([(SIMPLE, LINE), (REPAIRED, LINE), (REPAIRED, RING)])
        properties = [
            *random.sample(SHIPPED, 2),
            every_event,
            every_quiet_state,
            *[far_away] * random.randint(0, 1),
        ]
        plan = make_plan(app, config, Traffic(), properties, draw(random))
        counts.append(compare(plan, 2500 if COUNT < 20 else 30_000))
    full, reduced = map(sum, zip(*filter(None, counts), strict=True))
    assert sum(map(bool, counts)) >= COUNT / 2
    assert reduced < full


@pytest.mark.parametrize(
    ("app", "config"),
    [
        ("load_balancer/bug_07_delete_first.py", "load_balancer/connection.yaml"),
        ("traffic_engineering/bug_11_early_packet.py", "traffic_engineering/triangle.yaml"),
    ],
)
def test_apps_with_timers_have_the_same_events_and_quiet_states_when_reduced(exhaustive, app, config):
    plan = make_plan(EXAMPLES / app, EXAMPLES / config, Traffic(), [*SHIPPED, every_event, every_quiet_state])
    full, reduced = compare(
        replace(plan, scenario=replace(plan.scenario, steps=plan.scenario.steps[:1])), 30_000
    )
    assert reduced < full


@on_event(Received)
def by_memory(event, run):
    """Only the memory links the two hosts' steps."""
    if event.accepted:
        yield Remark(Weight.VIOLATION, "first", "", run.memory.setdefault("first", event.host))


@on_event(Received)
def by_look(event, run):
    if event.accepted:
        yield Remark(Weight.VIOLATION, "others", "", f"{event.host} {len(run.in_flight)}")


@pytest.mark.parametrize(
    ("watcher", "kinds"), [(by_memory, {"h1", "h2"}), (by_look, {"h1 0", "h1 1", "h2 0", "h2 1"})]
)
def test_reduction_keeps_the_orders_that_only_a_property_tells_apart(tmp_path, watcher, kinds):
    # One packet-out sends the frame to both hosts at once, and nothing else orders their steps.
    app, config = write_app(tmp_path, "out(ofp.OFPP_IN_PORT, 2)")
    plan = make_plan(app, config, Traffic(concolic=False), [watcher], Scenario((Send("h1", "udp"),)))
    search(Product(plan), found := tally.Tally(), True)
    assert {variant for _, _, variant in found.found} == kinds


def test_the_reduced_search_reports_the_same_violations_from_fewer_states():
    full, reduced = (
        explore(SIMPLE, LINE, pings=2, properties=SHIPPED, until="end", reduce=reduce)
        for reduce in (False, True)
    )
    assert names(full) == names(reduced) == ["direct_paths", "strict_direct_paths"]
    assert full.complete and reduced.complete
    assert reduced.states < full.states


@in_every_state
def one_at_a_time(run):
    assert len(run.in_flight) < 2


@pytest.mark.parametrize(
    ("options", "why"),
    [
        ({"properties": [one_at_a_time], "pings": 2}, "every state"),
        ({"scenario": Scenario((Ping("h1", "h2"),), reorder=1)}, "faults"),
    ],
)
def test_reduction_is_off_where_it_would_be_unsound(options, why):
    result = explore(SIMPLE, LINE, **options)
    assert not result.reduced
    assert any(why in note for note in result.notes)
    assert names(result) == (["one_at_a_time"] if why == "every state" else [])


@pytest.mark.parametrize("strategy", ["pkt-seq", "no-delay", "unusual", "flow-ir"])
def test_a_strategy_explores_less_and_proves_nothing(strategy):
    scenario = Scenario((Send("h1", "udp,nw_dst=10.0.0.2"), Ping("h1", "h2")), expiry=Expiry.OFF)
    whole, part = (explore(SIMPLE, LINE, scenario=scenario, strategies=chosen) for chosen in ([], [strategy]))
    assert (whole.exit_status, part.exit_status, part.complete) == (0, 3, False)
    assert part.transitions < whole.transitions
    assert strategy in part.incomplete[0]


def test_unusual_finds_a_race_between_a_packet_and_a_rule_that_no_delay_misses():
    folder = EXAMPLES / "traffic_engineering"
    found = {
        strategy: names(
            explore(
                folder / "bug_11_early_packet.py",
                folder / "triangle.yaml",
                properties=["forgotten_packets"],
                concolic=False,
                strategies=[strategy],
            )
        )
        for strategy in ("no-delay", "unusual")
    }
    assert found == {"no-delay": [], "unusual": ["forgotten_packets"]}


def test_flow_ir_takes_the_users_groups():
    scenario = Scenario((Send("h1", "udp,nw_dst=10.0.0.2"), Ping("h1", "h2")))
    apart, together = (
        explore(SIMPLE, LINE, scenario=scenario, same_flow=same)
        for same in (lambda a, b: a.id == b.id, lambda a, b: True)
    )
    assert apart.states < together.states == explore(SIMPLE, LINE, scenario=scenario).states


def test_random_walks_repeat_with_their_seed_and_prove_nothing():
    first, again, other = (explore(SIMPLE, LINE, pings=3, walks=10, seed=seed) for seed in (1, 1, 2))
    assert (
        (first.states, first.transitions)
        == (again.states, again.transitions)
        != (other.states, other.transitions)
    )
    assert first.exit_status == 3
    assert names(explore(SIMPLE, RING, pings=1, walks=5, properties=["loop"])) == ["loop"]
