"""The ways in which apps read packets: each must get an input for both outcomes, or admit a gap."""

import dpkt
import pytest

from tests.explore.concolic.handlers import Handler

HEADERS = """
pkt = packet.Packet(msg.data)
eth = pkt.get_protocol(ethernet.ethernet)
"""
NEEDS = {"ip.": "ipv4.ipv4", "seg.": "tcp.tcp", "req.": "arp.arp", "six.": "ipv6.ipv6", "tag.": "vlan.vlan"}


def asking(folder, condition, **options):
    lines = [
        f"if ({name[:-1]} := pkt.get_protocol({kind})) is None: return None"
        for name, kind in NEEDS.items()
        if name in condition
    ]
    *before, last = condition.split("; ")
    return Handler(folder, HEADERS + "\n".join([*lines, *before, f"return bool({last})"]), **options)


FOLLOWED = [
    # numbers
    "eth.ethertype == 0x88CC",
    "eth.ethertype < 0x600",
    "seg.dst_port == 31337 and seg.src_port == 7",
    "1000 < seg.dst_port <= 1001",
    "seg.dst_port * 3 + 7 == seg.src_port - 11 and seg.dst_port > 900",
    "seg.dst_port % 977 == 976 and seg.dst_port // 977 == 9",
    "divmod(-seg.dst_port, 100) == (-13, 66)",
    "(seg.seq >> 4) ^ (seg.ack << 1) == 0xBEEF and ~seg.seq & 3 == 1",
    "abs(seg.dst_port - 5000) < 2",
    "max(seg.src_port, seg.dst_port) == 60001",
    "seg.has_flags(tcp.TCP_FIN, tcp.TCP_URG)",
    "seg.bits & tcp.TCP_RST",
    "ip.ttl <= 1",
    "ip.tos >> 2 == 46",
    "ip.total_length > 1400",
    "msg.total_len == 777",
    "len(msg.data) == 999",
    "tag.vid == 300 and tag.pcp == 5",
    "req.opcode == arp.ARP_REPLY and req.dst_ip == '10.9.8.7'",
    "isinstance(seg.dst_port, int) and type(ip.dst) is str and seg.dst_port == 9",
    # text
    "eth.dst == '0a:1b:2c:3d:4e:5f'",
    "eth.dst.upper() == '0A:1B:2C:3D:4E:5F'",
    "eth.dst == eth.src",
    "eth.dst.startswith(('33:33', '01:00:5e'))",
    "eth.dst[:8] == '00:16:3e' and eth.dst[-1] == 'c'",
    "int(eth.dst.split(':')[0], 16) & 3 == 2",
    "int(eth.dst.replace(':', ''), 16) == 123456789",
    "eth.dst[1] in '2ae'",
    "ip.dst.startswith('192.168.')",
    "ip.dst.startswith('172.2')",
    "ip.dst.endswith('.255')",
    "ip.dst.endswith('07')",
    "'.66.' in ip.dst",
    "'77' in ip.dst",
    "ip.dst[:6] == '172.16'",
    "len(ip.dst.split('.')[1]) == 3",
    "ip.dst.split('.')[2] == '42'",
    "int(ip.dst.split('.')[-1]) > 250",
    "list(map(int, ip.dst.split('.'))) == [9, 8, 7, 6]",
    "ip.dst.rsplit('.', 1)[0] != ip.src.rsplit('.', 1)[0]",
    "'.'.join(ip.dst.split('.')[:2]) + '.0.0' == '10.77.0.0'",
    "f'{ip.dst}:{seg.dst_port}' == '10.1.1.1:443'",
    "'%s/%d' % (ip.dst, seg.dst_port) in {'10.1.1.1/443'}",
    "'{}-{:04x}'.format(ip.dst, seg.dst_port) == '1.2.3.4-beef'",
    "str(seg.dst_port) == '8080'",
    "six.dst == '2001:db8::7'",
    "six.dst.startswith('2001:')",
    # containers
    "seg.dst_port in (22, 23)",
    "seg.dst_port in set(range(6000, 7000))",
    "seg.dst_port in range(6001, 7000, 7)",
    "ip.dst not in ['10.0.0.2', '10.0.0.3', '255.255.255.255']",
    "{'10.5.5.5': 1}.get(ip.dst)",
    "(ip.dst, seg.dst_port) in {('10.5.5.5', 25): 1}",
    "{ip.dst, ip.src} == {ip.src}",
    "{ip.dst, ip.src} & {'10.5.5.5'}",
    "{seg.dst_port} <= {22, 23}",
    "not {22, 23}.isdisjoint({seg.dst_port})",
    "left = {seg.dst_port}; left -= {22}; left",
    "seen = {}; seen[seg.dst_port] = 1; 4444 in seen",
    "seen = {p: 1 for p in (seg.dst_port, seg.src_port)}; len(seen) == 1",
    "count = collections.defaultdict(int, {5: 1}); count[seg.dst_port] += 1; count[5] == 2",
    "[0, 0, 0, 1, 0][seg.dst_port % 5]",
    "Key = collections.namedtuple('Key', 'a b'); Key(ip.dst, 1) in {Key('10.4.4.4', 1)}",
    # addresses
    "ipaddress.ip_address(ip.dst) in ipaddress.ip_network('172.16.4.0/22')",
    "ipaddress.IPv4Address(ip.dst).is_multicast",
    "ipaddress.ip_address(ip.dst).is_private",
    "ipaddress.ip_address(six.dst) in ipaddress.ip_network('2001:db8::/32')",
    "int(ipaddress.ip_address(ip.dst)) & 0xFF00 == 0x4200",
    "netaddr.IPAddress(ip.dst) in netaddr.IPNetwork('172.16.4.0/22')",
    "netaddr.IPAddress(ip.dst).is_loopback()",
    "ip.dst in netaddr.IPNetwork('172.16.4.0/22')",
    "struct.unpack('!I', socket.inet_aton(ip.dst))[0] == 0x01020304",
    "iplib.ipv4_to_int(ip.dst) >> 8 == 0x0A0101",
    "addrconv.ipv4.text_to_bin(ip.dst)[1] == 99",
    "mac.is_multicast(mac.haddr_to_bin(eth.dst))",
    # headers and bytes
    "udp.udp in pkt",
    "pkt.get_protocols(lldp.lldp)",
    "pkt[0].dst == '02:00:00:00:00:09'",
    "(m := pkt.get_protocol(icmp.icmp)) and m.type == 8 and m.data.seq == 77",
    "(m := pkt.get_protocol(icmpv6.icmpv6)) and m.type_ == icmpv6.ND_NEIGHBOR_SOLICIT",
    "packet.Packet(array.array('B', msg.data)).get_protocol(arp.arp)",
    "ethernet.ethernet.parser(msg.data)[0].ethertype == 0x8942",
    "msg.data[12:14] == b'\\x88\\xf7'",
    "msg.data[12:14] == b'\\x08\\x00' and msg.data[14:][9] == 47",
    "mac.haddr_to_str(struct.unpack_from('!6s6sH', msg.data)[0]) == '02:00:00:00:00:09'",
    "int.from_bytes(msg.data[:2], 'little') == 0x1234",
    "msg.data[:3].hex() == '0180c2'",
]


@pytest.mark.parametrize("condition", FOLLOWED)
def test_a_condition_gets_a_packet_for_each_outcome(tmp_path, condition):
    results, gaps = asking(tmp_path, condition).packets()
    assert set(results) - {None} == {True, False}
    assert gaps == ()


@pytest.mark.parametrize(
    ("condition", "cause"),
    [
        ("zlib.crc32(eth.dst.encode()) == 12345", "only 4 values of eth_dst were tried"),
        ("re.match(r'10\\.7\\.', ip.dst)", "only 4 values of ipv4_dst were tried, because of match()"),
        ("hash((ip.dst, seg.dst_port)) % 1000003 == 1", "because of hash()"),
        ("math.sqrt(seg.dst_port) == 77", "only 4 values of tp_dst"),
        ("'7777' in str(eth)", "eth_dst"),
        ("'7777' in repr(pkt)", "many fields"),
        ("b'GET' in msg.data", "many fields"),
        ("msg.data[58] == 7", "does not vary the payload"),
        ("seg.option is not None", "no options"),
        ("b'GET' in msg.buf", "raw bytes"),
        ("left = {22}; left -= {seg.dst_port}; left", "changes a set"),
        ("frozenset([ip.src, ip.dst]) in {frozenset(['10.0.0.1', '10.5.5.5'])}", "ipv4_dst"),
        ("ipv4.ipv4.get_packet_type(ip.proto) is None", "ip_proto"),
        ("ip.csum == 7", "does not vary checksums"),
        ("pkt.get_protocol(dhcp.dhcp)", "no packets with a header of the class dhcp"),
        ("any(p.protocol_name == 'sctp' for p in pkt)", "goes through all headers"),
        ("m = msg.datapath.ofproto_parser.OFPMatch(tcp_dst=seg.dst_port); m['tcp_dst'] == 99", "tp_dst"),
        ("box = types.SimpleNamespace(); box.to = ip.dst; '10.7.' in str(box)", "ipv4_dst"),
        ("sum(seg.seq == i for i in range(1000, 1450)) > 1", "tests of one input"),
    ],
)
def test_what_cannot_be_followed_is_a_gap(tmp_path, condition, cause, monkeypatch):
    monkeypatch.setattr("veriproxy.explore.concolic.paths.MAX_RUNS", 40)
    _, gaps = asking(tmp_path, condition).packets()
    assert any(gap.startswith("app.py:") and cause in gap for gap in gaps), gaps


def test_a_small_value_is_tried_in_full_where_it_cannot_be_followed(tmp_path):
    results, gaps = asking(tmp_path, "math.factorial(seg.dst_port & 7) == 5040").packets()
    assert True in results
    assert gaps == ()


def test_too_many_paths_are_a_gap(tmp_path, monkeypatch):
    monkeypatch.setattr("veriproxy.explore.concolic.paths.MAX_RUNS", 20)
    _, gaps = asking(tmp_path, "[1 for i in range(16) if seg.dst_port >> i & 1]").packets()
    assert any("only 20 of the handler's paths were tried" in gap for gap in gaps)


def test_a_condition_that_is_too_hard_is_a_gap(tmp_path, monkeypatch):
    monkeypatch.setattr("veriproxy.explore.concolic.solver.EFFORT", 10_000)
    _, gaps = asking(tmp_path, "seg.seq * seg.ack == 4294967291 * 4294967279").packets()
    assert any("too hard for the solver" in gap for gap in gaps)


def test_a_library_that_fails_on_a_symbolic_value_is_a_gap_even_if_the_app_hides_it(tmp_path):
    body = """
class Holder:
    def __str__(self): return eth.dst
try:
    return "%s" % Holder() == "02:00:00:00:00:09"
except Exception:
    return None
"""
    _, gaps = Handler(tmp_path, HEADERS + body).packets()
    assert any("a library failed on a symbolic value" in gap for gap in gaps)


def test_logging_and_sending_cost_no_packets_and_no_gaps(tmp_path):
    body = """
parser, ip = msg.datapath.ofproto_parser, pkt.get_protocol(ipv4.ipv4)
logging.getLogger("app").info("from %s: %s", eth.dst, pkt)
logging.debug(f"{eth} {eth.dst!r:>20} {eth.ethertype:#x}" + " %s %5s" % (str(pkt), eth.dst))
print(json.dumps({"to": eth.dst}), hex(eth.ethertype), msg)
reply = packet.Packet()
reply.add_protocol(ethernet.ethernet(eth.src, eth.dst, eth.ethertype))
reply.serialize()
parser.OFPPacketOut(msg.datapath, msg.buffer_id, msg.match["in_port"], [], reply.data)
if match := parser.OFPMatch(eth_dst=eth.dst):
    return type(parser.OFPFlowMod(msg.datapath, match=match)).__name__
"""
    assert Handler(tmp_path, HEADERS + body).packets() == (["OFPFlowMod"] * 3, ())  # 2 pings, and ARP


def test_exceptions_are_paths_too(tmp_path):
    body = "{80: 'web'}[seg.dst_port] * (100 // (ip.ttl - 7) > 0)"
    results, gaps = asking(tmp_path, body).packets()
    assert {"KeyError", "ZeroDivisionError", True} <= set(results)
    assert gaps == ()


def test_a_match_statement_gets_a_packet_for_each_case(tmp_path):
    body = """
match pkt.get_protocol(udp.udp):
    case udp.udp(dst_port=53 | 5353): return "dns"
    case udp.udp(src_port=123): return "ntp"
    case None: return "other"
"""
    results, gaps = Handler(tmp_path, HEADERS + body).packets()
    assert (set(results), gaps) == ({"dns", "ntp", "other", None}, ())


@pytest.mark.parametrize(("version", "port"), [(4, "msg.match['in_port']"), (1, "msg.in_port")])
def test_a_branch_for_another_port_or_reason_gets_its_packet(tmp_path, version, port):
    handler = asking(tmp_path, f"{port} == 9 and msg.reason == 1 and seg.dst_port == 2049", version=version)
    assert handler.packets()[1] == ()
    assert 2049 in {getattr(dpkt.ethernet.Ethernet(f).data.data, "dport", None) for f in handler.frames}


def test_the_source_is_the_senders_own_unless_it_may_spoof(tmp_path):
    condition = "ip.src == '10.6.6.6' and eth.src == '02:00:00:00:00:66'"
    assert True not in asking(tmp_path, condition).packets()[0]
    assert True in asking(tmp_path, condition, spoof=True).packets()[0]


def test_packets_go_to_real_hosts_where_they_can(tmp_path):
    handler = asking(tmp_path, "eth.dst != '00:00:00:00:00:02' and seg.dst_port == 22")
    results, _ = handler.packets()
    frame = dpkt.ethernet.Ethernet(handler.frames[results.index(True)])
    assert (frame.dst[-1], frame.data.dst) == (3, bytes([10, 0, 0, 3]))


def test_checksums_and_lengths_are_right(tmp_path):
    body = "return [kind in pkt for kind in (vlan.vlan, ipv6.ipv6, tcp.tcp, udp.udp, icmpv6.icmpv6)]"
    handler = Handler(tmp_path, HEADERS + body + ", msg.total_len > 200")
    handler.packets()
    checked = 0
    for frame in handler.frames:
        ip = dpkt.ethernet.Ethernet(frame).data
        if hasattr(getattr(ip, "data", None), "sum") and (ip.v, ip.p) not in [(4, 58), (6, 1)]:
            sent, ip.sum, ip.data.sum = bytes(ip), 0, 0
            assert bytes(ip) == sent and sent in frame
            checked += 1
    assert checked >= 16
