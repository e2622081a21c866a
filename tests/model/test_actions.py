"""Actions are read and printed as ovs-ofctl reads and prints them."""

import pytest

from tests.model.examples import MATCH, OTHER_SPELLINGS, PRINTED_BY_OVS, UNMODELLED
from tests.model.ofctl import reprinted
from veriproxy.errors import InputError
from veriproxy.model import actions
from veriproxy.model.actions import format_actions, parse_actions
from veriproxy.model.fields import FIELDS


@pytest.mark.usefixtures("ovs_installed")
def test_actions_print_as_ovs_ofctl_prints_them():
    rules = [f"{match} actions={text}" for match, text in PRINTED_BY_OVS]
    theirs = [line.partition("actions=")[2] for line in reprinted(rules)]
    assert [format_actions(parse_actions(text)) for _, text in PRINTED_BY_OVS] == theirs


@pytest.mark.usefixtures("ovs_installed")
@pytest.mark.parametrize("protocol", ["NXM+table_id", "OXM-OpenFlow15"])
def test_other_versions_spell_the_same_actions(protocol):
    # OpenFlow 1.0 has none of these as one action, and ovs-ofctl would send something like them.
    newer = ("write_", "clear_", "goto", "meter", "vlan", "group", "tcp_src", "udp_dst", "/24", "ipv6_dst")
    rules = [(m, text) for m, text in PRINTED_BY_OVS if "15" in protocol or not any(n in text for n in newer)]
    theirs = reprinted((f"{match} actions={text}" for match, text in rules), protocol)
    for (_, text), line in zip(rules, theirs, strict=True):
        assert parse_actions(line.partition("actions=")[2]) == parse_actions(text), line


@pytest.mark.parametrize(("text", "printed"), OTHER_SPELLINGS)
def test_spellings_of_one_action_are_equal(text, printed):
    assert format_actions(parse_actions(text)) == printed
    assert parse_actions(printed) == parse_actions(text)


@pytest.mark.usefixtures("ovs_installed")
def test_ovs_ofctl_accepts_what_is_printed():
    # Open vSwitch lacks copy_ttl_in, and can't read back its own OpenFlow 1.5 encoding of that load.
    texts = [text for _, text in OTHER_SPELLINGS if "copy_ttl" not in text and "VLAN_VID[]" not in text]
    assert len(reprinted((f"{MATCH} actions={text}" for text in texts), "OXM-OpenFlow15")) == len(texts)


def test_a_load_is_a_set_field_with_a_mask():
    assert parse_actions("load:0x5->NXM_NX_REG2[4..7]") == (actions.SetField(FIELDS["reg2"], 0x50, 0xF0),)


def test_ports_go_by_name():
    parsed = parse_actions('output:"a,b",p1,"p1",resubmit(p1,3),enqueue:p1:2', {"a,b": 7, "p1": 1})
    assert format_actions(parsed) == "output:7,output:1,output:1,resubmit(1,3),enqueue:1:2"


@pytest.mark.parametrize("text", UNMODELLED)
def test_an_action_outside_the_model_keeps_its_text(text):
    parsed = parse_actions(f"output:1,{text},output:2")
    assert parsed == (actions.Output(1), actions.Unknown(text), actions.Output(2))
    assert format_actions(parsed) == f"output:1,{text},output:2"


@pytest.mark.parametrize(
    "name", ["experimenter(0x1234)", "set_field(class=0x1,field=99)", "output:1", "\x1b[2J"]
)
def test_an_unknown_action_from_the_wire_reads_back(name):
    text = str(actions.Unknown(name))
    assert text.isprintable()
    assert parse_actions(text) == (actions.Unknown(name),)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("outptu:1", 'did you mean "output"'),
        ("set_field:1->rge0", 'did you mean "reg0"'),
        ("load:1->NXM_NX_RGE0[]", 'did you mean "NXM_NX_REG0"'),
        ("ct(comit)", 'did you mean "commit"'),
        ("learn(tabel=1)", 'did you mean "table"'),
        ("output:", "a port is missing"),
        ("output:any", "can't be sent"),
        ("output:eth0", 'no port is named "eth0"'),
        ("drop,output:1", "can't go with other actions"),
        ("goto_table:1,output:1", "out of order"),
        ("write_metadata:1,write_metadata:2", "out of order"),
        ("clone(goto_table:1)", "can't be inside clone"),
        ("conjunction(1,1/2),output:1", "other than note"),
        ("conjunction(1,3/2)", "2 to 64 clauses"),
        ("load:0x10->reg0[0..3]", "doesn't fit in 4 bits"),
        ("move:reg0->xreg1", "32 bits into 64"),
        ("set_field:1->ct_mark", "belongs inside ct"),
        ("ct(commit,exec(output:1))", "may only write"),
        ("ct(nat(src=1.2.3.9-1.2.3.4))", "not a range"),
        ("push_vlan:0x800", "takes 0x8100 or 0x88a8"),
        ("mod_nw_tos:3", "ECN"),
        ("resubmit(,)", "needs a port or a table"),
        ("goto_table:ingress", "--no-names"),
        ("clone(output:1", "never closed"),
        ("output:1)", "closes nothing"),
        ("sample(\x1b[2J)", "control character"),
        pytest.param("clone(" * 5000 + ")" * 5000, "limit of 16", id="deep"),
        pytest.param("output:1," * 200_000, "limit of 1,048,576", id="long"),
    ],
)
def test_a_bad_action_is_refused_with_its_cause(text, cause):
    with pytest.raises(InputError) as refusal:
        parse_actions(text)
    assert cause in str(refusal.value)
