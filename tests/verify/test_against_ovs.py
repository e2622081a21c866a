"""Random pipelines go through the proxy to real Open vSwitch, and the model must forward as the switch does.

VERIPROXY_PACKETS is the number of packets in all, and VERIPROXY_SEED the first seed.
"""

import os
from dataclasses import dataclass, field, replace

import pytest

from tests.proxy.harness import proxy_in_thread
from tests.support import wait_for
from tests.verify.real.controller import Controller
from tests.verify.real.datapath import CONTROLLER, Copy, Datapath
from tests.verify.real.frames import Frame, frame_of
from tests.verify.real.pipelines import PATCH, PLAIN_PORTS, SWITCHES, TUNNEL, Pipelines
from veriproxy.formats.config import Address, Channel, Config
from veriproxy.lab.ovs import OpenVSwitch
from veriproxy.model.match import Match
from veriproxy.model.rule import FlowFlag, Group, Rule
from veriproxy.model.topology import LinkKind, Port, PortFlag
from veriproxy.verify.verdict import Fate, Outcome
from veriproxy.verify.verifier import Verifier

FIRST_SEED = int(os.environ.get("VERIPROXY_SEED", "0"))
PACKETS = int(os.environ.get("VERIPROXY_PACKETS", "3000"))
PACKETS_A_NETWORK = 200 if PACKETS < 50_000 else 500
NETWORKS = -(-PACKETS // PACKETS_A_NETWORK)
HASHES = range(1, 17)  # a small select group spreads its buckets over 16 values of dp_hash
ENTRIES = [
    Port(name, number) for name, number in [("s1", 1)] * 4 + [("s1", 2), ("s2", 1), ("s2", 2), ("s3", 1)]
]


def build_bridges(ovs: OpenVSwitch, pipelines: Pipelines) -> None:
    ovs.vsctl("set", "Open_vSwitch", ".", f"other_config:vlan-limit={pipelines.topology.vlan_limit}")
    for name, datapath_id in SWITCHES.items():
        ovs.add_bridge(name, datapath_id, ports=PLAIN_PORTS)
    ovs.link(*PATCH, patch=True)
    # A trace then shows a tunnel's id as with the kernel's tunnels, and needs no route to the far end.
    ovs.appctl("dpif/set-dp-features", "s1", "tnl_push_pop", "false")
    for host, port in enumerate(TUNNEL, 1):
        name = f"{port.switch}-gre"
        options = (f"ofport_request={port.number}", "options:key=flow", f"options:remote_ip=192.0.2.{host}")
        ovs.vsctl("add-port", port.switch, name, "--", "set", "Interface", name, "type=gre", *options)


def install(ovs: OpenVSwitch, pipelines: Pipelines, controller: Controller, verifier: Verifier) -> None:
    for port, cause in pipelines.down.items():
        if cause == "link":
            ovs.set_link_state(port, up=False)
    for command in pipelines.commands:
        arguments = command.arguments
        if command.lines:
            file = ovs.workspace.path / f"{command.switch}.{command.name}"
            file.write_text("\n".join(command.lines) + "\n")
            arguments += (str(file),)
        complaint = controller.ofctl(SWITCHES[command.switch], command.name, *arguments)
        controller.answer_echoes()
        assert not complaint or (command.refusal and command.refusal in complaint), f"{command}\n{complaint}"
    down = PortFlag.ADMIN_DOWN | PortFlag.LINK_DOWN
    wait_for(lambda: all(verifier.ports(p.switch)[p.number] & down for p in pipelines.down), "port status")


@dataclass
class Journey:
    """All that Open vSwitch may do with one frame, link by link."""

    ends: set[Copy] = field(default_factory=set)
    loops: bool = False
    traces: list[str] = field(default_factory=list)


def follow(datapath: Datapath, pipelines: Pipelines, entry: Port, frame: Frame) -> Journey:
    journey, finished = Journey(), set()

    def visit(arrival: Copy, path: tuple[Copy, ...]) -> None:
        journey.loops |= arrival in path
        if arrival in path or arrival in finished or arrival.port in pipelines.down:
            return
        beside = {"tun_id": arrival.tun_id or 0}
        answers = [datapath.forward(arrival.port, arrival.frame, beside)]
        if answers[0].hashed:
            answers += [
                datapath.forward(arrival.port, arrival.frame, beside, dp_hash) for dp_hash in HASHES[1:]
            ]
        journey.traces += {tuple(answer.copies): answer.text for answer in answers}.values()
        for copy in {copy for answer in answers for copy in answer.copies if copy.port not in pipelines.down}:
            links = [link for link in pipelines.topology.links if link.source == copy.port]
            for link in links:
                assert link.kind is not LinkKind.PATCH
                visit(replace(copy, port=link.target), (*path, arrival))
            if not links:
                journey.ends.add(copy.shown)
        finished.add(arrival)

    visit(Copy(entry, frame), ())
    return journey


def end_of(outcome: Outcome) -> Copy:
    port = CONTROLLER if outcome.fate is Fate.CONTROLLER else Port(outcome.switch, outcome.port)
    return Copy(
        port, frame_of(outcome.header.value), outcome.header.get("tun_id")[0] if port in TUNNEL else None
    )


def describe(what: str, copies: set[Copy]) -> list[str]:
    return sorted(f"{what}: {c.port} {Match.packet(c.frame.header)} tunnel {c.tun_id}" for c in copies)


def check_packet(datapath: Datapath, pipelines: Pipelines, verifier: Verifier, entry: Port) -> Journey:
    frame = pipelines.frame()
    journey = follow(datapath, pipelines, entry, frame)
    outcomes = verifier.trace(entry, frame.match)
    ends = {end_of(outcome) for outcome in outcomes if outcome.fate in (Fate.EXIT, Fate.CONTROLLER)}
    try:
        assert all(outcome.certain and outcome.fate is not Fate.UNKNOWN for outcome in outcomes)
        wrong = [*describe("extra", ends - journey.ends), *describe("missing", journey.ends - ends)]
        assert not wrong, "\n".join(wrong)
        assert any(outcome.fate is Fate.LOOP for outcome in outcomes) == journey.loops
    except AssertionError as error:
        ours = [f"{o.fate} {o.switch}:{o.port} {o.cause} {o.header}" for o in outcomes]
        error.add_note("\n".join([f"{entry} {frame.match}", *ours, *journey.traces]))
        raise
    return journey


def as_dumped(rule: Rule) -> Rule:
    """Less what a dump may not show: an option of the command, and which mask said "untagged"."""
    untagged = rule.match.get("vlan_tci") == (0, 0xFFFF)
    match = rule.match.with_field("vlan_tci", 0, 0x1FFF) if untagged else rule.match
    return replace(rule, match=match, flags=rule.flags & ~FlowFlag.CHECK_OVERLAP)


def check_dump(ovs: OpenVSwitch, pipelines: Pipelines, verifier: Verifier) -> None:
    def dump(command: str, switch: str) -> list[str]:
        text = ovs.ofctl(f"-OOpenFlow1{pipelines.minor}", "--no-names", command, switch)
        return [line for line in text.splitlines() if " reply " not in line]

    for switch in SWITCHES:
        built = {*map(as_dumped, verifier.rules(switch)), *verifier.groups(switch)}
        read = {as_dumped(Rule.parse(line)) for line in dump("dump-flows", switch)}
        read |= set(map(Group.parse, dump("dump-groups", switch)))
        lines = [f"wire: {one}" for one in built - read] + [f"dump: {one}" for one in read - built]
        assert not lines, "\n".join(sorted(lines, key=lambda line: line[5:]))


@pytest.mark.parametrize("seed", range(FIRST_SEED, FIRST_SEED + NETWORKS))
def test_the_model_forwards_as_the_switch_does_and_equals_its_dump(ovs, seed):
    pipelines = Pipelines(seed)
    build_bridges(ovs, pipelines)
    verifier = Verifier(pipelines.topology, ())
    with Controller(pipelines.minor, ovs.workspace.path) as controller:
        channel = Channel(Address("127.0.0.1", 0), Address("127.0.0.1", controller.port))
        with proxy_in_thread(Config((channel,), topology=pipelines.topology, policies=()), verifier) as port:
            for name in SWITCHES:
                ovs.set_controller(name, port)
            for _ in SWITCHES:
                controller.accept()
            install(ovs, pipelines, controller, verifier)

            datapath = Datapath(ovs)
            entries = [entry for entry in ENTRIES if entry not in pipelines.down] or [TUNNEL[1]]
            journeys = []
            for _ in range(PACKETS_A_NETWORK):
                controller.answer_echoes()
                journeys.append(check_packet(datapath, pipelines, verifier, pipelines.random.choice(entries)))
            check_dump(ovs, pipelines, verifier)
    copies, loops = sum(len(j.ends) for j in journeys), sum(j.loops for j in journeys)
    print(f"seed {seed}: {len(journeys)} packets, {copies} copies delivered, {loops} loop")
