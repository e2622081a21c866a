"""The page in Chromium: live against the demo, and as the file that `check --html` writes."""

import os
import signal
import subprocess
from itertools import combinations

import pytest
from playwright.sync_api import expect

from tests.cli.running import run, write_files
from tests.support import VERIPROXY
from tests.web.client import Client
from veriproxy.formats.maps import read_map

MARKUP = "<img/src=x/onerror=alert(1)></script><!--"
BOXES = "elements => elements.map(element => element.getBoundingClientRect().toJSON())"


@pytest.fixture
def demo(ovs_installed):
    command = [*VERIPROXY, "demo", "--keep"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:
        try:
            process.http = next(filter(None, map(Client.of, process.stdout)))
            yield process
        finally:
            process.terminate()


def column(page, number):
    return page.locator(f"#path tbody tr:has(.link) td:nth-child({number})")


def test_the_demo_can_be_followed_without_a_reload(demo, page):
    page.goto(demo.http.url)
    expect(page.locator("#map .switch.good")).to_have_count(3)
    expect(page.locator("#violations")).to_contain_text("Checked: loop, blackhole.")
    expect(page.locator("#latency")).to_contain_text("Median")

    os.write(demo.stdin.fileno(), b"\n")  # the controller sends another loop
    page.locator("#refusals .finding", has_text="10.0.1.64/26").click()
    expect(page.locator("#map .route.bad .leg")).to_have_count(3)
    expect(column(page, 2)).to_have_text(["s1", "s2", "s3"])
    expect(column(page, 5).first).to_have_text(
        "priority=20,ip,nw_dst=10.0.1.64/26 actions=output:2this change"
    )

    page.get_by_label("From").fill("h1")
    page.get_by_label("Packet", exact=True).fill("tcp,nw_dst=10.0.2.1")
    page.keyboard.press("Enter")
    expect(page.locator("#path .facts")).to_contain_text("exit at s2:1")
    expect(page.locator("#map .route.good .leg")).to_have_count(1)

    os.write(demo.stdin.fileno(), b"\n")  # and deletes a route
    page.locator("#violations .finding").press("Enter")
    expect(page.locator("#path .heading")).to_contain_text("alarmblackholebegan at")
    expect(page.locator("#path .facts")).to_contain_text("s1: delete_strict")
    os.write(demo.stdin.fileno(), b"\n")  # and puts it back
    expect(page.locator("#path .heading")).to_contain_text("resolved")

    page.get_by_role("tab", name="Path").press("ArrowRight")
    expect(page.locator("#changes-list tbody tr").first).to_contain_text(
        "add priority=10,ip,nw_dst=10.0.2.0/24"
    )
    page.locator("#map .switch", has_text="s3").click()
    page.get_by_label("Search", exact=True).fill("10.0.3.7")
    expect(page.locator("#rules-list li")).to_have_text(
        ["priority=10,ip,nw_dst=10.0.3.0/24 actions=output:1"]
    )
    assert page.complaints == []
    assert [url for url in page.requests if not url.startswith(demo.http.url)] == []
    assert page.requests.count(demo.http.url) == 1

    demo.send_signal(signal.SIGTERM)
    expect(page.get_by_role("alert")).to_contain_text("The proxy is unreachable. What you see is from")


def test_a_saved_page_shows_names_and_messages_as_text(page, tmp_path):
    plugin = f"""
from veriproxy import Violation, invariant

@invariant(match="ip")
def rude(graph):
    for path in graph.paths():
        yield Violation({MARKUP!r}, path)
"""
    files = {
        "veriproxy.yaml": "plugins: [rude.py]\ninvariants: [rude]\nhosts: {<i>h: '__proto__:1'}",
        "rude.py": plugin,
        "__proto__.flows": "in_port=1,ip actions=output:2",
        "__proto__.show": " 1(<b>one</b>): addr:00:00:00:00:00:01\n 2(<u>two): addr:00:00:00:00:00:02",
    }
    report = tmp_path / "report.html"
    assert run("check", write_files(tmp_path, files), "--html", report).exit_code == 1
    page.goto(report.as_uri())
    expect(page.locator("#path .message")).to_have_text(MARKUP)
    expect(column(page, 3).first).to_contain_text("(<")
    page.get_by_role("tab", name="Switches").click()
    expect(page.locator("#switches-list")).to_contain_text("1 (<b>one</b>) to <i>h")
    page.get_by_role("button", name="__proto__").click()
    expect(page.locator("#rules-list li")).to_have_text(["ip,in_port=1 actions=output:2"])
    assert page.locator("img, b, i, u").count() == 0
    assert (page.complaints, page.requests) == ([], [report.as_uri()])


def test_172_switches_are_readable_also_in_a_narrow_window(page, data, tmp_path):
    routers = read_map(data / "rocketfuel" / "1755.r0.cch")
    links = "".join(f"  - [r{a}:{b + 2}, r{b}:{a + 2}]\n" for a, b in routers.links)
    files = {f"r{index}.flows": "actions=drop" for index in range(172)} | {
        "veriproxy.yaml": f"links:\n{links}"
    }
    a, b = routers.links[0]
    files[f"r{a}.flows"] = files[f"r{b}.flows"] = "".join(
        f"ip,nw_dst=10.0.0.{n} actions=in_port\n" for n in range(150)
    )
    run("check", write_files(tmp_path, files), "--html", tmp_path / "report.html")
    page.goto((tmp_path / "report.html").as_uri())
    expect(page.locator("#map .route .leg")).to_have_count(2)

    page.keyboard.press("Escape")
    expect(page.locator("#map .route")).to_have_count(0)
    frame, marks = page.locator("#map").bounding_box(), page.locator("#map .switch rect, #map .caption")
    boxes = marks.evaluate_all(BOXES)
    assert len(boxes) > 172 + 100  # most switches have their names
    assert all(
        0 < box["x"] - frame["x"] < frame["width"] and 0 < box["y"] - frame["y"] < frame["height"]
        for box in boxes
    )
    assert [pair for pair in combinations(boxes, 2) if overlap(*pair)] == []
    for _ in range(5):
        page.locator("#map").press("+")
    expect(page.locator("#map")).not_to_have_class("dense")

    page.set_viewport_size({"width": 360, "height": 700})
    page.locator("#violations .finding").first.click()
    column(page, 2).first.get_by_role("button").click()
    page.get_by_role("button", name="Next").click()
    expect(page.locator("#rules-note")).to_have_text("101\u2013150 of 150")
    assert page.evaluate("document.documentElement.scrollWidth") == 360
    assert page.complaints == []


def overlap(a, b):
    """By more than the space around a line of text."""
    across = min(a["right"], b["right"]) - max(a["left"], b["left"])
    return min(across, min(a["bottom"], b["bottom"]) - max(a["top"], b["top"])) > 2


def test_the_page_replaces_an_earlier_one_but_no_other_file(tmp_path):
    dump, report = write_files(tmp_path, {"s1.flows": "actions=drop"}) / "s1.flows", tmp_path / "report"
    assert [run("check", dump, "--html", report).exit_code for _ in range(2)] == [0, 0]
    for target, cause in [(dump, "is not an HTML file"), (tmp_path, "a folder"), (report / "a", "no folder")]:
        result = run("check", dump, "--html", target)
        assert (result.exit_code, cause in result.stderr) == (2, True)
    assert dump.read_text() == "actions=drop"
