"""Healthy traffic and rule churn on Open vSwitch, with every source of evidence on, give no fault.

It lasts $VERIPROXY_SOAK seconds, or else a few.
"""

import os
import random
import time
from itertools import count

import pytest

from tests.audit.network import build, connect, running_proxy, send, udp
from tests.audit.test_sflow import COLLECTING, sample_everything
from tests.proxy.harness import OF13, Controller, encode_flows, encode_groups
from tests.support import wait_for
from veriproxy.report.faults import format_fault

SECONDS = float(os.environ.get("VERIPROXY_SOAK") or 5)
RATE = 50  # a second: bursts of packets, and changes
# Leaf n has hosts at ports 1 and 2, in 10.n.0.0/16, and reaches spine m by port 2 + m.
LEAVES, SPINES = range(1, 4), range(1, 3)
SWITCHES = [*(f"l{n}" for n in LEAVES), *(f"s{m}" for m in SPINES)]
LINKS = [(f"l{n}:{2 + m}", f"s{m}:{n}") for n in LEAVES for m in SPINES]
HOSTS = [f"l{n}:{port}" for n in LEAVES for port in (1, 2)]
SUBNETS = range(12)  # of each leaf; the last ones never change, so they are judged against one state alone
CHANGING = SUBNETS[:8]


def groups(ports):
    return "type=select," + ",".join(f"bucket=output:{port}" for port in ports)


def first_rules(switch):
    n = int(switch[1])
    if switch[0] == "s":
        return [f"priority=10,ip,nw_dst=10.{leaf}.0.0/16,actions=dec_ttl,output:{leaf}" for leaf in LEAVES]
    return [
        "priority=20,udp,tp_dst=23,actions=drop",
        "priority=10,ip,actions=goto_table:1",
        f"table=1,priority=10,ip,nw_dst=10.{n}.0.0/16,actions=output:1",
        *(f"table=1,priority=5,in_port={2 + m},actions=drop" for m in SPINES),
        "table=1,priority=1,ip,nw_dst=10.0.0.0/14,actions=group:1",
    ]


def churn(switch):
    """The changes that a switch may be sent at any time. None makes a loop."""
    n = int(switch[1])
    for leaf in LEAVES:
        if switch[0] == "s":
            table, choices = 0, [f"output:{leaf}", f"mod_nw_tos:32,output:{leaf}", "drop"]
        elif leaf == n:
            table, choices = 1, ["output:2", "output:1,output:2", "mod_vlan_vid:7,output:2", "controller:64"]
        else:
            table, choices = 1, ["output:3", "output:4", "output:3,output:4", "group:2", "drop"]
        for subnet in CHANGING:
            rule = f"table={table},priority=30,ip,nw_dst=10.{leaf}.{subnet}.0/24"
            yield from (f"add {rule},actions={actions}" for actions in choices)
            yield f"add {rule},hard_timeout=2,actions={choices[0]}"
            yield f"add {rule},idle_timeout=1,send_flow_rem,actions={choices[1]}"
            yield f"modify_strict {rule},actions={choices[2]}"
            yield f"delete_strict {rule}"
        yield f"modify table={table},ip,nw_dst=10.{leaf}.0.0/22,actions={choices[0]}"
        yield f"delete table={table},ip,nw_dst=10.{leaf}.4.0/22"


@pytest.mark.timeout(SECONDS + 300)
def test_healthy_traffic_with_rule_churn_gives_no_fault(ovs):
    audit = "audit: {tables: 2, sflow: '127.0.0.1:0', postcards: udp, probes: 200}"
    text, chance = build(ovs, SWITCHES, LINKS, HOSTS) + audit, random.Random(0)
    changes = {name: encode_flows(OF13, *churn(name)) for name in SWITCHES}
    regroupings = encode_groups(OF13, *(f"modify group_id=2,{groups(ports)}" for ports in ([3], [4], [3, 4])))
    with Controller() as controller, running_proxy(ovs.workspace.path, text, controller) as proxy:
        connect(ovs, SWITCHES, *proxy.ports)
        sessions = dict(zip(SWITCHES, controller.accept_all(len(SWITCHES)), strict=True))
        for name, session in sessions.items():
            if name[0] == "l":
                assert session.groups(*(f"group_id={group},{groups([3, 4])}" for group in (1, 2))) == []
                changes[name] += regroupings
            assert session.flows(*first_rules(name)) == []
        port = COLLECTING.search("\n".join(proxy.notes))[1]
        sample_everything(ovs, port, SWITCHES, [*HOSTS, *(end for link in LINKS for end in link)])
        proxy.wait_until_ready(*SWITCHES)
        evidence, serials, sent = proxy.proxy.audit.faults.evidence, count(), 0

        def packet():
            target = f"10.{chance.choice(LEAVES)}.{chance.choice(SUBNETS)}.{chance.randrange(1, 9)}"
            ports = {"port": chance.choice([7, 7, 7, 23]), "source_port": chance.randrange(1000, 1016)}
            return udp(target, serial=next(serials), **ports)

        def judged():
            return all(
                evidence[key] for key in (("sflow", "sound"), ("postcards", "checked"), ("probes", "sound"))
            )

        began = time.monotonic()
        while (now := time.monotonic()) < began + SECONDS or not (judged() or now > began + 120):
            send(ovs, chance.choice(HOSTS), packet(), packet())
            name = chance.choice(SWITCHES)
            some = chance.choices(changes[name], k=chance.choice([1] * 30 + [20]))
            if chance.random() < 0.5:
                sessions[name].send(*some)
            else:
                assert sessions[name].transact(some) == []
                sessions[name].seen.clear()
            sent += len(some)
            time.sleep(max(now + 1 / RATE - time.monotonic(), 0))
        over = time.monotonic() + 3  # the evidence of the last packets has been judged by then
        wait_for(lambda: time.monotonic() > over)
        print(f"{next(serials):,} packets, {sent:,} changes, {sorted(evidence.items())}")
        assert not proxy.raised, proxy.ask(lambda: "\n".join(map(format_fault, proxy.raised[:20])))
        assert judged()
