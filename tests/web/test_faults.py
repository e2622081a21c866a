"""Faults of real switches in the API, the metrics and the page."""

from types import SimpleNamespace

import pytest
from playwright.sync_api import expect

from tests.audit.network import build, connect, send, udp
from tests.audit.test_sflow import COLLECTING, sample_everything
from tests.proxy.harness import Controller, start_proxy
from tests.web.client import Client
from veriproxy.lab.ovs import OpenVSwitch

SWITCHES = ["s1", "s2", "s3"]
LINKS = [("s1:2", "s2:3"), ("s2:2", "s3:3"), ("s3:2", "s1:3")]
ROUTE = "priority=10,ip,nw_dst=10.0.3.0/24 actions=output:{}".format


@pytest.fixture(scope="module")
def ring(ovs_installed):
    """10.0.3.0/24 should go from s1 by s2 to s3, but s1 has been made to send it straight there."""
    with OpenVSwitch() as ovs, Controller() as controller:
        text = build(ovs, SWITCHES, LINKS, ["s1:1", "s3:1"])
        text += "audit: {tables: off, sflow: '127.0.0.1:0', postcards: udp}"
        proxy = start_proxy(ovs.workspace, controller.port, text, http="127.0.0.1:0")
        connect(ovs, SWITCHES, proxy.port)
        for session, port in zip(controller.accept_all(3), (2, 2, 1), strict=True):
            assert session.flows(ROUTE(port)) == []
        ports = ["s1:1", "s3:1", *(end for link in LINKS for end in link)]
        sample_everything(ovs, COLLECTING.search(proxy.output())[1], SWITCHES, ports)
        http = Client.of(proxy.output())

        def traffic_until(condition):
            proxy.wait_for(
                lambda: send(ovs, "s1:1", udp("10.0.3.1")) or condition(http.get("faults")), "the audit"
            )

        traffic_until(lambda answer: answer["coverage"]["covered"] == 3)
        ovs.ofctl("add-flow", "s1", ROUTE(3))
        traffic_until(lambda answer: [one["kind"] for one in answer["faults"]] == ["suboptimal_routing"] * 2)
        yield SimpleNamespace(proxy=proxy, http=http, ovs=ovs, traffic_until=traffic_until)
        assert "internal error" not in proxy.output()


def sampled(ring):
    return next(one for one in ring.http.get("faults")["faults"] if one["source"] == "sflow")


def test_the_api_has_a_faults_event_with_the_coverage_and_the_evidence(ring):
    answer, fault = ring.http.get("faults", brief="true"), sampled(ring)
    event = next(one for one in ring.proxy.events() if one["id"] == fault["id"])
    keys = ("kind", "source", "switches", "message", "packets", "example", "expected", "observed")
    assert [fault[key] for key in keys] == [event[key] for key in keys]
    assert ring.http.get(f"faults/{fault['id']}") == fault
    assert (answer["total"], answer["sources"], answer["coverage"]["rules"]) == (2, ["sflow", "postcards"], 3)
    assert answer["evidence"]["sflow"]["faulty"] > answer["evidence"]["sflow"]["malformed"] == 0
    assert ring.http.ask("/api/faults/999").error == (404, "no fault with the id 999 stands")


def test_the_metrics_have_the_faults_and_the_coverage(ring):
    body = ring.http.ask("/metrics").body
    assert {
        'veriproxy_faults{kind="suboptimal_routing",source="sflow"} 1.0',
        'veriproxy_faults{kind="unexpected_total_drop",source="sflow"} 0.0',
        'veriproxy_faults_found_total{kind="suboptimal_routing",source="sflow"} 1.0',
        'veriproxy_switch_faults{switch="s1"} 2.0',
        'veriproxy_covered_rules{by="traffic"} 3.0',
        'veriproxy_audit_evidence_total{outcome="malformed",source="sflow"} 0.0',
    } <= set(body.decode().splitlines())


def test_the_page_draws_both_paths_of_a_fault_until_it_is_repaired(ring, page):
    page.goto(ring.http.url)
    expect(page).to_have_title("2 faults · veriproxy")
    page.get_by_role("tab", name="Audit").click()
    expect(page.locator("#audit")).to_contain_text("Rules covered100%3 of 3")
    page.locator(f'#faults .finding[data-key="{sampled(ring)["id"]}"]').click()
    expect(page.locator("#map .route.good .leg")).to_have_count(2)
    expect(page.locator("#map .route.bad .leg")).to_have_count(1)
    expect(page.locator("#path .sides td:nth-child(2)")).to_have_text(["s1", "s2", "s3", "s1"])
    ring.ovs.ofctl("add-flow", "s1", ROUTE(2))
    ring.traffic_until(lambda answer: not answer["total"])
    expect(page.locator("#path .heading")).to_contain_text("resolved")
    expect(page.locator("#faults")).to_contain_text("None found")
    assert page.complaints == []
