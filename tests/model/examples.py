"""Texts that between them use every action."""

MATCH = "tcp,dl_vlan=1"  # satisfies the prerequisites of OTHER_SPELLINGS

# A match, and actions that we print just as ovs-ofctl does in OpenFlow 1.3.
PRINTED_BY_OVS = [
    ("ip", "drop"),
    ("ip", "2,output:3,normal,flood,all,in_port,local,table,65533,controller,controller:128"),
    ("ip", "output:reg0[0..15],output:NXM_NX_REG1[],output:reg2"),
    ("ip", "controller(reason=no_match,id=3,max_len=10,userdata=01.02,pause),controller(max_len=5)"),
    ("ip", "meter:1,controller(meter_id=4),group:7"),
    ("ip", "mod_dl_src:0:0:0:0:0:1,mod_dl_dst:00:00:00:00:00:02,mod_nw_src:1.2.3.4,mod_nw_dst:4.3.2.1"),
    ("ip", "mod_nw_tos:8,mod_nw_ttl:4,dec_ttl,set_tunnel:5,set_tunnel64:6"),
    ("ip", "set_field:1.2.3.0/24->nw_dst,load:1->reg0[3],load:0->reg1[4..7],load:0x7->xxreg0[100..111]"),
    ("ip", "set_field:5->in_port,set_field:0xa->metadata,set_field:1->pkt_mark,set_field:1->nw_ecn"),
    ("tcp", "set_field:5->tcp_src"),
    ("udp6", "set_field:5->udp_dst"),
    ("ipv6", "set_field:2001:db8::1->ipv6_dst,set_field:5->ipv6_label"),
    ("arp", "set_field:2->arp_op,set_field:1.2.3.4->arp_spa,move:arp_sha->arp_tha"),
    ("ip", "move:eth_src->eth_dst,move:in_port->reg0[0..15],push:reg0,pop:xreg1[3..4]"),
    ("ip", "push_vlan:0x8100,set_field:4196->vlan_vid,set_field:3->vlan_pcp,strip_vlan,push_vlan:0x88a8"),
    ("ip", "push_mpls:0x8847,set_mpls_label:4,set_mpls_tc:1,set_mpls_ttl:3,dec_mpls_ttl,pop_mpls:0x800"),
    ("ip", "set_queue:3,pop_queue,note:01.02,note,exit"),
    ("ip", "resubmit:3,resubmit(3,4),resubmit(,4),resubmit(in_port,4),resubmit(local)"),
    ("ip", "clone(),clone(dec_ttl,clone(output:1)),output:2"),
    ("ip", "conjunction(7,1/2),conjunction(8, 64/64)"),
    ("ip", "ct,ct(table=3,zone=reg13[0..15]),ct(nat),ct_clear"),
    ("tcp", "ct(force,commit,alg=ftp,zone=5,exec(set_field:1->ct_mark,load:1->ct_label[70]),table=3)"),
    ("tcp", "ct(commit,nat(src=1.2.3.4-1.2.3.9:10-20,random,persistent)),ct(commit,nat(dst=1.2.3.4))"),
    ("tcp6", "ct(commit,nat(dst=[::1]-[::2]:10,hash)),ct(commit,nat(src=::1)),ct(commit,nat(src))"),
    ("ip", "learn(),learn(table=3,idle_timeout=1,hard_timeout=2,fin_idle_timeout=3,fin_hard_timeout=4)"),
    ("ip", "learn(priority=5,send_flow_rem,delete_learned,cookie=5,limit=3,eth_type=0x800,nw_dst=1.2.3.4)"),
    ("ip", "learn(reg0[0..3]=5,in_port=3,eth_src=eth_dst,reg1,dl_dst=fa:00:00:00:00:01,vlan_vid=5)"),
    ("arp", "learn(eth_type=0x806,arp_op=2,load:reg0->reg2,load:5->reg3[0..7],output:in_port)"),
    ("ip", "output:1,clear_actions,write_actions(output:2,group:1),write_metadata:1/0xff,goto_table:3"),
    ("ip", "write_actions(),write_metadata:0"),
]

# A text, and our spelling of it.
OTHER_SPELLINGS = [
    ("", "drop"),
    ("Output:1, Strip_VLAN  GOTO_TABLE:2", "output:1,pop_vlan,goto_table:2"),
    ("output=1,output(2),output:4294967294", "output:1,output:2,LOCAL"),
    ("enqueue:1:2,enqueue(1,2),enqueue:1q2", "enqueue:1:2,enqueue:1:2,enqueue:1:2"),
    ("load:0x1->NXM_NX_REG14[]", "set_field:0x1->reg14"),
    ("load:0xfffe->NXM_OF_IN_PORT[]", "set_field:LOCAL->in_port"),
    ("load:0x8->NXM_OF_IP_TOS[]", "set_field:8->nw_tos"),
    ("set_field:0x50/0xf0->reg2", "load:0x5->NXM_NX_REG2[4..7]"),
    ("set_field:0xff/0x5->reg2", "set_field:0x5/0x5->reg2"),
    ("move:ct_state->reg1", "move:NXM_NX_CT_STATE[0..7]->NXM_NX_REG1[0..7],load:0->NXM_NX_REG1[8..31]"),
    ("set_field:100->vlan_vid", "set_field:4196->vlan_vid"),
    ("load:100->OXM_OF_VLAN_VID[]", "load:0x64->OXM_OF_VLAN_VID[]"),
    ("mod_vlan_vid:5,mod_vlan_pcp:3", "mod_vlan_vid:5,mod_vlan_pcp:3"),
    ("set_vlan_vid:5,set_vlan_pcp:3", "set_vlan_vid:5,set_vlan_pcp:3"),
    ("set_field:5->tp_dst,mod_tp_src:6", "mod_tp_dst:5,mod_tp_src:6"),
    ("set_nw_ttl:9,dec_ttl(1,2)", "mod_nw_ttl:9,dec_ttl"),
    ("copy_ttl_in,copy_ttl_out", "copy_ttl_in,copy_ttl_out"),
]

UNMODELLED = [
    "multipath(eth_src,50,modulo_n,1,0,NXM_NX_REG0[])",
    "bundle_load(eth_src,0,hrw,ofport,NXM_NX_REG0[],members:4,8)",
    "sample(probability=65535,collector_set_id=1)",
    "check_pkt_larger(1500)->NXM_NX_REG0[0]",
    "output(port=1,max_len=100)",
    "encap(nsh(md_type=1))",
    "decap()",
    "resubmit(,3,ct)",
    "learn(table=1,result_dst=NXM_NX_REG0[0])",
    "set_field:64->tun_ttl",
    "move:NXM_NX_TUN_METADATA1[0..3]->NXM_NX_REG0[0..3]",
    "load:0x1->NXM_NX_TUN_METADATA0[64..70]",
]
