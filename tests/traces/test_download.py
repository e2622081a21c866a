"""traces/download.py, against a server on loopback that lays its files out as the real ones do."""

import bz2
import os
import runpy
import subprocess
import sys
import threading
from collections import defaultdict
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from tests.formats.mrt_samples import old_entry, update
from tests.support import ROOT
from veriproxy.formats.mrt import MrtFile

SCRIPT = ROOT / "traces" / "download.py"


class Archive(BaseHTTPRequestHandler):
    def do_GET(self):
        path, files = self.path[1:], self.server.files
        self.server.asked.append(path)
        names = [name.removeprefix(path) for name in files if path.endswith("/") and name.startswith(path)]
        body = "".join(f'<a href="{name}">{name}</a>\n' for name in names).encode() or files.get(path)
        if body is None:
            return self.send_error(404)
        self.send_response(200)
        self.send_header("Content-Length", len(body) + (path in self.server.cut_off))
        self.end_headers()
        self.wfile.write(body)
        return None

    def log_message(self, *_):
        pass


@pytest.fixture
def server():
    with HTTPServer(("127.0.0.1", 0), Archive) as server:
        server.files, server.asked, server.cut_off = {}, [], set()
        thread = threading.Thread(target=server.serve_forever, args=(0.02,))
        thread.start()
        yield server
        server.shutdown()
        thread.join()


def download(server, folder, *arguments):
    place = ("--server", f"http://127.0.0.1:{server.server_port}", "--to", folder)
    command = [sys.executable, "-S", SCRIPT, *arguments, *place]  # -S: with no package installed
    return subprocess.run(command, capture_output=True, text=True, env=os.environ | {"no_proxy": "*"})


def add_collector(server, base):
    """Each file has one route, whose AS path is the time in the file's name."""
    for stamp in ("20131130.2000", "20131130.2344"):
        entry = old_entry("192.0.2.1", "10.0.0.0/8", [int(stamp[9:])])
        server.files[f"{base}/2013.11/RIBS/rib.{stamp}.bz2"] = bz2.compress(entry)
    for stamp in (
        "20131130.2000",
        "20131130.2015",
        "20131130.2335",
        "20131130.2350",
        "20131201.0005",
        "20131201.0020",
    ):
        entry = update("192.0.2.1", "10.0.0.0/8", [int(stamp[9:])])
        server.files[f"{base}/2013.{stamp[4:6]}/UPDATES/updates.{stamp}.bz2"] = bz2.compress(entry)


def times_in(folder):
    return {path.name: [int(str(route.path)) for route in MrtFile(path)] for path in folder.iterdir()}


def test_a_date_gives_its_first_table_and_fifteen_minutes_of_updates(server, tmp_path):
    add_collector(server, "bgpdata")
    done = download(server, tmp_path, "route-views", "route-views2", "2013-11-30")
    assert done.returncode == 0 and done.stdout.startswith("veriproxy replay ")
    assert times_in(tmp_path) == {
        "route-views2.rib.20131130.2000.bz2": [2000],
        "route-views2.updates.20131130.2000.15min.bz2": [2000],
    }


def test_updates_join_on_to_a_table_at_an_odd_time_and_cross_into_the_next_month(server, tmp_path):
    add_collector(server, "route-views.linx/bgpdata")
    download(server, tmp_path, "route-views", "route-views.linx", "2013-12-01T00:50+01:00", "--minutes", "30")
    assert sorted(times_in(tmp_path).values()) == [[2335, 2350, 5], [2344]]


def test_a_broken_transfer_leaves_no_file_and_the_next_run_fetches_only_that(server, tmp_path):
    add_collector(server, "bgpdata")
    arguments = ("route-views", "route-views2", "2013-11-30")
    server.cut_off.add(name := "bgpdata/2013.11/UPDATES/updates.20131130.2000.bz2")
    done = download(server, tmp_path, *arguments)
    assert done.returncode == 2 and "the connection ended" in done.stderr and len(times_in(tmp_path)) == 1
    server.cut_off, server.asked = set(), []
    assert download(server, tmp_path, *arguments).returncode == 0
    assert [path for path in server.asked if path.endswith(".bz2")] == [name]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("route-views", "route-views.none", "2013-11-30"), "has no table for 2013-11-30"),
        (("route-views", "../x", "2013-11-30"), "not a collector's name"),
        (("route-views", "route-views2", "30/11/2013"), "not a date like"),
        (("route-views", "route-views2", "2013-11-30"), "such as a web page"),
        (("benchmarks",), "the server answers 404"),
    ],
)
def test_a_failure_is_explained_and_leaves_no_file(server, tmp_path, arguments, message):
    add_collector(server, "bgpdata")
    server.files["bgpdata/2013.11/RIBS/rib.20131130.2000.bz2"] = b"<html>Please sign in"
    done = download(server, tmp_path, *arguments)
    assert done.returncode == 2 and message in done.stderr and "Traceback" not in done.stderr
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]


def test_the_benchmarks_data_is_rebuilt_from_the_forms_that_its_origins_have(server, data, tmp_path):
    script = runpy.run_path(SCRIPT)
    server.files |= {origin: (data / name).read_bytes() for name, origin in script["COPIES"].items()}
    acls = [path for path in (data / "networks/stanford/acls").iterdir() if not path.name.endswith("_usage")]
    server.files |= {f"{script['APKEEP']}/{path.relative_to(data)}": path.read_bytes() for path in acls}
    for network, rules, unit in [
        ("internet2", script["FLASH_RULES"] + "/{}apnotcomp", ".0"),
        ("airtel", script["AIRTEL"] + "/rule/{}", ""),
    ]:
        links = (data / "networks" / network / "topo.txt").read_text().splitlines()[::2]
        tables = defaultdict(list, {device: [] for link in links for device in link.split()[::2]})
        for line in (data / "networks" / network / "updates").read_text().splitlines():
            sign, _, device, address, length, port, _ = line.split()
            tables[device] += [f"fw {address} {length} {port}{unit}\n"] * (sign == "+")
        tables[device].append(f"fw {address} {length} a-second-next-hop\n")
        server.files |= {rules.format(device): "".join(lines).encode() for device, lines in tables.items()}
        if unit:
            calls = ('n.addLink("{}", "{}", "{}", "{}");\n'.format(*link.split()) for link in links)
            server.files[script["FLASH_LINKS"] + "/I2Network.java"] = "".join(calls).encode()
        else:
            server.files[script["AIRTEL"] + "/topology"] = "\n".join(links).encode()
    assert download(server, tmp_path, "benchmarks").returncode == 0
    made = [path.relative_to(tmp_path) for path in tmp_path.rglob("*") if path.is_file()]
    assert len(made) == len(script["COPIES"]) + len(acls) + 4
    assert {name.parts[0] for name in made} == {
        "bgp",
        "flows",
        "networks",
        "rocketfuel",
    }  # all that bench reads
    assert [name for name in made if (tmp_path / name).read_bytes() != (data / name).read_bytes()] == []
