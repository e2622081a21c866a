"""BGP updates become the FIB changes that a plain simulation of every router gives."""

import random
from itertools import product

import pytest

from tests.cli.running import run, run_json
from tests.formats.mrt_samples import old_entry, state_change, update
from veriproxy.model.change import Command
from veriproxy.model.match import Match
from veriproxy.model.records import unpack
from veriproxy.replay.bgp import BgpSetup, BgpTrace
from veriproxy.replay.igp import link_state
from veriproxy.replay.run import replay, start_verifier
from veriproxy.replay.source import open_trace

PEERS = [f"192.0.2.{number}" for number in range(1, 6)]
PREFIXES = ["0.0.0.0/0", "10.0.0.0/8", "10.1.0.0/16", "10.1.2.3/32", "2001:db8::/32", "2001:db8::8000:0/97"]
LINE = "a b 1\nb c 1\nc d 1\n"


def files(tmp_path, topology, updates, table=()):
    (tmp_path / "map").write_text(topology)
    (tmp_path / "updates").write_bytes(b"".join(updates))
    (tmp_path / "rib").write_bytes(b"".join(table))
    return tmp_path / "updates", tmp_path / "map", [tmp_path / "rib"] if table else []


def changes_of(trace, limit=10**9, size=7):
    batches = list(trace.batches(trace.switches.index, limit, size))
    changes = [list(unpack(batch.records, trace.switches.__getitem__)) for batch in batches]
    assert [batch.updates for batch in batches] == list(map(len, changes))
    return [change for batch in changes for change in batch]


def match_of(prefix):
    return Match.parse(f"ipv6,ipv6_dst={prefix}" if ":" in prefix else f"ip,nw_dst={prefix}")


@pytest.mark.parametrize("seed", range(8))
def test_every_router_takes_the_shortest_as_path_and_then_the_nearest_exit(tmp_path, seed):
    rng, routers = random.Random(seed), [f"n{number}" for number in range(8)]
    links = [(routers[n], rng.choice(routers[:n])) for n in range(1, 8) for _ in range(2)]
    costs = {link: rng.randint(1, 3) for a, b in links for link in ((a, b), (b, a))}
    distance = {(a, b): costs.get((a, b), 0 if a == b else 99) for a, b in product(routers, routers)}
    for via, a, b in product(routers, repeat=3):
        distance[a, b] = min(distance[a, b], distance[a, via] + distance[via, b])
    routes, records = {}, []
    for _ in range(70):
        peer, prefix, path_id, length = (
            rng.choice(PEERS),
            rng.choice(PREFIXES),
            rng.randint(1, 2),
            rng.randint(0, 2),
        )
        if rng.random() < 0.05:
            records.append(state_change(peer, 6, 1))
            routes = {key: value for key, value in routes.items() if key[0] != peer}
        else:
            records.append(update(peer, prefix, [7] * length or None, path_id=path_id))
            routes[peer, prefix, path_id] = length
    topology = "".join(f"{a} {b} {cost}\n" for (a, b), cost in costs.items())
    path, topology, ribs = files(tmp_path, topology, records[20:], records[:20])
    trace, config = open_trace(path, bgp=BgpSetup(topology, ribs, seed))
    verifier = start_verifier(trace, config)
    assert not replay(trace, verifier).violations

    fib = {
        (router, rule.match): trace.names.named(router)[rule.actions[0].port]
        for router in routers
        for rule in verifier.rules(router)
    }
    border = {peer: trace.igp.map.routers[at] for peer, at in trace.routing.borders.items()}
    for router, prefix in product(routers, PREFIXES):
        offers = [(n, distance[router, border[p]], p) for (p, x, _), n in routes.items() if x == prefix and n]
        place, cost = fib.get((router, match_of(prefix))), 0
        if not offers:
            assert place is None
            continue
        at = router
        while place in routers:
            at, cost, place = place, cost + costs[at, place], fib[place, match_of(prefix)]
        assert border[place] == at and (*min(offers)[:2], place) in offers and cost == min(offers)[1]


def test_routers_change_as_they_hear_and_an_update_that_reroutes_nothing_changes_nothing(tmp_path):
    one, other = PEERS[:2]
    updates = [update(one, "10.0.0.0/8", path) for path in ([1, 2], [3, 4], None)]
    updates.insert(2, update(other, "10.0.0.0/8", [1, 2, 3]))
    updates.append(update(other, "10.0.0.0/8"))
    path, topology, _ = files(tmp_path, LINE, updates)
    traces = (BgpTrace(path, BgpSetup(topology, seed=seed)) for seed in range(200))
    trace = next(trace for trace in traces if trace.routing.borders == {one: 1, other: 3})
    changes = changes_of(trace)
    assert "".join(change.switch for change in changes) == "bacd" + "bcd" + "dcba"
    assert [change.command for change in changes] == [Command.ADD] * 7 + [Command.DELETE_STRICT] * 4
    assert (len(trace), trace.bgp_updates) == (5, 5)
    for limit, size in product(range(13), (1, 3, 4, 11)):
        assert changes_of(trace, limit, size) == changes[:limit]


def test_a_sample_of_prefixes_keeps_all_their_routes_and_is_part_of_a_larger_one(tmp_path):
    table = [old_entry(peer, f"10.{n}.0.0/16", [1]) for peer in PEERS[:2] for n in range(60)]
    path, topology, ribs = files(tmp_path, LINE, [update(PEERS[0], "10.0.0.0/8")], table)
    none, small, large, whole = (
        dict(BgpTrace(path, BgpSetup(topology, ribs, 0, n)).rib) for n in (0, 5, 20, 99)
    )
    assert list(map(len, (none, small, large, whole))) == [0, 5, 20, 60]
    assert small.items() <= large.items() <= whole.items() and set(whole.values()) == {(0, 1)}


def test_a_failed_link_loses_the_packets_that_used_it_until_it_is_back(tmp_path):
    route = update(PEERS[0], "10.0.0.0/8", [1])
    path, topology, ribs = files(tmp_path, LINE, [route], [route])
    trace, config = open_trace(path, bgp=BgpSetup(topology, ribs))
    verifier = start_verifier(trace, config)
    for up in (False, True):
        verifier.apply(*link_state(trace.links[0], up), force=True)
        verifier.settle()
        assert {finding.invariant for finding in verifier.violations} == (set() if up else {"blackhole"})


def test_route_views_on_as_1755_gives_both_times_and_warns_of_the_cut_off_table(data, caplog):
    status, report = run_json(
        *("replay", data / "bgp" / "jinx.updates.20140530.2345.bz2", "--prefixes", 100),
        *("--rib", data / "bgp" / "rib6.20151101.0600_firstMB.bz2"),
        *("--topology", data / "rocketfuel" / "1755.r0.cch"),
    )
    bgp = report["bgp"]
    assert (status, report["starting_rules"], bgp["updates"], bgp["links"]) == (0, 17_200, 1354, 381)
    assert bgp["mean_us"] * bgp["updates"] == pytest.approx(report["mean_us"] * report["updates"], rel=0.01)
    assert [(file["entries"], file["withdrawals"]) for file in bgp["files"]] == [(149_578, 0), (0, 116)]
    assert f"cut off; its whole records end at offset {bgp['files'][0]['cut_off_at']}" in caplog.text


def test_routers_that_no_path_joins_to_the_rest_are_left_out_with_a_warning(tmp_path, caplog):
    path, topology, _ = files(tmp_path, "x y 1\n" + LINE, [update(PEERS[0], "10.0.0.0/8", [1])])
    result = run("replay", path, "--topology", topology, "--save", tmp_path / "saved")
    assert result.exit_code == 0 and "4 FIB changes" in result.stdout and "left out 2 routers" in caplog.text
    assert run_json("check", tmp_path / "saved")[1]["rules"] == 4


def test_files_in_each_others_places_are_named_for_what_they_are(tmp_path):
    path, topology, _ = files(tmp_path, LINE, [update(PEERS[0], "10.0.0.0/8", [1])])
    for arguments, message in [
        ((path,), "this is MRT, which needs a map of routers"),
        ((path, "--topology", path), "this is MRT, not a map"),
        ((topology, "--topology", topology), "this is not MRT: it is text"),
        ((tmp_path, "--topology", topology), "has to be in a regular file"),
        ((path, "--topology", topology, "--rib", tmp_path / "absent"), "No such file"),
        ((path, "--rib", path), "needs --topology"),
        ((path, "--topology", topology, "--prefixes", 1), "needs --rib"),
    ]:
        result = run("replay", *arguments)
        assert result.exit_code == 2 and message in result.stderr
