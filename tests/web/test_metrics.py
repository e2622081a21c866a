"""/metrics, from a proxy in this process and from a real one."""

import signal
import threading
from concurrent.futures import ThreadPoolExecutor

from tests.deploy.prometheus import parse, promtool
from tests.proxy.harness import start_proxy
from tests.support import free_ports, wait_for
from tests.web.client import Client, serving
from veriproxy.formats.config import Config
from veriproxy.model.change import parse_change
from veriproxy.model.topology import Topology
from veriproxy.openflow.observer import Observer
from veriproxy.report.metrics import Kind, Metric

ONE_SWITCH = Config(topology=Topology({"s1": 1}))


def scrape(client):
    answer = client.ask("/metrics")
    assert answer.status == 200, answer.body
    return parse(answer.body)


def add_rule(proxy, priority):
    proxy.call(proxy.network.force, parse_change(f"s1 add priority={priority},actions=drop"))


def test_promtool_accepts_a_scrape_and_every_name_has_the_prefix():
    with serving(ONE_SWITCH) as proxy:
        answer = proxy.client.ask("/metrics")
    assert answer.headers["Content-Type"].startswith("text/plain; version=0.0.4")
    assert promtool("check", "metrics", stdin=answer.body) == ""
    assert all(line.startswith((b"#", b"veriproxy_")) for line in answer.body.splitlines())
    assert parse(answer.body)["process_resident_memory_bytes"] > 1 << 20


def test_a_scrape_has_what_happened_before_it():
    with serving(ONE_SWITCH) as proxy:
        for count in (1, 2):
            add_rule(proxy, count)
            wait_for(lambda: scrape(proxy.client)["model_busy_seconds"] == 0)
            assert scrape(proxy.client)["rules s1"] == count


def test_scrapes_are_answered_while_a_job_hangs_and_leave_one_reading_queued():
    release = threading.Event()
    with serving(ONE_SWITCH) as proxy:
        add_rule(proxy, 1)
        wait_for(lambda: scrape(proxy.client).get("rules s1") == 1)
        proxy.call(proxy.network.desk.submit, release.wait)
        try:
            add_rule(proxy, 2)
            with ThreadPoolExecutor(8) as pool:
                first = list(pool.map(scrape, [proxy.client] * 8))
            later = scrape(proxy.client)
            queued = len(proxy.network.desk._turns)
        finally:
            release.set()
        assert {found["rules s1"] for found in (*first, later)} == {1}
        assert 0 < first[0]["model_busy_seconds"] < later["model_busy_seconds"]
        assert queued <= 4  # the job, the rule, a reading, and perhaps a settling
        wait_for(lambda: scrape(proxy.client)["rules s1"] == 2)


def test_an_observer_adds_metrics_and_one_that_fails_takes_no_others_with_it():
    class Broken(Observer):
        def metrics(self):
            raise ValueError("broken")

    class Extra(Observer):
        def metrics(self):
            return [Metric.single("extra", Kind.GAUGE, "Help.", 7)]

    with serving() as proxy:
        proxy.network.observers += [Broken(), Extra()]
        assert scrape(proxy.client)["extra"] == 7
        assert "internal error while asking Broken for metrics" in proxy.notes.pop()


def test_reloads_show_and_a_new_switch_gets_its_series(workspace):
    proxy = start_proxy(workspace, *free_ports(1), "switches: {s1: 1}", http="127.0.0.1:0")
    client = proxy.wait_for(lambda: Client.of(proxy.output()), "the HTTP address")

    def after_reload(config, answer):
        (workspace.path / "proxy.yaml").write_text(config)
        proxy.process.popen.send_signal(signal.SIGHUP)
        proxy.wait_for_output(answer)
        found = scrape(client)
        names = "failed_reloads_total", "last_reload_successful", "connections s1", "connections s2"
        return [found.get(name) for name in names]

    assert after_reload("swiches: {}", "the reload failed") == [1, 0, 0, None]
    assert after_reload("switches: {s2: 2}", "reloaded the configuration") == [1, 1, None, 0]
    assert "internal error" not in proxy.output()
