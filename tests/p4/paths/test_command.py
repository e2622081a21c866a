"""`p4 probe` as a process, over veth pairs between namespaces that the test makes."""

import json
import os
import signal
import subprocess
import sys
from contextlib import ExitStack
from random import Random

import pytest

from bench.p4_networks import PAPERS, SILENT, entry, grid
from tests.cli.running import run
from tests.p4.paths import bed
from tests.support import ROOT, VERIPROXY, unavailable
from veriproxy.lab.errors import LabError
from veriproxy.lab.netns import Namespaces

PIPES = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "cwd": ROOT}
# Stands for `tcpdump -U -w -` on another machine.
CAPTURER = """
import sys, time, dpkt
from veriproxy.p4.paths.wire import Interface
interface, writer = Interface("eth0", listen=True), dpkt.pcap.Writer(sys.stdout.buffer)
while True:
    writer.writepkts((0, frame) for frame in interface.receive())
    sys.stdout.flush()
    time.sleep(0.005)
"""


class Lab:
    """The target, h1 and the sink each have a namespace, which ends with the process that holds it."""

    def __init__(self, folder, stack):
        self.folder, self.stack = folder, stack
        self.fabric = bed.paper(folder, grid(2), 60)
        self.switches, self.source, self.sink = (self.namespace() for _ in range(3))
        commands = ""
        for name, host in (("a", self.source), ("b", self.sink)):
            commands += (
                f"link add name {name} type veth peer name eth0 netns {host}\nlink set dev {name} up\n"
            )
        subprocess.run(inside(self.switches, "ip", "-batch", "-"), input=commands, text=True, check=True)
        for host in (self.source, self.sink):
            subprocess.run(inside(host, "ip", "link", "set", "eth0", "up"), check=True)
        command = (sys.executable, "-m", "tests.p4.target", folder, "--attach=h1=a", "--attach=sink=b")
        self.target = self.start(inside(self.switches, *command))
        assert self.target.stdout.readline()

    def start(self, command, **options):
        process = self.stack.enter_context(subprocess.Popen(command, **PIPES | options))
        self.stack.callback(process.kill)
        return process

    def namespace(self):
        holder = self.start(["unshare", "--net", "sh", "-c", "echo; exec cat"])
        assert holder.stdout.readline()
        return holder.pid

    def write(self, route):
        print(
            json.dumps({"switch": route.at.switch, "write": entry(route)}), file=self.target.stdin, flush=True
        )
        assert self.target.stdout.readline() == "ok\n"

    def probe(self, to, *options):
        """Runs in the source's namespace."""
        ends = ("--from", "h1=eth0", "--to", f"sink={to}")
        return inside(self.source, *VERIPROXY, "p4", "probe", self.folder, *ends, *options)


def inside(process, *command):
    return ["nsenter", f"--net=/proc/{process}/ns/net", *map(str, command)]


@pytest.fixture
def lab(tmp_path):
    try:
        Namespaces.check()
    except LabError as error:
        unavailable(str(error))
    with ExitStack() as stack:
        yield Lab(tmp_path, stack)


def test_faults_are_found_at_an_interface_in_another_namespace(lab):
    *seeded, dropped = lab.fabric.faults((*PAPERS, SILENT[0]), 4, Random(0))
    for one in (*seeded, dropped):
        lab.write(one.wrong)
    done = subprocess.run(lab.probe(f"{lab.sink}/eth0", "--json"), capture_output=True, text=True)
    report = json.loads(done.stdout)
    *faults, hole = report["faults"]
    assert (done.returncode, report["probes"], report["arrived"]) == (1, 15, 14)
    assert sorted(one["switches"] for one in faults) == sorted([one.right.at.switch] for one in seeded)
    assert (hole["kind"], dropped.right.at.switch in hole["switches"]) == ("unexpected_total_drop", True)


def test_a_capture_from_another_machine_confirms_a_healthy_network(lab):
    capturer = lab.start(inside(lab.sink, sys.executable, "-c", CAPTURER))
    command = lab.probe("pcap:-", "--wait=30")
    done = subprocess.run(command, stdin=capturer.stdout, capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (
        0,
        "15 of 15 probes arrived, 45 of 45 rules confirmed: no faults\n",
    )


def test_watching_the_switchs_side_of_a_link_reports_a_fault_and_its_repair(lab):
    (seeded,) = lab.fabric.faults(PAPERS, 1, Random(0))
    watcher = lab.start(lab.probe(f"{lab.switches}/b", "--watch"))
    assert watcher.stdout.readline().endswith("no faults\n")
    for route, word in ((seeded.wrong, "FAULT"), (seeded.right, "RESOLVED")):
        lab.write(route)
        line = next(line for line in watcher.stdout if line.startswith(word))
        assert line.startswith(f"{word}  suboptimal_routing  at {route.at.switch} ")
    watcher.send_signal(signal.SIGINT)
    assert watcher.wait() == 130


@pytest.mark.parametrize(
    ("source", "sink", "message"),
    [
        ("{source}/eth1", "{sink}/eth0", 'eth1: there is no such interface (did you mean "eth0"?)'),
        ("{source}/eth0", "{sink}/lo", "lo: can't open it: Network is down"),
        ("veriproxy-none/eth0", "{sink}/eth0", "neither a network namespace nor a process"),
        ("{source}/eth0", "pcap:{folder}/topology.json", "it is not a pipe"),
        ("{source}/eth0", "pcap:/dev/fd/{pipe}", "the capture ended before the probes did"),
    ],
)
def test_an_end_that_does_not_work_is_bad_input_and_no_black_hole(lab, source, sink, message):
    pipe = lab.start(["cat", bed.save(lab.folder / "short.pcap", [bytes(60)])]).stdout
    held = os.open(f"/dev/fd/{pipe.fileno()}", os.O_RDONLY | os.O_NONBLOCK)
    lab.stack.callback(os.close, held)
    source, sink = (one.format(**vars(lab), pipe=held) for one in (source, sink))
    result = run("p4", "probe", lab.folder, "--from", f"h1={source}", "--to", f"sink={sink}")
    assert (result.exit_code, result.stdout) == (2, "")
    assert message in result.stderr


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--from=h1"], '--from: "h1" names no interface'),
        (["--from=h11=none/x"], '--from: no host is named "h11" (did you mean "h1"?)'),
        (["--from=h1=none/x", "--from=h1=none/y"], "repeats a host or an interface"),
        (["--from=h1=none/x", "-c", "none.yaml"], "none.yaml: can't read it"),
        (["--from=h1=none/x", "--rate=nan"], "--rate"),
        (["--from=h1=none/x", "--attempts=1"], "--attempts"),
        (["--from=h1=none/x", "--watch", "--json"], "can't be used with --watch"),
    ],
)
def test_bad_options_are_named(tmp_path, options, message):
    bed.paper(tmp_path, grid(2), 4)
    result = run("p4", "probe", tmp_path, "--to=sink=none/z", *options)
    assert (result.exit_code, message in result.stderr) == (2, True), result.stderr
