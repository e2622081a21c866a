"""A match's condition on a discovered packet, held to the engine's reading of that packet's frame."""

import pytest

from veriproxy.explore.concolic import frames, rules
from veriproxy.explore.concolic.solver import Solver, Space
from veriproxy.explore.concolic.terms import negate
from veriproxy.explore.world.packets import header_bits
from veriproxy.model.match import Match

LAYOUT = frames.Layout({})
USUAL = frames.usual_packet(frames.Station(1, 1, 1), frames.Station(2, 2, 2))
SPACE = Space(LAYOUT.variables, (USUAL,), frames.SECOND_BEST, LAYOUT.limits)


@pytest.mark.parametrize(
    "text",
    [
        "dl_vlan=5,dl_vlan_pcp=3",
        "vlan_tci=0",
        "dl_dst=01:00:00:00:00:00/01:00:00:00:00:00",
        "arp,arp_op=2,arp_tpa=10.1.0.0/16,arp_tha=00:00:00:00:00:09",
        "icmp,icmp_type=3,icmp_code=4",
        "icmp6,icmp_type=135",
        "ip,nw_tos=8,nw_ecn=1,nw_ttl=1,nw_src=10.3.0.0/24",
        "ip,ip_frag=yes",
        "tcp,tcp_flags=+fin-syn,tp_dst=0x100/0xff00",
        "udp6,ipv6_dst=2001:db8::/32,tp_src=53",
    ],
)
def test_the_engine_agrees(text):
    match, solver = Match.parse(text), Solver()
    condition = rules.condition(LAYOUT, match)
    headers = [
        header_bits(LAYOUT.frame(solver.solve(SPACE, [one]))) for one in (condition, negate(condition))
    ]
    assert [header & match.mask == match.value for header in headers] == [True, False]
