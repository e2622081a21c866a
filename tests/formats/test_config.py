"""veriproxy.yaml: what each key means, and what an error says."""

from pathlib import Path

import pytest

from veriproxy.errors import InputError
from veriproxy.formats.audit_config import AuditConfig, Collector
from veriproxy.formats.config import Address, Channel, Config, OverBudget, load_config, parse_address
from veriproxy.model.change import Miss
from veriproxy.model.match import Match
from veriproxy.model.topology import Host, Link, LinkKind, Port
from veriproxy.proxy.setup import prepare
from veriproxy.verify.policy import Policy, Response

FULL = """\
channels:
  - listen: tcp:127.0.0.1:7000
    controller: tcp:[::1]:7001
events: out/events.jsonl
switches: {s1: 1, s2: 2, s3: 0x3}
links:
  - [s1:2, s2:2]
  - {ports: [s2:3, s3:LOCAL], one_way: true, kind: tunnel}
hosts:
  h1: {at: s1:1, ip: 10.0.0.1, mac: 00:00:00:00:00:01}
  h2: s2:1
plugins: [my_checks.py]
invariants:
  - {check: loop, action: block, block_uncertain: true}
  - name: short
    check: short_paths
    limit: 3
settle: 0.25
vlan_limit: 2
table_miss: {s2: controller}
"""


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def load(text):
    Path("veriproxy.yaml").write_text(text)
    return load_config(None)


def test_hold_takes_block_uncertain_and_a_time_out(tmp_path):
    path = tmp_path / "net.yaml"
    path.write_text("hold_timeout: 2.5\ninvariants: [{check: loop, action: hold, block_uncertain: true}]")
    config = load_config(path)
    assert config.policies == (Policy("loop", action=Response.HOLD, block_uncertain=True),)
    assert config.hold_timeout == 2.5


def test_a_key_may_be_written_with_dots_as_the_manual_names_it():
    config = load("audit.tables: 5\nlimits.rules: 7\nlimits: {held: 8}")
    assert (config.audit.tables, config.limits) == (5, {"rules": 7, "held": 8})
    with pytest.raises(InputError, match=r"yaml:2: limits\.rulez: unknown key"):
        load("settle: 1\nlimits.rulez: 7")
    with pytest.raises(InputError, match='yaml:2: the key "rules" is given twice'):
        load("limits: {rules: 1}\nlimits.rules: 7")


def test_on_off_yes_and_no_switch_the_proxys_modes():
    config = load("observe: Yes\ndiscover_links: off")
    assert (config.observe, config.discover_links) == (True, False)


def test_every_key_reaches_the_config():
    Path("etc").mkdir()
    Path("etc/my_checks.py").touch()
    Path("etc/net.yaml").write_text(FULL)
    config = load_config(Path("etc/net.yaml"))
    assert config.channels == (Channel(Address("127.0.0.1", 7000), Address("::1", 7001)),)
    assert (config.events, config.plugins) == (Path("etc/out/events.jsonl"), (Path("etc/my_checks.py"),))
    assert config.topology.switches == {"s1": 1, "s2": 2, "s3": 3}
    assert config.topology.links == (
        Link(Port("s1", 2), Port("s2", 2)),
        Link(Port("s2", 2), Port("s1", 2)),
        Link(Port("s2", 3), Port("s3", 0xFFFFFFFE), LinkKind.TUNNEL),
    )
    assert config.topology.hosts == (
        Host("h1", Port("s1", 1), "10.0.0.1", "00:00:00:00:00:01"),
        Host("h2", Port("s2", 1)),
    )
    assert config.policies == (
        Policy("loop", action=Response.BLOCK, block_uncertain=True),
        Policy("short_paths", "short", options={"limit": 3}),
    )
    assert config.policies[1].places["limit"] == "etc/net.yaml:17: invariants[1].limit"
    assert config.policies[1].places[""] == "etc/net.yaml:15: invariants[1]"
    assert (config.settle, config.topology.vlan_limit) == (0.25, 2)
    assert (config.table_miss, config.table_miss_of) == (Miss.DROP, {"s2": Miss.CONTROLLER})


def test_no_file_an_empty_file_and_empty_keys_give_the_defaults():
    assert load_config(None) == load("") == load("# nothing\nlinks:\ninvariants:\n") == Config()


@pytest.mark.parametrize(
    ("text", "number"),
    [
        ("10", 10),
        ("0x10", 16),
        ("0000000000000010", 16),
        ('"0000000000000010"', 16),
        ("00000000000001e5", 0x1E5),
        ("1000000000000010", 0x1000000000000010),
        ("00:00:00:00:00:00:00:1a", 26),
        ("18446744073709551615", 2**64 - 1),
    ],
)
def test_sixteen_digits_are_a_hexadecimal_datapath_id(text, number):
    assert load(f"switches:\n  s1: {text}\n").topology.switches == {"s1": number}


def test_links_declare_their_switches_where_none_are_listed():
    assert load("links: [[a:1, b:1]]").topology.switches == {"a": None, "b": None}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("\nlnks: []", '2: lnks: unknown key (did you mean "links"?)'),
        ("hosts:\n  h1: {att: s1:1}", '2: hosts.h1.att: unknown key (did you mean "at"?)'),
        ("invariants:\n  - {action: block}", '2: invariants[0]: the key "check" is missing'),
        ("switches: {sw1: 1}\nlinks:\n- [sw1:1, sw11:2]", '3: links[0]: no switch is named "sw11" (did you'),
        ("links:\n- [s1:1]", "2: links[0]: a link has two ports"),
        ("links:\n- [s1, s2]", '2: links[0]: "s1" is not a port'),
        ("links:\n- [s1:0, s2:1]", "2: links[0]: port numbers run from 1"),
        ("links:\n- [s1:eth0, s2:1]", '2: links[0]: "eth0" is not a port number'),
        ("links: [[s1:1, s2:1]]\nhosts: {h: s1:1}", "2: hosts.h.at: s1:1 is linked to s2:1"),
        ("hosts: {h: {at: s1:1, ip: 10.0.0.256}}", '1: hosts.h.ip: "10.0.0.256" is not an IP address'),
        ("hosts: {s1: s1:1}", "1: hosts.s1: a switch has this name too"),
        ("switches: {a: 1, b: 0x1}", "1: switches.b: a has the datapath id 0000000000000001 too"),
        ("switches: {a: 000000000000010}", '1: switches.a: "000000000000010" is not a datapath id'),
        ("switches: {../a: 1}", '1: switches.../a: "../a" can\'t name a switch'),
        ("switches:\n  a: 1\n  a: 2", '3: the key "a" is given twice'),
        ("hold_timeout: 0", "1: hold_timeout: expected more than 0, not 0"),
        (
            "invariants: [{check: loop, block_uncertain: true}]",
            "1: invariants[0].block_uncertain: this needs",
        ),
        ("invariants: [{check: loop, action: blok}]", "1: invariants[0].action: expected alarm, block or"),
        ("budget: 0", "1: budget: expected more than 0, not 0"),
        ("over_budget: wiat", '1: over_budget: expected forward or wait, not "wiat" (did you mean "wait"?)'),
        ("limits: {conections: 5}", '1: limits.conections: unknown key (did you mean "connections"?)'),
        ("limits: {connections: 0}", "1: limits.connections: expected at least 1, not 0"),
        ("channels: [{listen: tcp:127.0.0.1:6653}]", "1: channels[0].controller: tcp:127.0.0.1:6653 is wh"),
        ("plugins: [gone.py]", "1: plugins[0]: there is no file gone.py"),
        ("settle: soon", '1: settle: expected a number, not "soon"'),
        ("vlan_limit: 3", "1: vlan_limit: expected at most 2, not 3"),
        ("table_miss: flood", "1: table_miss: expected drop, controller or continue"),
        ("- a", "1: expected a mapping (key: value), not a list"),
        ("links:\n\t- x", "2: not valid YAML: indent with spaces"),
        ("events: 2024-13-45", " not valid YAML: month must be"),
        ("links: &a [*a]", " it holds over 500,000 values"),
        pytest.param("links:\n" + "- " * 5000, " its lists and mappings are nested", id="deep"),
    ],
)
def test_an_error_names_the_line_the_key_and_the_cause(text, message):
    with pytest.raises(InputError) as error:
        load(text)
    assert str(error.value).startswith("veriproxy.yaml:" + message)


def test_each_source_of_the_audit_is_named_by_its_key():
    audit = load('audit: {sflow: 6000, postcards: "tcp,tp_dst=80", probes: 9}').audit
    assert audit == AuditConfig(60, Collector("127.0.0.1", 6000), Match.parse("tcp,tp_dst=80"), 9)
    audit = load("audit: {sflow: {listen: '[::1]', agents: {10.0.0.1: s1}}, probes: on}").audit
    assert audit == AuditConfig(60, Collector("::1", 6343, {"10.0.0.1": "s1"}), None, 1000)


@pytest.mark.parametrize(
    ("text", "seconds"),
    [("{tables: 0.5}", 0.5), ("{tables: off}", None), ("{tables: false}", None), ("off", None), ("{}", 60)],
)
def test_tables_are_read_at_an_interval_or_not_at_all(text, seconds, caplog):
    assert load(f"audit: {text}").audit.tables == seconds
    assert not caplog.messages


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("{tables: soon}", "audit.tables: expected off or a number of seconds"),
        ("{tables: -1}", "audit.tables: expected off or a number of seconds"),
        ("{tabels: 5}", 'audit.tabels: unknown key (did you mean "tables"?)'),
        ("[tables]", "audit: expected a mapping"),
        ("{probes: 1000000}", "audit.probes: expected off or a number of probes a second, at most 100,000"),
        ("{postcards: 'tcp,tp_dts=80'}", "audit.postcards: "),
        ("{postcards: 'in_port=1'}", "audit.postcards: expected only fields of the packet itself"),
        ("{sflow: 'here:70000'}", "audit.sflow: expected IP:PORT"),
        ("{sflow: {agents: {there: s1}}}", 'audit.sflow.agents.there: "there" is not an IP address'),
    ],
)
def test_a_mistake_in_the_audit_stops_only_the_proxy(text, message):
    config = load(f"audit: {text}")
    with pytest.raises(InputError) as error:
        prepare(config)
    assert str(error.value).startswith(f"veriproxy.yaml:1: {message}")


def test_the_budget_and_the_limits_reach_the_config():
    config = load("budget: 0.05\nover_budget: Wait\nlimits: {connections: 7}\nobserve: true")
    assert (config.budget, config.over_budget) == (0.05, OverBudget.WAIT)
    assert (config.limits, config.observe) == ({"connections": 7}, True)


@pytest.mark.parametrize(
    "text", ["tcp:127.0.0.1:6633", "ssl:10.0.0.1:6653", "tcp:[::1]:1", "tcp:controller:6653"]
)
def test_an_address_prints_as_it_was_written(text):
    assert str(parse_address(text)) == text


@pytest.mark.parametrize("text", ["6633", "tcp:6633", "tcp:1.2.3:1", "tcp:1.2.3.4:65536", "tcp:a..b:1"])
def test_a_bad_address_is_refused(text):
    with pytest.raises(InputError, match="is not"):
        parse_address(text)
