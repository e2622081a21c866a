"""Rules and groups that between them use every field and action that Open vSwitch and the model share."""

# What OpenFlow 1.0 and 1.1 can both match.
BASIC_MATCHES = [
    "in_port=7",
    "in_port=LOCAL",
    "in_port=CONTROLLER",
    "dl_src=00:11:22:33:44:55,dl_dst=aa:bb:cc:dd:ee:ff",
    "dl_vlan=100",
    "dl_vlan=0",
    "dl_vlan=0xffff",
    "dl_vlan=4095,dl_vlan_pcp=5",
    "dl_type=0x88cc",
    "ip,nw_src=10.1.0.0/16,nw_dst=192.168.3.4",
    "ip,nw_dst=128.0.0.0/1,nw_tos=184,nw_proto=47",
    "tcp,tp_src=1024,tp_dst=80",
    "udp,tp_dst=53",
    "sctp,tp_src=9",
    "icmp,icmp_type=3,icmp_code=1",
    "arp,arp_op=2,arp_spa=10.0.0.0/8,arp_tpa=10.0.0.2",
    "rarp,arp_op=3",
]

# What OpenFlow 1.1 adds.
MASKED_MATCHES = [
    "dl_dst=01:00:00:00:00:00/01:00:00:00:00:00,dl_src=00:11:00:00:00:55/ff:ff:00:00:00:ff",
    "ip,nw_src=10.0.0.1/255.0.0.255",
    "mpls,mpls_label=1048575,mpls_tc=5",
    "mplsm,mpls_label=3",
    "metadata=0x1200000000000034/0xff000000000000ff",
]

# What needs NXM or OXM.
EXTENSIBLE_MATCHES = [
    "vlan_tci=0x1000/0x1000",
    "vlan_tci=0x1064/0x1ffc",
    "vlan_tci=0x0000/0x1fff",
    "ip,nw_ecn=2,ip_dscp=63,nw_ttl=1",
    "ip,nw_frag=later",
    "ipv6,nw_frag=no",
    "tcp,tp_dst=0x1000/0xf000,tcp_flags=+syn-ack",
    "tcp6,tp_src=22,ipv6_src=2001:db8::/32,ipv6_dst=::1/::ffff:0:ff",
    "udp6,tp_src=546,ipv6_label=0xabcde",
    "sctp6,tp_dst=7,ipv6_label=0x10000/0xf0000",
    "icmp6,icmp_type=135,icmp_code=0,nd_target=fe80::1,nd_sll=00:00:00:00:00:01",
    "icmp6,icmp_type=136,nd_target=fe80::/10,nd_tll=00:00:00:00:00:02",
    "arp,arp_sha=00:00:00:00:00:03,arp_tha=02:00:00:00:00:00/ff:00:00:00:00:00",
    "mpls,mpls_bos=1,mpls_ttl=9",
    "tun_id=0x123456789,tun_src=10.0.0.0/8,tun_dst=10.0.0.9",
    "pkt_mark=0x10/0xf0",
    "xreg1=0x100000002",
    "xxreg3=0x10000000000000000000000000000002/0xf000000000000000000000000000000f",
    "ct_state=+trk+est-rel,ct_zone=5,ct_mark=0x1/0x1,ct_label=0x20000000000000001",
    "ct_state=+trk+new,ip,ct_nw_src=10.0.0.0/8,ct_nw_dst=1.2.3.4,ct_nw_proto=6,ct_tp_src=1,ct_tp_dst=2",
    "ct_state=+trk+est,ipv6,ct_ipv6_src=2001::/16,ct_ipv6_dst=::5",
    "conj_id=77",
    "actset_output=3",
    *(f"reg{number}={number + 1:#x}/0xffff" for number in range(16)),
]

# Each is a match that the actions are consistent with, and the actions.
ACTIONS = """
    ip drop
    ip output:1,output:65279,in_port,normal,flood,all,local
    ip controller:128,controller
    ip controller(reason=no_match,max_len=64,id=3)
    ip controller(userdata=01.02.03,pause)
    ip enqueue:2:9
    ip set_queue:4,output:1,pop_queue
    ip group:1
    ip output:NXM_NX_REG3[4..19]
    ip output:OXM_OF_PKT_REG1[0..15]
    ip mod_dl_src:00:00:00:00:00:01,mod_dl_dst:00:00:00:00:00:02
    ip mod_nw_src:1.2.3.4,mod_nw_dst:5.6.7.8,mod_nw_tos:32,mod_nw_ecn:1,mod_nw_ttl:9
    tcp mod_tp_src:1,mod_tp_dst:2
    udp set_field:5->udp_src,set_field:6->udp_dst
    sctp set_field:5->sctp_src
    icmp set_field:0->icmp_type,set_field:1->icmp_code
    ip set_field:7->ip_dscp,dec_ttl,dec_ttl(1,2)
    ip set_field:10.0.0.0/8->nw_dst
    ipv6 set_field:2001:db8::1->ipv6_src,set_field:0x12345->ipv6_label
    icmp6,icmp_type=135 set_field:fe80::2->nd_target,set_field:00:00:00:00:00:09->nd_sll
    arp load:2->NXM_OF_ARP_OP[],move:NXM_OF_ARP_SPA[]->NXM_OF_ARP_TPA[],set_field:00:00:00:00:00:09->arp_sha
    ip mod_vlan_vid:10,mod_vlan_pcp:3
    dl_vlan=3 mod_vlan_vid:10,mod_vlan_pcp:3,strip_vlan
    dl_vlan=3 set_field:4101->vlan_vid,set_field:2->vlan_pcp
    ip load:0x1005->NXM_OF_VLAN_TCI[0..12]
    ip push_mpls:0x8847,set_mpls_label:5,set_mpls_tc:2,set_mpls_ttl:64,dec_mpls_ttl
    mpls pop_mpls:0x0800
    ip set_tunnel:5,set_tunnel64:0x100000000,set_field:10.0.0.1->tun_dst
    ip load:0x5->NXM_NX_REG0[4..7],load:0xffffffffffffffff->NXM_NX_XXREG1[32..95]
    ip load:0x3->NXM_NX_XXREG0[100..103],set_field:0x9->metadata,set_field:0x1/0x1->pkt_mark
    arp move:NXM_OF_ARP_OP[]->NXM_NX_REG0[4..19],push:NXM_OF_ARP_OP[],move:NXM_NX_CT_STATE[]->NXM_NX_REG1[]
    ip load:0->NXM_OF_IN_PORT[]
    ip move:NXM_OF_ETH_SRC[]->NXM_OF_ETH_DST[],move:NXM_NX_REG0[1..6]->OXM_OF_METADATA[40..45]
    ip push:NXM_NX_REG0[],push:NXM_OF_IP_SRC[8..15],pop:NXM_NX_REG1[0..7],pop:NXM_OF_IP_DST[]
    ip resubmit:3,resubmit(,9),resubmit(LOCAL,10),exit
    ip note:01.02.03.04.05.06,output:1
    ip conjunction(5,1/2),conjunction(6,3/3)
    ip clone(output:1,clone(mod_nw_dst:1.1.1.1,output:2),clone()),output:3
    ip ct,ct_clear,ct(table=9,zone=7),ct(commit,force,zone=NXM_NX_REG2[16..31])
    tcp ct(commit,alg=ftp,exec(load:1->NXM_NX_CT_MARK[0],move:NXM_NX_REG0[]->NXM_NX_CT_LABEL[32..63]))
    ip ct(commit,nat(src=10.0.0.1-10.0.0.9:100-200,random,persistent))
    ip ct(commit,table=9,nat(dst=10.0.0.1:80,hash),exec(set_field:5->ct_mark))
    ipv6 ct(commit,nat(dst=[2001::1]-[2001::9]:1-2)),ct(table=9,nat)
    ip learn(table=9,NXM_OF_VLAN_TCI[0..11],NXM_OF_ETH_DST[]=NXM_OF_ETH_SRC[],output:NXM_OF_IN_PORT[])
    ip learn(table=9,priority=5,idle_timeout=1,hard_timeout=2,cookie=0x3,eth_type=0x800,nw_src=1.2.3.4)
    ip learn(delete_learned,limit=4,fin_idle_timeout=6,fin_hard_timeout=7,load:9->NXM_NX_REG1[3..8])
    ip learn(table=9,send_flow_rem,load:NXM_NX_TUN_ID[]->NXM_NX_TUN_ID[],xxreg0=0x100000000000000002)
    ip output:1,write_metadata:0x10/0xf0
    ip goto_table:9
    ip multipath(eth_src,50,modulo_n,1,0,NXM_NX_REG0[]),bundle(eth_src,0,hrw,ofport,members:4,8)
    tcp fin_timeout(idle_timeout=1),sample(probability=9,collector_set_id=1),output(port=1,max_len=100)
    ip check_pkt_larger(1500)->NXM_NX_REG0[0],set_field:2001::1->tun_ipv6_dst
"""

# What OpenFlow 1.0 can't say.
INSTRUCTIONS = """
    ip push_vlan:0x8100,mod_vlan_vid:100,push_vlan:0x88a8,pop_vlan
    ip output:1,clear_actions,write_actions(mod_nw_dst:1.1.1.1,output:2),write_metadata:0x1,goto_table:9
    ip write_actions(group:1)
    ip clear_actions
"""

GROUPS = [
    "group_id=1,type=all",
    "group_id=2,type=all,bucket=output:1,bucket=mod_dl_dst:00:00:00:00:00:01,output:2,bucket=drop",
    "group_id=3,type=select,bucket=weight:5,output:1,bucket=output:2,bucket=weight:0,watch_port:3,output:3",
    "group_id=4,type=indirect,bucket=clone(group:1),resubmit(,9)",
    "group_id=4294967040,type=ff,bucket=watch_port:4,output:1,bucket=watch_group:1,group:1",
]


def rules(protocol: str) -> list[str]:
    """All that a protocol can say, each at a priority of its own."""
    matches = list(BASIC_MATCHES)
    if "OpenFlow10" not in protocol:
        matches += MASKED_MATCHES
    if "XM" in protocol:
        matches += EXTENSIBLE_MATCHES
    actions = ACTIONS if "OpenFlow10" in protocol or "NXM" in protocol else ACTIONS + INSTRUCTIONS
    lines = [f"{each} actions=output:1" for each in matches]
    lines += [" actions=".join(each.split()) for each in actions.splitlines() if each]
    if "XM" not in protocol:
        lines = [each for each in lines if "set_field" not in each]
    if "OpenFlow10" in protocol:
        lines = [each for each in lines if "write_metadata" not in each]
    lines.append("table=3,cookie=0x1234,idle_timeout=600,hard_timeout=700,send_flow_rem actions=drop")
    if protocol.endswith(("14", "15")):
        lines.append("importance=9,no_packet_counts,no_byte_counts,reset_counts,check_overlap actions=drop")
    return [f"priority={priority},{line}" for priority, line in enumerate(lines)]


PROTOCOLS = [
    "OpenFlow10+table_id",
    "NXM+table_id",
    "OpenFlow11",
    *(f"OXM-OpenFlow1{minor}" for minor in range(2, 6)),
]
