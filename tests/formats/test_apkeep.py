"""APKeep's folders become switches, links and records."""

import pytest

from tests.cli.running import write_files
from veriproxy.errors import InputError
from veriproxy.formats.apkeep import ApkeepTrace
from veriproxy.formats.batch import Batch
from veriproxy.model.change import parse_change
from veriproxy.model.records import pack

TOPOLOGY = "a x b y\nb y a x\na out sink in\nsink in a out\n"


def test_records_are_those_of_the_same_changes_written_out(tmp_path):
    updates = "+ fwd a 167772160 8 x 8\n+ fwd b 0 0 self 0\n"
    updates += "+ fwd a 4294967295 32 vlan7 65535\n- fwd a 167772161 8 x 8"
    files = {"topo.txt": TOPOLOGY, "updates": updates, "vlan.txt": "a vlan7 out x\n"}
    trace = ApkeepTrace(write_files(tmp_path, files))
    changes = [
        "a add priority=8,ip,nw_dst=10.0.0.0/8,actions=output:2",
        "b add priority=0,ip,actions=output:3",
        "a add priority=65535,ip,nw_dst=255.255.255.255,actions=output:3,output:2",
        "a delete_strict table=0,priority=8,ip,nw_dst=10.0.0.0/8,out_port=2",
    ]
    records = [pack(parse_change(change), "ba".index) for change in changes]
    assert list(trace.batches("ba".index, 9, 3)) == [
        Batch(b"".join(records[:3]), 3, 0.75),
        Batch(records[3], 1, 1),
    ]
    assert trace.names.named("a") == {1: "edge", 2: "x", 3: "out"}
    assert [f"{link.source} {link.target}" for link in trace.links] == ["a:2 b:2", "b:2 a:2"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("+ nat a x 1 8 2 8", "a NAT rule"),
        ("+ fwd a 1 33 x 8", 'the prefix length is "33"'),
        ("+ fwd a 10.0.0.0 8 x 8", "the address is"),
        ("+ fwd a 0 8 x 65536", "the priority is"),
        ("+ fwd a 0 8 x", "expected . fwd DEVICE"),
        ("fwd a 0 8 x 8", "expected . fwd DEVICE"),
        ("+ fwd ../a 0 8 x 8", "can't name a device"),
    ],
)
def test_a_bad_update_is_refused_with_its_line(tmp_path, line, message):
    with pytest.raises(InputError, match=f"updates:2: .*{message}"):
        ApkeepTrace(write_files(tmp_path, {"topo.txt": TOPOLOGY, "updates": f"+ fwd a 0 0 x 0\n{line}"}))
