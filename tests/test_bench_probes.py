"""PAZZ's benchmark, on its smallest network. No time is looked at."""

from ipaddress import IPv4Network
from random import Random

import pytest

from bench import probes
from bench.common import Settings
from bench.probe_networks import SEEDED, Campus, Hidden, Where, fat_tree


@pytest.mark.usefixtures("ovs_installed")
def test_all_28_hidden_rules_are_located_with_their_exact_packets_and_nothing_else_is():
    table = probes.probes(Settings(scale=0.001, rounds=1, patience=60, peer=(), ribs=(), updates=None))
    (row,) = (dict(zip(table.columns, row, strict=True)) for row in table.rows)
    assert (row["Located"], row["False"]) == (28, 0)


def test_rules_of_type_p_lie_over_routes_and_those_of_type_a_over_none():
    campus = Campus(fat_tree(), 1000, Random(1))
    routes = [IPv4Network((prefix.address, prefix.length)) for prefix in campus.prefixes]
    assert (len(set(routes)), len(campus.routing.ids)) == (1000, 20)
    for hidden in campus.hide(SEEDED):
        assert any(map(hidden.addresses.overlaps, routes)) == (hidden.where is Where.ROUTED)


def test_only_the_right_switch_with_the_right_packets_counts_as_located():
    hidden = Hidden(Where.GAP, "s1", IPv4Network("10.0.0.0/20"), "drop")
    hunt = probes.Hunt({hidden: 0.0})
    reports = [
        (["s2"], "10.0.0.0/20"),
        (["s1", "s2"], "10.0.0.0/20"),
        (["s1"], "10.0.0.0/21"),
        (["s1"], "10.0.0.0/20"),
    ]
    for second, (switches, prefix) in enumerate(reports):
        packets = [{"match": f"ip,nw_dst={prefix}", "except": []}]
        event = {"event": "fault", "id": second, "example": "ip,nw_dst=10.0.0.1"}
        hunt.take(event | {"switches": switches, "packets": packets}, second)
    assert (hunt.false, hunt.found, hunt.located) == ({0}, {hidden: 1}, {hidden: 3})
