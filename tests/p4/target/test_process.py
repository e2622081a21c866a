"""The test target as a process on real interfaces."""

import json
import subprocess
import sys

from tests.support import ROOT, unavailable
from veriproxy.lab.errors import LabError
from veriproxy.lab.netns import Namespaces

# Runs in a network namespace of its own, which ends with it.
SCRIPT = """
import json, socket, subprocess, sys

ends = []
for name in "abc":
    commands = f"link add {name}0 type veth peer name {name}1\\nlink set {name}0 up\\nlink set {name}1 up\\n"
    subprocess.run(["ip", "-batch", "-"], input=commands, text=True, check=True)
    ends.append(socket.socket(socket.AF_PACKET, socket.SOCK_RAW))
    ends[-1].bind((f"{name}0", 0x800))
    ends[-1].settimeout(30)
attached = ["--attach=h1=a1", "--attach=h2=b1", "--attach=s2:1=c1"]
command = [sys.executable, "-m", "tests.p4.target", sys.argv[1], *attached]
with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as target:
    target.stdout.readline()
    frame = bytes(12) + bytes.fromhex("0800 45000014 00000000 40110000 0a000101 0a000202")
    ends[0].send(frame)
    print(ends[1].recv(99)[22])
    print(sys.argv[2], file=target.stdin, flush=True)
    target.stdout.readline()
    ends[0].send(frame)
    print(ends[2].recv(99)[22])
"""


def test_frames_cross_it_and_follow_an_altered_entry(data):
    try:
        Namespaces.check()
    except LabError as error:
        unavailable(str(error))
    entry = {
        "table": "MyIngress.ipv4_lpm",
        "match": {"hdr.ipv4.dstAddr": ["10.0.2.2", 32]},
        "action_name": "MyIngress.ipv4_forward",
        "action_params": {"dstAddr": "08:00:00:00:02:22", "port": 1},
    }
    arguments = [data / "p4" / "mri-stock", json.dumps({"switch": "s2", "write": entry})]
    command = ["unshare", "--net", sys.executable, "-c", SCRIPT, *arguments]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert (done.stderr, done.stdout.split()) == ("", ["62", "62"])  # the TTL after two switches
