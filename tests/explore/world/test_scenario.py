"""The `explore` key of the configuration."""

import re
from dataclasses import fields

import pytest

from tests.explore.world.worlds import ONE, make, only, run, write_app
from tests.support import ROOT
from veriproxy import Host, Port, Topology
from veriproxy.errors import InputError
from veriproxy.explore.world import (
    Call,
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
    World,
    read_scenario,
)
from veriproxy.formats.config import load_config

NETWORK = "links: [[s1:2, s2:2]]\nhosts: {h1: s1:1, h2: s2:1}\n"
FULL = """explore:
  arp: yes
  expiry: Off
  openflow: 1.0
  timers: 3
  aliases: {h2: 10.0.0.100}
  steps:
    - {from: h1, ping: h2, count: 2, concurrent: false}
    - {from: h1, connect: 10.0.0.100, port: 22, duplicate_syn: true}
    - wait
    - {move: h2, to: s1:3, carrier: no}
    - {from: h1, send: "udp,nw_dst=10.0.0.2"}
    - {from: h2, discover: 2}
    - {wait: hard}
    - {fail: s1:2}
    - {restore: s2:2}
    - {call: rebalance, args: [1, two]}
"""


@pytest.mark.parametrize(("encoding", "end"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n")])
def test_every_kind_of_step_is_read(tmp_path, encoding, end):
    (path := tmp_path / "v.yaml").write_bytes((NETWORK + FULL).replace("\n", end).encode(encoding))
    steps = (
        *(Ping("h1", "h2", 2, False), Connect("h1", "10.0.0.100", 22, duplicate_syn=True), Wait()),
        *(
            Move("h2", Port("s1", 3), False),
            Send("h1", "udp,nw_dst=10.0.0.2"),
            Discover("h2", 2),
            Wait("hard"),
        ),
        *(Fail(Port("s1", 2)), Restore(Port("s2", 2)), Call("rebalance", (1, "two"))),
    )
    aliases = {"h2": ("10.0.0.100",)}
    assert read_scenario(path) == Scenario(
        steps, True, aliases=aliases, timers=3, expiry=Expiry.OFF, openflow="1.0"
    )


@pytest.mark.parametrize("text", ["", "explore:\n", "explore: {steps: , files: [a]}"])
def test_an_absent_or_empty_key_is_the_default(tmp_path, text):
    (path := tmp_path / "v.yaml").write_text(NETWORK + text)
    assert read_scenario(path, others=["files"]) == Scenario()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("3", "explore: expected a mapping (key: value), not 3"),
        ("{timer: 1}", 'explore.timer: unknown key (did you mean "timers"?)'),
        ("{timers: -1}", "explore.timers: it must be from 0 to 1,000, not -1"),
        ("{warmup: .nan}", "explore.warmup: it must be from 0 to 3,600, not nan"),
        ("{burst: true}", "explore.burst: expected a whole number, not true"),
        ("{expiry: soon}", 'explore.expiry: expected quiet or any or off, not "soon"'),
        ("{aliases: {h1: nowhere}}", "explore.aliases.h1: the explorer's hosts speak IPv4"),
        ("{steps: wait}", "explore.steps: expected a list"),
        ("{steps: [{from: h1, pign: h2}]}", '{from: h1, ping: h2} (did you mean "ping"?)'),
        ("{steps: [wait, {ping: h2}]}", 'explore.steps[1]: the key "from" is missing'),
        ("{steps: [{from: h1, ping: h22}]}", 'explore.steps[0]: no host is named "h22" (did you mean "h2"?)'),
        ("{steps: [{from: h1, ping: h1}]}", "h1 would send to itself"),
        ("{steps: [{from: h1, ping: h2, count: 9999}]}", "count must be from 1 to 250, not 9999"),
        ("{steps: [{from: h1, ping: h2, port: 1}]}", "explore.steps[0].port: unknown key"),
        ("{steps: [{from: h1, connect: h2, port: 70000}]}", "port must be from 0 to 65,535"),
        ("{steps: [{from: h1, send: 'ip,nw_dest=1'}]}", 'did you mean "nw_dst"'),
        ("{steps: [{move: h1, to: s2:2}]}", "s2:2 is linked to s1:2"),
        ("{steps: [{move: h1, to: s9:2}]}", 'no switch is named "s9"'),
        ("{steps: [{fail: s1:1}]}", "no link ends at s1:1"),
        ("{steps: [{wait: 5}]}", 'a wait can expire hard or all timeouts, not "5"'),
    ],
)
def test_a_mistake_is_reported_with_its_line_and_key(tmp_path, text, message):
    (path := tmp_path / "v.yaml").write_text(f"{NETWORK}explore: {text}")
    with pytest.raises(InputError) as caught:
        read_scenario(path)
    assert str(caught.value).startswith(f"{path}:3: ") and message in str(caught.value)


def test_a_scenario_from_python_is_checked_too(tmp_path):
    with pytest.raises(InputError, match=r'scenario\.steps\[0\]: no host is named "h3"'):
        make(tmp_path, "pass", Ping("h3", "h1"))


def test_a_host_needs_an_ipv4_address(tmp_path):
    with pytest.raises(InputError, match='h1\'s address "2001:db8::1" is not IPv4'):
        make(tmp_path, topology=Topology(hosts=(Host("h1", Port("s1", 1), "2001:db8::1"),)))


def test_pings_need_two_hosts():
    assert Scenario((Wait(),)).with_pings(ONE, 4).steps == (Ping("h1", "h2", 4),)
    with pytest.raises(InputError, match="pings need two hosts, and the configuration has none"):
        Scenario().with_pings(Topology(), 1)


def test_the_manuals_scenario_is_the_same_in_yaml_and_in_python(tmp_path):
    page = (ROOT / "docs" / "explore-model.md").read_text()
    text, code = (re.search(f"```{kind}\n(.*?)```", page, re.DOTALL)[1] for kind in ("yaml", "python"))
    (path := tmp_path / "v.yaml").write_text(text)
    exec(code, names := {})
    world = World(write_app(tmp_path), load_config(path).topology, names["scenario"])
    assert world.scenario == read_scenario(path)
    assert "data" in {event.packet.kind for event in only(Received, run(world)[1])}
    assert all(f"`{one.name}`" in page for one in fields(Scenario) if one.name != "steps")
