"""What the alert rules and the dashboard hold."""

import json
import re

from ruamel.yaml import YAML

from tests.support import ROOT

DEPLOY = ROOT / "deploy"


def load(name):
    return YAML(typ="safe").load(DEPLOY / name)


ALERTS = {rule["alert"]: rule for group in load("prometheus/alerts.yml")["groups"] for rule in group["rules"]}
DASHBOARD = json.loads((DEPLOY / "grafana/dashboards/veriproxy.json").read_text())


def dashboard_queries():
    return [target["expr"] for panel in DASHBOARD["panels"] for target in panel["targets"]]


def named_metrics():
    return set(re.findall(r"\bveriproxy_\w+", json.dumps([ALERTS, DASHBOARD])))
