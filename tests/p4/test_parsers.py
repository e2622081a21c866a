"""Parts of BMv2's JSON that the short sources don't write: they are patched into it here."""

import json

import pytest

from tests.p4.exercises import frame, routes, write_exercise
from tests.p4.sources import PARSER, Source
from veriproxy import Fate, Port
from veriproxy.p4.entries import Entry, Update, UpdateKind
from veriproxy.p4.predict import parse
from veriproxy.p4.tutorial import read_network

ACTIONS = "def forward(port: 9): std.egress_spec = port"
TABLES = {"routes": "ip.dst:lpm | forward drop"}
ROUTE = "if ip.valid: routes()\n"
H1 = Port("s1", 1)


@pytest.fixture
def build(tmp_path):
    def network(patch, ingress=ROUTE, match="", parser=PARSER, check="isolation"):
        """`patch` gets the program and its parser's states by name."""
        source = Source(ingress, ACTIONS, TABLES, parser=parser)
        patch(source.json, {one["name"]: one for one in source.json["parsers"][0]["parse_states"]})
        source.text = json.dumps(source.json)
        policy = {"check": check, "from": "h1", "to": "h2", "match": match}
        return read_network(write_exercise(tmp_path, source, routes, [policy]))

    return network


def field(header, name):
    return {"type": "field", "value": [header, name]}


def number(value):
    return {"type": "hexstr", "value": hex(value)}


def reaching(network):
    return [(str(one.packets), one.certain) for one in network.violations]


def test_a_lookahead_reads_the_next_header(build):
    def peek(_, states):
        states["peek"].update(parser_ops=[], transition_key=[{"type": "lookahead", "value": [8, 8]}])

    parser = PARSER | {"start": ("eth", "eth.type", {0x0800: "peek"}), "peek": ("ip", None, {4: "ip"})}
    network = build(peek, parser=parser)
    assert reaching(network) == [("ip,nw_dst=10.0.0.2,nw_tos=4,nw_ecn=0", True)]
    assert [network.predict(H1, frame(tos=tos))[0].fate for tos in (4, 5)] == [Fate.EXIT, Fate.DROP]


def test_a_rejected_packet_goes_on_with_its_error(build):
    def verify(_, states):
        test = {"op": ">=", "left": field("ip", "ihl"), "right": number(6)}
        states["ip"]["parser_ops"].append(
            {"op": "verify", "parameters": [{"type": "expression", "value": test}, number(2)]}
        )

    network = build(verify, "if std.parser_error == 2: routes()", "ip,hdr.ip.ihl=4/2")
    assert reaching(network) == [("ip,nw_dst=10.0.0.2,hdr.ip.ihl=4/3", True)]
    parsed = parse(network.switches["s1"].program, frame())
    assert (parsed.error, list(parsed.headers)) == ("NoMatch", ["eth", "ip"])
    assert parse(network.switches["s1"].program, frame()[:20]).error == "PacketTooShort"


def test_a_value_set_is_uncertain(build):
    def value_set(_, states):
        states["start"]["transitions"][0].update(type="parse_vset", value="types")

    network = build(value_set, match="ip")
    assert [certain for _, certain in reaching(network)] == [False]
    assert not any(one.certain for one in network.predict(H1, frame()))


def test_a_field_of_variable_length_is_carried_along(build):
    def options(program, states):
        next(one for one in program["header_types"] if one["name"] == "udp")["fields"][2][1] = "*"
        states["udp"]["parser_ops"][0].update(op="extract_VL")
        states["udp"]["parser_ops"][0]["parameters"].append(field("ip", "tos"))

    network, sent = build(options, match="udp"), frame(tos=24)
    assert reaching(network) == [("udp,nw_dst=10.0.0.2", True)]
    (delivered,) = network.predict(H1, sent)
    assert (delivered.hops[-1].frame, delivered.hops[-1].headers["udp"]["rest"]) == (sent, 0x010203)


@pytest.mark.parametrize(("rewrite", "certain"), [("", True), ("ip.tos = 8", False)])
def test_rewriting_a_length_moves_what_follows(build, rewrite, certain):
    def skip(_, states):
        states["ip"]["parser_ops"] += [
            {"op": "set", "parameters": [field("scalars", "a"), field("ip", "tos")]},
            {"op": "advance", "parameters": [field("scalars", "a")]},
        ]

    ingress = f"if udp.valid and udp.dport == 53: routes()\n{rewrite}"
    network = build(skip, ingress, "ip,nw_tos=0,nw_ecn=0,nw_dst=10.0.0.2")
    assert [one.certain for one in network.violations] == [certain]


@pytest.mark.parametrize(
    ("match", "tagged", "untagged"),
    [
        ("udp", True, True),
        ("dl_vlan=7", True, False),
        ("dl_vlan=8", False, False),
        ("vlan_tci=0", False, True),
    ],
)
def test_a_vlan_tag_goes_by_openflows_names(build, match, tagged, untagged):
    def as_tag(program, _):
        next(one for one in program["header_types"] if one["name"] == "tunnel")["fields"].reverse()

    parser = PARSER | {"start": ("eth", "eth.type", {0x0800: "ip", 0x8100: "tunnel"})}
    network = build(as_tag, parser=parser, match=match)
    found = network.violations[0].packets
    assert bool(found & network.packets("hdr.tunnel.id=7,hdr.udp")) == tagged
    assert bool(found - network.packets("hdr.tunnel")) == untagged


def test_the_action_that_ran_chooses_what_comes_next(build):
    def switch(program, _):
        next(one for one in program["pipelines"][0]["tables"] if one["name"] == "routes")["next_tables"][
            "forward"
        ] = None

    network = build(switch, "routes()\nstd.egress_spec = 1", "ip,nw_dst=10.0.0.0/29")
    assert reaching(network) == [("ip,nw_dst=10.0.0.2", True)]
    assert network.predict(H1, frame("10.0.0.7"))[0].exit == H1


def test_each_member_of_a_selector_is_checked(build):
    def profile(program, _):
        program["pipelines"][0]["tables"][0]["type"] = "indirect_ws"

    network = build(profile, match="ip,nw_dst=10.0.0.2", check="reachability")
    match = ((0x0A000002, 0xFFFFFFFF),)

    def verdict(*call, others=()):
        found = network.what_if(
            "s1", [Update(UpdateKind.MODIFY, Entry("routes", match, *call, others=others))]
        )
        return [one.certain for one in found.violations]

    assert verdict("forward", (2,), others=(("forward", (3,)),)) == []
    assert verdict("forward", (2,), others=(("drop", ()),)) == [True]
    assert verdict() == [False]


def test_the_cpu_port_is_the_controller(build, tmp_path):
    build(lambda *_: None, ROUTE + "std.egress_spec = 255", "ip", check="reachability")
    topology = json.loads((tmp_path / "topology.json").read_text())
    topology["switches"]["s1"]["cpu_port"] = 255
    (tmp_path / "topology.json").write_text(json.dumps(topology))
    network = read_network(tmp_path)
    assert network.predict(H1, frame())[0].fate is Fate.CONTROLLER
    assert ["to the controller" in one.message for one in network.violations] == [True]
