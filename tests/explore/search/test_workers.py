"""Local processes and a Dask cluster find what one process finds."""

import shutil

import pytest
from distributed import LocalCluster

from tests.explore.search.apps import LINE, ONE_SWITCH, SIMPLE, names, write_app
from tests.support import free_ports
from veriproxy import InputError
from veriproxy.explore import explore, on_event, shipping
from veriproxy.explore.search import pools

CHECKS = """\
from veriproxy.explore import on_event
from veriproxy.explore.world import PacketIn

@on_event(PacketIn)
def few_packet_ins(event, run):
    run.memory["count"] = run.memory.get("count", 0) + 1
    assert run.memory["count"] < 8
"""
EXPECTED = ["direct_paths", "few_packet_ins", "strict_direct_paths"]


@pytest.fixture
def options(tmp_path):
    (tmp_path / "checks.py").write_text(CHECKS)
    properties = ["loop", "blackhole", "forgotten_packets", "direct_paths", "strict_direct_paths"]
    return {"properties": [*properties, tmp_path / "checks.py"], "pings": 2, "until": "end"}


@pytest.fixture(scope="module")
def scheduler():
    with LocalCluster(
        n_workers=2,
        threads_per_worker=2,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    ) as cluster:
        yield cluster.scheduler_address


def test_two_workers_find_the_same_violations_in_the_same_states(options):
    alone, shared = (explore(SIMPLE, LINE, reduce=False, workers=count, **options) for count in (1, 2))
    assert names(shared) == names(alone) == EXPECTED
    assert (shared.states, shared.transitions, shared.complete) == (alone.states, alone.transitions, True)


def test_a_cluster_finds_the_same_violations_reduced_and_in_full(options, scheduler):
    alone = explore(SIMPLE, LINE, reduce=False, **options)
    full, reduced = (explore(SIMPLE, LINE, reduce=on, scheduler=scheduler, **options) for on in (False, True))
    assert names(full) == names(reduced) == EXPECTED
    assert full.complete and reduced.complete
    assert reduced.states < full.states == alone.states


def test_a_cluster_takes_the_same_random_walks(scheduler):
    alone, shared = (explore(SIMPLE, LINE, pings=3, walks=60, scheduler=at) for at in (None, scheduler))
    assert (shared.states, shared.transitions, shared.exit_status) == (alone.states, alone.transitions, 3)


def test_a_clusters_workers_need_none_of_the_callers_files(tmp_path, scheduler, monkeypatch):
    body = """
        import pathlib, helper
        out(helper.port(pathlib.Path(__file__).with_name("port.txt").read_text()))
    """
    config = ONE_SWITCH + "explore: {files: [port.txt], properties: [blackhole, checks.py]}"
    app, config = write_app(tmp_path / "mine", body, config)
    for name, text in {"helper.py": "port = int", "port.txt": str(0xFFFB), "checks.py": CHECKS}.items():
        app.with_name(name).write_text(text)
    alone, pack = explore(app, config, pings=2), shipping.pack

    def pack_and_remove(*arguments):
        parcel = pack(*arguments)
        shutil.rmtree(app.parent)
        return parcel

    monkeypatch.setattr(shipping, "pack", pack_and_remove)
    result = explore(app, config, pings=2, scheduler=scheduler)
    assert (result.exit_status, alone.exit_status, app.exists()) == (0, 0, False)
    assert result.depth == alone.depth > 10


def test_a_file_that_was_not_sent_is_reported_and_is_no_finding(tmp_path, scheduler):
    app, config = write_app(tmp_path, "out(int(open(__file__.replace('app.py', 'port.txt')).read()))")
    app.with_name("port.txt").write_text(str(0xFFFB))
    with pytest.raises(InputError, match=r"explore\.files"):
        explore(app, config, pings=1, scheduler=scheduler)


def test_a_limit_stops_a_cluster(scheduler):
    result = explore(SIMPLE, LINE, pings=5, scheduler=scheduler, max_states=500)
    assert (result.exit_status, result.states) == (3, 500)


def test_workers_refuse_a_property_that_they_could_not_load():
    @on_event()
    def nested(event, run): ...

    with pytest.raises(InputError, match="top level of a file, and nested is not"):
        explore(SIMPLE, LINE, pings=1, properties=[nested], workers=2)


def test_a_scheduler_that_is_not_there_is_named(monkeypatch):
    monkeypatch.setattr(pools, "CONNECT_SECONDS", 0.2)
    address = f"tcp://127.0.0.1:{free_ports(1)[0]}"
    with pytest.raises(InputError, match=f"{address}: can't reach"):
        explore(SIMPLE, LINE, pings=1, scheduler=address)
