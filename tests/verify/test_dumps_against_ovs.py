"""Each public dump is loaded into Open vSwitch, and packets made from its rules must go where the model says.

Run with -s for the shares of packets whose outcome is certain, which docs/coverage.md quotes.
"""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations
from pathlib import Path
from random import Random

import pytest

from tests.verify.real import frames
from tests.verify.real.datapath import CONTROLLER, NEW, Copy, Datapath
from veriproxy.formats.snapshot import Snapshot, read_snapshot
from veriproxy.lab.ovs import OpenVSwitch
from veriproxy.model.change import parse_change
from veriproxy.model.match import Match
from veriproxy.model.rule import Rule
from veriproxy.model.topology import Port, PortFlag, ReservedPort
from veriproxy.verify.verdict import Fate, Outcome
from veriproxy.verify.verifier import Verifier

DUMPS = (
    "faucet-2016.of13",
    "faucet-ovs-tutorial.names-nostats",
    "neutron-br-data.of13",
    "neutron-br-int.of10",
    "neutron-br-int.of13",
    "neutron-br-tun.of13",
    "odl-netvirt-3.of13",
    "onos-fwd.names",
    "ovn-br-int",
    "ryu-ecmp.of13",
    "ryu-firewall.of13",
    "ryu-lacp.of13",
)
BRIDGE = "br"
OTHER_CT_STATES = (0x22, 0x2A, 0x24, 0x2C, 0x30)  # established, related (each way), invalid
REGISTERS = ("metadata", *(f"reg{n}" for n in range(16)))
BESIDE_THE_FRAME = ("tun_id", "tun_metadata0", "pkt_mark")


def respell(line: str, snapshot: Snapshot, switch: str) -> str:
    """A dump's line as today's ovs-ofctl reads it: ports by number, and vlan_vid with its present bit."""
    line = re.sub(
        r'(in_port=|output:)("[^"]+"|p\d+)',
        lambda found: f"{found[1]}{snapshot.names.number(switch, found[2].strip(chr(34)), add=False)}",
        line,
    )
    return re.sub(
        r"set_field:(\d+)->vlan_vid", lambda found: f"set_field:{int(found[1]) | 4096}->vlan_vid", line
    )


def packet_for(match: Match, random: Random) -> frames.Frame:
    """A frame in the match. What the match leaves open is as in an ordinary packet, with random addresses."""
    usual = frames.Frame().set("dl_type", frames.IPV4).set("nw_ttl", 64).set("mpls_bos", 1)
    usual = usual.set("nw_proto", 1 if match.get("dl_type")[0] in (frames.ARP, frames.RARP) else frames.UDP)
    for name in ("dl_src", "dl_dst", "nw_src", "nw_dst", "ipv6_src", "ipv6_dst"):
        usual = usual.set(name, random.getrandbits(128))
    usual = usual.set("dl_src", 0, 1 << 40).set("dl_dst", 0, 1 << 40)
    return frames.frame_of(usual.fields & ~match.mask | match.value)


def shortcut(rule: Rule, mark: int) -> str:
    """A rule that takes packets with this mark to `rule`'s table, with the registers that it wants."""
    actions = [f"set_field:{value:#x}->{name}" for name in REGISTERS if (value := rule.match.get(name)[0])]
    head = f"priority=65535,pkt_mark={mark}"
    actions.append("set_field:0->pkt_mark")
    if rule.match.get("ct_state")[0] and rule.match.get("dl_type")[0] in (0, frames.IPV4, frames.IPV6):
        head += ",ipv6" if rule.match.get("dl_type")[0] == frames.IPV6 else ",ip"
        actions.append(f"ct(table={rule.table},zone={rule.match.get('ct_zone')[0]})")
    else:
        actions.append(f"resubmit(,{rule.table})")
    return f"{head} actions={','.join(actions)}"


@dataclass
class Twins:
    """One dump, in the model and in a bridge."""

    verifier: Verifier
    switch: str
    datapath: Datapath
    live_ports: list[int]

    @classmethod
    def load(cls, ovs: OpenVSwitch, path: Path) -> "Twins":
        snapshot = read_snapshot(path)
        verifier = Verifier(snapshot.config.topology, ())
        verifier.load(snapshot.changes)
        [switch] = verifier.switches
        if not verifier.ports(switch):  # its rules name none
            verifier.load(parse_change(f"{switch} port {number} up") for number in (1, 2, 3))
        ports = verifier.ports(switch)
        ovs.add_bridge(BRIDGE, ports=[number for number in ports if number != ReservedPort.LOCAL])
        ovs.ofctl("add-tlv-map", BRIDGE, "{class=0x102,type=0x80,len=4}->tun_metadata0")

        flows = [
            respell(line, snapshot, switch) for line in path.read_text().splitlines() if "actions=" in line
        ]
        assert len(flows) == verifier.rule_count
        missing = {int(n) for flow in flows for n in re.findall(r"group:(\d+)", flow)}
        missing -= {group.id for group in verifier.groups(switch)}
        groups = [f"group_id={number},type=all,bucket=output:{min(ports)}" for number in missing]
        if path.with_suffix(".groups").exists():
            groups += [
                line for line in path.with_suffix(".groups").read_text().splitlines() if "group_id" in line
            ]
        ovs.ofctl("-OOpenFlow15", "add-groups", BRIDGE, "-", stdin="\n".join(groups))
        # A rule that a switch printed for OpenFlow 1.0 may be too loose for later versions.
        version = "-OOpenFlow13" if "goto_table" in "".join(flows) or "onos" in path.name else "-OOpenFlow10"
        ovs.ofctl(version, "add-flows", BRIDGE, "-", stdin="\n".join(flows))
        live = [
            number
            for number, flags in ports.items()
            if not flags & (PortFlag.ADMIN_DOWN | PortFlag.LINK_DOWN)
        ]
        return cls(verifier, switch, Datapath(ovs), sorted(live))

    def entries(self, rule: Rule) -> list[int]:
        port, named = rule.match.get("in_port")
        return [port] if named and port in self.live_ports else self.live_ports

    def answers(self, number: int, frame: frames.Frame, beside: dict[str, int]) -> Iterator[set[Copy]]:
        """What the bridge delivers: first for a new connection, then in the other states."""
        for ct_state in (NEW, *OTHER_CT_STATES):
            answer = self.datapath.forward(Port(BRIDGE, number), frame, beside, 1, ct_state)
            copies = answer.copies
            for dp_hash in range(2, 17) if answer.hashed else ():
                copies += self.datapath.forward(Port(BRIDGE, number), frame, beside, dp_hash, ct_state).copies
            yield {c.shown for c in copies if c.port == CONTROLLER or c.port.number in self.live_ports}
            if not answer.tracked:
                return

    def compare(self, number: int, frame: frames.Frame, beside: dict[str, int]) -> str:
        """Checks one packet, and says how sure the model was."""
        packet = frame.match
        for name, value in beside.items():
            packet = packet.with_field(name, value)
        outcomes = self.verifier.trace(Port(self.switch, number), packet)
        sent = [outcome for outcome in outcomes if outcome.fate in (Fate.EXIT, Fate.CONTROLLER)]
        certain = {Copy(port_of(o), frames.frame_of(o.header.value)) for o in sent if o.certain}
        unknown = any(outcome.fate is Fate.UNKNOWN for outcome in outcomes)
        answers = list(self.answers(number, frame, beside))
        story = "\n".join(
            [f"port {number}: {packet}", *(f"{o.fate} {o.port} {o.cause} {o.header}" for o in outcomes)]
        )

        tied = has_tie(outcomes)
        assert tied or certain <= answers[0], story
        for copy in set().union(*answers) - certain:
            possible = any(
                port_of(o) == copy.port and allows(o.header, copy.frame) for o in sent if not o.certain
            )
            assert possible or unknown, f"{story}\nthe switch sends {copy.port} {copy.frame.match}"
        if all(outcome.certain for outcome in outcomes) and not unknown:
            assert tied or all(answer == certain for answer in answers), story
            return "tied" if tied else "certain"
        return "unknown" if unknown else "uncertain"


def has_tie(outcomes: tuple[Outcome, ...]) -> bool:
    """Whether the packet met overlapping rules of one priority: the model takes each, and the switch one."""
    rules = {rule for outcome in outcomes for hop in outcome.hops for rule in hop.rules}
    return any(
        (a.table, a.priority) == (b.table, b.priority) and a.match.overlaps(b.match)
        for a, b in combinations(rules, 2)
    )


def port_of(outcome: Outcome) -> Port:
    return CONTROLLER if outcome.fate is Fate.CONTROLLER else Port(BRIDGE, outcome.port)


def allows(header: Match, frame: frames.Frame) -> bool:
    carried = sum(map(frames.place, [*frames.carried_fields(frame.fields), *frames.TAG_FIELDS]))
    return not (header.value ^ frame.header) & header.mask & carried


@pytest.mark.parametrize("name", DUMPS)
def test_packets_made_from_each_rule_go_where_the_switch_sends_them(ovs, data, name):
    twins = Twins.load(ovs, data / "flows" / f"{name}.flows")
    rules = sorted(twins.verifier.rules(twins.switch), key=str)
    random, from_ports, from_tables = Random(name), Counter(), Counter()
    for rule in rules:
        beside = {field: value for field in BESIDE_THE_FRAME if (value := rule.match.get(field)[0])}
        frame = packet_for(rule.match, random)
        from_ports.update(twins.compare(number, frame, beside) for number in twins.entries(rule))

    # Few of those packets get as far as a rule in a late table, so each is also started there.
    shortcuts = {mark: shortcut(rule, mark) for mark, rule in enumerate(rules, 1 << 16)}
    ovs.ofctl("-OOpenFlow15", "add-flows", BRIDGE, "-", stdin="\n".join(shortcuts.values()))
    twins.verifier.load(parse_change(f"{twins.switch} add {text}") for text in shortcuts.values())
    for mark, rule in zip(shortcuts, rules, strict=True):
        beside = {"tun_id": rule.match.get("tun_id")[0], "pkt_mark": mark}
        number = random.choice(twins.entries(rule))
        from_tables[twins.compare(number, packet_for(rule.match, random), beside)] += 1
    print(f"\n{name}: {len(rules)} rules; from ports {dict(from_ports)}; from tables {dict(from_tables)}")


def test_every_public_dump_is_compared(data):
    assert sorted(path.stem for path in (data / "flows").glob("*.flows")) == sorted(DUMPS)
