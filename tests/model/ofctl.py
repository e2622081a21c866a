"""ovs-ofctl as the judge of what a text means, and seeded makers of text for it to judge."""

import random
import re
import subprocess
from collections.abc import Iterable

from veriproxy.lab.ovs import find_program

_PROTOCOLS = (
    *("eth_type=0x88cc", "ip", "ipv6", "tcp", "udp", "sctp", "icmp", "tcp6", "udp6", "sctp6", "icmp6"),
    *("arp", "rarp", "mpls", "mplsm"),
)


def reprinted(lines: Iterable[str], protocol: str = "OXM-OpenFlow13") -> list[str]:
    """Each line of an add-flows file as ovs-ofctl prints it, once it has been on the wire and back."""
    command = [find_program("ovs-ofctl"), "--no-names", "-O", "OpenFlow10,OpenFlow13,OpenFlow15"]
    result = subprocess.run(
        [*command, "-F", protocol, "parse-flows", "-"], input="\n".join(lines), capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr
    assert "decode error" not in result.stdout, result.stdout[-2000:]
    return re.findall(r"_FLOW_MOD.*?\(xid=\w+\): ADD (?:table:255 )?(.*)", result.stdout)


def _number(rng: random.Random, bits: int, maskable: bool = True) -> str:
    value = rng.choice([0, 1, rng.getrandbits(bits)])
    if maskable and rng.random() < 0.4:
        return f"{value:#x}/{rng.getrandbits(bits) | 1:#x}"
    return rng.choice([str(value), hex(value)]) if bits <= 64 else hex(value)


def _address(rng: random.Random, size: int) -> str:
    def one() -> str:
        octets = bytes(rng.choice([0, 0, 255, rng.getrandbits(8)]) for _ in range(size))
        return ".".join(map(str, octets)) if size == 4 else octets.hex(":", 1 if size == 6 else 2)

    # ovs-ofctl takes an IPv6 mask that starts with a digit for a prefix length.
    masks = ["", f"/f{one()[1:]}" if size == 16 else f"/{one()}"] + [f"/{rng.randint(1, size * 8)}"] * (
        size != 6
    )
    return one() + rng.choice(masks)


def _flags(rng: random.Random, names: str) -> str:
    chosen = rng.sample(names.split(), rng.randint(1, 3))
    return rng.choice(["|".join(chosen), "".join(rng.choice("+-") + name for name in chosen)])


def random_match(rng: random.Random) -> str:
    """A match that ovs-ofctl accepts, over the fields that Open vSwitch has, in any order."""
    protocol = rng.choice(_PROTOCOLS)
    fields = [
        f"in_port={rng.choice(['1', '65279', 'LOCAL', 'controller', '65534'])}",
        f"{rng.choice(['dl_src', 'eth_src'])}={_address(rng, 6)}",
        f"dl_dst={_address(rng, 6)}",
        rng.choice(
            ["dl_vlan=7", "dl_vlan=0,dl_vlan_pcp=5", "vlan_pcp=3", "vlan_vid=0x1010/0x1ff0", "vlan_vid=0"]
        ),
        *(f"{name}={_number(rng, 64)}" for name in ("metadata", "tun_id")),
        *(f"{name}={_number(rng, 32)}" for name in ("pkt_mark", "ct_mark", f"reg{rng.randrange(10)}")),
        f"xreg5={_number(rng, 64)}",
        f"xxreg3={_number(rng, 128)}",
        f"ct_label={_number(rng, 128)}",
        f"ct_zone={_number(rng, 16, False)}",
        f"conj_id={_number(rng, 32, False)}",
        f"ct_state={_flags(rng, 'new est rel rpl inv trk snat dnat')}",
        f"tun_dst={_address(rng, 4)}",
        "actset_output=3",
    ]
    if protocol in ("ip", "tcp", "udp", "sctp", "icmp", "arp", "rarp"):
        fields += [f"nw_src={_address(rng, 4)}", f"ip_dst={_address(rng, 4)}"]
    if protocol.endswith("6"):
        fields += [f"ipv6_src={_address(rng, 16)}", f"ipv6_dst={_address(rng, 16)}"]
        fields.append(f"ipv6_label={_number(rng, 20, False)}")
    if protocol.endswith("arp"):
        fields += [f"arp_sha={_address(rng, 6)}", f"arp_tha={_address(rng, 6)}", "arp_op=2"]
    elif protocol.startswith("mpls"):
        fields += [f"mpls_label={_number(rng, 20, False)}", "mpls_tc=5", "mpls_bos=1", "mpls_ttl=9"]
    elif "=" not in protocol:
        fields += [rng.choice(["nw_tos=184", "ip_dscp=11"]), "nw_ecn=2", f"nw_ttl={_number(rng, 8, False)}"]
        fields.append(f"nw_frag={rng.choice(['no', 'first', 'yes', 'not_later'])}")
    if protocol.startswith(("tcp", "udp", "sctp")):
        fields += [f"tp_src={_number(rng, 16)}", f"{protocol.rstrip('6')}_dst={_number(rng, 16)}"]
    if protocol.startswith("tcp"):
        fields.append(f"tcp_flags={_flags(rng, 'fin syn rst psh ack urg ece cwr ns')}")
    if protocol.startswith("icmp"):
        fields += [rng.choice(["icmp_type=3", "tp_src=8"]), "icmp_code=4"]
    chosen = [protocol, *rng.sample(fields, rng.randint(0, 5))]
    rng.shuffle(chosen)
    return ",".join(chosen)
