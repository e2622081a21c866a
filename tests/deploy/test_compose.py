"""The services of docker-compose.yml together, as plain processes, under a real Prometheus."""

import json
import re
from urllib.parse import urlencode

import pytest

from tests.deploy.files import ALERTS, dashboard_queries, named_metrics
from tests.deploy.prometheus import parse, program, promtool
from tests.deploy.stack import SERVICES, Stack
from tests.support import ROOT, is_listening
from tests.web.client import Client
from veriproxy.lab.workspace import Workspace

MANUAL = (ROOT / "docs/monitoring.md").read_text()


class Running(Stack):
    def scrape(self):
        bearer = {"Authorization": f"Bearer {self.token}"}
        return Client(self.ports[9653]).ask("/metrics", **bearer).body

    @property
    def token(self):
        return self.follow("cat").strip()

    def follow(self, word):
        """Runs the manual's `docker compose exec` lines that have this word."""
        lines = re.findall(rf"^docker compose exec (.*\b{word}\b[^#\n]*)", MANUAL, re.MULTILINE)
        return "".join(self.execute(*line.split()) for line in lines)

    def prometheus(self, path, **parameters):
        answer = Client(self.ports[9090]).ask(f"/api/v1/{path}?{urlencode(parameters)}")
        assert answer.status == 200, (parameters, answer.body)
        return json.loads(answer.body)["data"]

    def query(self, expression):
        return self.prometheus("query", query=expression)["result"]

    def firing(self):
        alerts = self.prometheus("alerts")["alerts"]
        return [alert for alert in alerts if alert["state"] == "firing"]


@pytest.fixture(scope="module")
def stack(ovs_installed, faucet):
    with Workspace() as workspace:
        stack = Running(workspace, faucet, program("prometheus"))
        assert stack.start("token").popen.wait() == 0
        for name in ("faucet", "veriproxy", "prometheus", "switches"):
            stack.start(name)
        stack.wait_for(lambda: all(map(is_listening, stack.ports.values())), "the servers to listen")
        stack.wait_for(lambda: Client(stack.ports[9090]).ask("/-/ready").status == 200, "Prometheus")
        settled = "sum(veriproxy_connections) == 3 and sum(veriproxy_uncertain_switches) == 0"
        stack.wait_for(lambda: stack.query(settled), "Prometheus to see three switches")
        yield stack
        assert "internal error" not in stack.processes["veriproxy"].output()


def test_the_token_is_needed_and_outlasts_a_restart_and_the_health_check_has_it(stack):
    token = stack.token
    assert re.fullmatch("[0-9a-f]{48}", token)
    assert Client(stack.ports[9653]).ask("/metrics").status == 401
    assert stack.start("token").popen.wait() == 0
    assert stack.token == token
    stack.execute("veriproxy", *SERVICES["veriproxy"]["healthcheck"]["test"][1:])


def test_faucet_learns_the_hosts_and_their_traffic_arrives_with_nothing_blocked(stack):
    def arrives(n):
        flows = stack.execute("switches", "ovs-ofctl", "dump-flows", f"s{n}")
        return re.search(rf"n_packets=[1-9].*dl_dst=02:00:00:00:00:0{n} actions=\S*output:1\b", flows)

    for n in (1, 2, 3):
        stack.wait_for(lambda n=n: arrives(n), f"traffic to h{n} on a learnt rule")
    found = parse(stack.scrape())
    assert all(
        found[f"changes_total s{n} pass"] and not found[f"changes_total s{n} block"] for n in (1, 2, 3)
    )


def test_promtool_accepts_the_live_metrics_and_they_have_all_that_the_files_name(stack):
    body = stack.scrape()
    assert promtool("check", "metrics", stdin=body) == ""
    exported = set(stack.prometheus("label/__name__/values"))
    assert named_metrics() <= exported


def test_the_manual_lists_every_metric(stack):
    manual = "".join(page.read_text() for page in (ROOT / "docs").glob("*.md"))
    names = re.findall(r"^# TYPE (\w+)", stack.scrape().decode(), re.MULTILINE)
    assert [name for name in names if f"`{name}`" not in manual and "_process_" not in name] == []


def test_the_manuals_loop_fires_an_alert_which_ends_with_its_repair(stack):
    def violations():
        alerts = (alert for alert in stack.firing() if alert["labels"]["alertname"] == "VeriproxyViolation")
        return [alert["annotations"]["summary"] for alert in alerts]

    stack.wait_for(lambda: not violations(), "a quiet network")
    stack.follow("add-flow")
    stack.wait_for(lambda: "The network violates loop" in violations(), "the alert")
    stack.follow("del-flows")
    stack.wait_for(lambda: not violations(), "the alert to end")
    rules = [rule for group in stack.prometheus("rules")["groups"] for rule in group["rules"]]
    assert {rule["name"]: rule["health"] for rule in rules} == dict.fromkeys(ALERTS, "ok")


def test_each_query_of_the_dashboard_has_data(stack):
    [instance] = {one["metric"]["instance"] for one in stack.query("veriproxy_build_info")}
    for query in dashboard_queries():
        expression = query.replace("$instance", instance).replace("$__rate_interval", "1m")
        stack.wait_for(lambda expression=expression: stack.query(expression), expression)
