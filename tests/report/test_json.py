"""The JSON that users script against."""

from dataclasses import replace

from tests.report.examples import LOOP, hop, outcome
from veriproxy.model.topology import ReservedPort
from veriproxy.report.json import finding_json, outcome_json


def test_a_violation_has_the_documented_shape():
    rule = "priority=10,ip,nw_dst=10.0.3.0/24 actions=output:2"
    assert finding_json(replace(LOOP, path=LOOP.path[:1])) == {
        "invariant": "loop",
        "message": "packets circle",
        "certain": True,
        "packets": [{"match": "ip,nw_dst=10.0.3.0/24", "except": ["ip,nw_dst=10.0.3.8/29"]}],
        "example": "ip,nw_dst=10.0.3.1",
        "path": [{"switch": "s3", "in_port": 3, "out_port": 2, "rules": [rule]}],
        "entries": [],
    }


def test_an_outcome_names_reserved_ports_and_has_null_for_no_port():
    assert outcome_json(outcome("drop", None, hop("s1", ReservedPort.LOCAL, None))) == {
        "fate": "drop",
        "switch": "s1",
        "port": None,
        "header": "ip,nw_dst=10.0.3.1",
        "certain": True,
        "hops": [{"switch": "s1", "in_port": "LOCAL", "out_port": None, "rules": []}],
    }
