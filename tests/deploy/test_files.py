"""The files of the compose stack are valid, and agree with each other."""

import re
import subprocess
import sys
from itertools import combinations

from tests.deploy.files import ALERTS, DASHBOARD, DEPLOY, load
from tests.deploy.prometheus import promtool
from tests.deploy.stack import SERVICES
from tests.support import ROOT

DOCKERFILE = (ROOT / "Dockerfile").read_text()


def test_the_alert_rules_pass_their_unit_tests_and_each_fires_in_one():
    assert "SUCCESS" in promtool("check", "rules", "--lint-fatal", DEPLOY / "prometheus/alerts.yml")
    assert "SUCCESS" in promtool("test", "rules", DEPLOY / "prometheus/alerts_test.yml")
    checks = [
        check for test in load("prometheus/alerts_test.yml")["tests"] for check in test["alert_rule_test"]
    ]
    assert {check["alertname"] for check in checks if check["exp_alerts"]} == ALERTS.keys()


def test_the_manual_lists_the_alerts():
    assert set(re.findall(r"`(Veriproxy\w+)`", (ROOT / "docs/monitoring.md").read_text())) == ALERTS.keys()


def test_the_compose_file_fits_the_specifications_schema():
    check = [sys.executable, "-m", "check_jsonschema", "--builtin-schema", "vendor.compose-spec"]
    done = subprocess.run([*check, ROOT / "docker-compose.yml"], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_ports_are_published_only_on_loopback_and_no_service_has_privileges():
    published = [port for service in SERVICES.values() for port in service.get("ports", ())]
    assert {port.split(":")[0] for port in published} == {"127.0.0.1"}
    for service in SERVICES.values():
        assert service["cap_drop"] == ["ALL"]
        assert service.keys().isdisjoint({"privileged", "cap_add", "devices"})


def test_each_image_is_pinned_or_is_a_stage_of_the_dockerfile():
    stages = dict(reversed(pair) for pair in re.findall(r"^FROM (\S+) AS (\S+)", DOCKERFILE, re.MULTILINE))
    images = [service["image"] for service in SERVICES.values() if "image" in service]
    for image in {*images, *stages.values()} - stages.keys():
        assert re.fullmatch(r"(\w+/)?\w+:v?\d+\.\d+\.\d+[\w-]*", image)
    assert {
        service["build"]["target"] for service in SERVICES.values() if "build" in service
    } <= stages.keys()
    assert list(stages)[-1] == "veriproxy"


def test_what_is_copied_or_mounted_exists_and_is_not_ignored():
    lines = re.findall(r"^COPY (?!--from)(.*) \S+$", DOCKERFILE, re.MULTILINE)
    copied = {name for line in lines for name in line.split()}
    assert copied == set(re.findall(r"^!(.*)", (ROOT / ".dockerignore").read_text(), re.MULTILINE))
    mounted = {volume.split(":")[0] for service in SERVICES.values() for volume in service["volumes"]}
    assert all((ROOT / name).exists() for name in copied | {name for name in mounted if "/" in name})


def test_grafana_is_pointed_at_the_dashboard_and_at_prometheus():
    grafana = SERVICES["grafana"]
    mounts = dict(reversed(volume.split(":")[:2]) for volume in grafana["volumes"])
    [provider] = load("grafana/provisioning/dashboards/veriproxy.yml")["providers"]
    folder, _, name = grafana["environment"]["GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH"].rpartition("/")
    assert provider["options"]["path"] == folder
    assert (ROOT / mounts[folder] / name).is_file()
    [source] = load("grafana/provisioning/datasources/prometheus.yml")["datasources"]
    host, port = source["url"].removeprefix("http://").split(":")
    assert f"--web.listen-address=0.0.0.0:{port}" in SERVICES[host]["command"]
    assert (
        source["jsonData"]["timeInterval"] == load("prometheus/prometheus.yml")["global"]["scrape_interval"]
    )


def test_no_two_panels_share_an_id_or_a_place():
    def cells(panel):
        x, y, width, height = (panel["gridPos"][key] for key in "xywh")
        return {(column, row) for column in range(x, x + width) for row in range(y, y + height)}

    for one, other in combinations(DASHBOARD["panels"], 2):
        assert one["id"] != other["id"]
        assert not cells(one) & cells(other)
