"""Rocketfuel's maps and GraphML become routers, costs and border routers."""

import pytest

from veriproxy.errors import InputError
from veriproxy.formats.maps import read_map

GRAPHML = """<?xml version="1.0" encoding="utf-8"?>
<graphml xmlns="http://graphml.graphdrawing.org/xmlns">
  <key id="d0" for="node" attr.name="label"/> <key id="d1" for="node" attr.name="border"/>
  <key id="d2" for="edge" attr.name="weight"><default>2</default></key>
  <graph edgedefault="undirected">
    <node id="0"><data key="d0">New York</data></node>
    <node id="1"><data key="d0">New/York</data><data key="d1">true</data></node>
    <node id="../c"/>
    <edge source="0" target="1"><data key="d2">7.5</data></edge>
    <edge source="1" target="0"><data key="d2">9</data></edge>
    <edge source="1" target="../c"/> <edge source="0" target="0"/>
  </graph>
</graphml>
"""


def read(tmp_path, text, encoding="utf-8"):
    (tmp_path / "map").write_text(text, encoding)
    return read_map(tmp_path / "map")


@pytest.mark.parametrize(
    ("name", "routers", "links"),
    [("1755.r0.cch", 172, 381), ("2914.r0.cch", 1013, 2832), ("1755.weights.intra", 87, 161)],
)
def test_a_public_map_has_its_routers_and_links(data, name, routers, links):
    found = read_map(data / "rocketfuel" / name)
    assert (len(found.routers), len(found.links)) == (routers, links)


def test_routers_with_neighbours_in_another_as_are_the_border(tmp_path):
    text = (
        "1 @A + bb\t(1) &2 -> <2>  =a r0\n2 @B (2) -> <1> <3> =b! r0\n3 @C (1) -> <2> {-9} =c r1\n-9 =x r1\n"
    )
    found = read(tmp_path, text)
    assert (found.routers, found.borders, found.links) == (("r1", "r2", "r3"), (0, 2), [(0, 1), (1, 2)])


def test_a_weight_is_for_its_direction_and_for_the_other_if_that_has_none(tmp_path):
    found = read(tmp_path, "from to weight\na b 1\nb a 2.5\n\nb c 3\n")
    assert found.costs == {(0, 1): 1000, (1, 0): 2500, (1, 2): 3000, (2, 1): 3000}
    assert found.borders == (0, 1, 2)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_graphml_gives_names_that_switches_can_have_and_the_cheapest_of_parallel_links(tmp_path, encoding):
    found = read(tmp_path, GRAPHML, encoding)
    assert (found.routers, found.borders) == (("New_York", "New_York_1", "_._c"), (1,))
    assert found.costs == {(0, 1): 7500, (1, 0): 7500, (1, 2): 2000, (2, 1): 2000}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "it has no routers"),
        ("a b 1\na c\n", "map:2: expected ROUTER ROUTER WEIGHT"),
        ("a b 0\n", 'map:1: the weight is "0"'),
        ("a b 7,5\n", 'map:1: the weight is "7,5"'),
        ("switches: {s1: 1, s2: 2}\n", "expected Rocketfuel's .cch or weights, or GraphML"),
        ("1 @A (1) -> <2> =a r0\n2 @B (1) -> <1\n", "map:2: expected UID"),
        (GRAPHML[:-20], "not well-formed XML"),
        (GRAPHML.replace('target="1"', 'target="5"'), 'from "0" to "5": it names a node that isn\'t there'),
        ('<!DOCTYPE x [<!ENTITY a "aa">]><graphml/>', "XML entities"),
        ("<svg/>", "not GraphML"),
    ],
    ids=lambda value: value[:20],
)
def test_a_bad_map_is_refused_with_its_cause(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text)
