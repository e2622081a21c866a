"""Findings and outcomes to report, made without a verifier."""

from veriproxy.model.change import parse_change
from veriproxy.model.match import Match
from veriproxy.model.packets import PacketSet
from veriproxy.model.rule import Rule
from veriproxy.model.topology import Port
from veriproxy.verify.policy import Response
from veriproxy.verify.verdict import Fate, Finding, Outcome, TracedHop

HOSTILE = 'a\x1b[2J\nBLOCKED\r\x9b\u202e"\\'


def hop(switch, in_port, out_port, *rules):
    return TracedHop(switch, in_port, out_port, tuple(map(Rule.parse, rules)))


def outcome(fate, port, *hops, certain=True, **more):
    return Outcome(
        Fate(fate), hops[-1].switch, port, Match.parse("ip,nw_dst=10.0.3.1"), certain, hops, **more
    )


LOOP = Finding(
    id=7,
    invariant="loop",
    action=Response.BLOCK,
    message="packets circle",
    certain=True,
    packets=PacketSet("ip,nw_dst=10.0.3.0/24") - PacketSet("ip,nw_dst=10.0.3.8/29"),
    example=Match.parse("ip,nw_dst=10.0.3.1"),
    path=(
        hop("s3", 3, 2, "priority=10,ip,nw_dst=10.0.3.0/24,actions=output:2"),
        hop("s1", 3, 2, "priority=10,ip,nw_dst=10.0.0.0/16,actions=output:2"),
        hop("s2", 3, 2, "priority=1,ip,actions=output:2"),
    ),
    back_at=0,
    change=parse_change("s3 add priority=10,ip,nw_dst=10.0.3.0/24,actions=output:2"),
)

BLACK_HOLE = Finding(
    id=8,
    invariant="blackhole",
    action=Response.ALARM,
    message="lost at core",
    certain=True,
    packets=PacketSet("ip"),
    example=Match.parse("ip"),
    path=(
        hop(
            "s1", 1, 12, "priority=5,actions=goto_table:1", "table=1,priority=5,ip,actions=dec_ttl,output:12"
        ),
        hop("core", 3, None),
    ),
    entries=(Port("s1", 1), Port("s1", 4)),
)
