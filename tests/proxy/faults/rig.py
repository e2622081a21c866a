"""A ring of real Open vSwitch bridges behind a real proxy, with every message recorded on both its sides.

Port 1 is an edge port, and port 2 leads to the next switch's port 3. Each switch speaks another version, and
s3 has a daemon of its own. Unless a test asks for periodic readings they are off: they would hide any drift.
"""

import json
import re
import resource
import socket
import sys
import time
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from pathlib import Path

from tests.proxy.faults.peers import Driver, Tap, check_carried, numbered
from tests.proxy.faults.stream import Stream
from tests.proxy.harness import OF10, OF13, OF14, RunningProxy, encode_flows
from tests.support import wait_for
from veriproxy.lab.ovs import OpenVSwitch
from veriproxy.model.rule import FlowFlag, Group, Rule

VERSIONS = {"s1": OF13, "s2": OF10, "s3": OF14}
IDS = {"s1": 1, "s2": 2, "s3": 3}
BLOCK_LOOPS = [{"check": "loop", "action": "block"}, {"check": "blackhole"}]
_LISTENING = re.compile(r"listening on tcp:127\.0\.0\.1:(\d+),")


def flows(name, *lines):
    """Lines of an `add-flows` file, as messages for this switch."""
    return [numbered(frame) for frame in encode_flows(VERSIONS[name], *lines)]


def eventually(check, timeout=30):
    """Repeats a check until its assertions hold. After `timeout`, its failure is the test's."""
    deadline = time.monotonic() + timeout
    while time.monotonic() < deadline:
        try:
            return check()
        except AssertionError:
            time.sleep(0.1)
    return check()


def _entries(rules, groups):
    """Without flags, which OpenFlow 1.0 doesn't list."""
    parsed = [*(replace(Rule.parse(line), flags=FlowFlag(0)) for line in rules), *map(Group.parse, groups)]
    return set(map(str, parsed))


class Rig:
    """`drivers` and `taps` have an entry for each of the proxy's two channels. The second starts unused."""

    def __init__(self, stack):
        shared, apart = stack.enter_context(OpenVSwitch()), stack.enter_context(OpenVSwitch())
        self.ovs = {"s1": shared, "s2": shared, "s3": apart}
        self.workspace = shared.workspace
        self.drivers = [Driver(), Driver()]
        self.taps = [stack.enter_context(closing(Tap())) for _ in self.drivers]
        stack.callback(lambda: [driver.crash() for driver in self.drivers])
        self.proxy, self._starts, self._streams = None, 0, 0
        self._earlier_lines = []
        for name, ovs in self.ovs.items():
            ovs.add_bridge(name, IDS[name], protocols=f"OpenFlow1{VERSIONS[name] - 1}", ports=[1, 2, 3])
        self.start_proxy()
        for name in IDS:
            self.attach(name, self.taps[0])
        self.check()

    def attach(self, name, *taps):
        """Makes these the switch's controllers. It doesn't give up on one that a test has stalled."""
        words = []
        for number, tap in enumerate(taps):
            words += ["--", f"--id=@c{number}", "create", "Controller", f'target="tcp:127.0.0.1:{tap.port}"']
            words += ["max_backoff=1000", "inactivity_probe=0"]
        names = ",".join(f"@c{number}" for number in range(len(taps)))
        self.ovs[name].vsctl(*words, "--", "set", "Bridge", name, f"controller=[{names}]")

    def start_proxy(self, **keys):
        """Kills the one that runs. `keys` are added to the configuration."""
        self.kill_proxy()
        self._starts += 1
        name = f"proxy{self._starts}"
        channels = [
            {"listen": "tcp:127.0.0.1:0", "controller": f"tcp:127.0.0.1:{d.port}"} for d in self.drivers
        ]
        config = {
            "channels": channels,
            "http": "off",
            "events": f"{name}.jsonl",
            "audit": {"tables": "off"},
            "switches": IDS,
            "links": [["s1:2", "s2:3"], ["s2:2", "s3:3"], ["s3:2", "s1:3"]],
            "invariants": BLOCK_LOOPS,
            "budget": 60,
            **keys,
        }
        (self.workspace.path / f"{name}.yaml").write_text(json.dumps(config))
        probe = (sys.executable, "-P", Path(__file__).with_name("probe.py"), "model.sock")
        process = self.workspace.start(name, *probe, "run", "-c", f"{name}.yaml")
        process.wait_for(lambda: len(_LISTENING.findall(process.output())) == 2, "the proxy to listen", 60)
        for tap, port in zip(self.taps, _LISTENING.findall(process.output()), strict=True):
            tap.target = int(port)
        self.proxy = RunningProxy(process, self.taps[0].target, self.workspace.path / f"{name}.jsonl")

    def kill_proxy(self):
        if self.proxy:
            lines = [line for driver in self.drivers for line in driver.lines]
            for tap in self.taps:
                tap.target = None  # another program may get the port
            self.proxy.process.popen.kill()
            self.proxy.process.popen.wait()
            wait_for(lambda: not any(line.up for line in lines), "the proxy's connections to end")

    def restart_controller(self, channel=0):
        """After its `crash`."""
        self._earlier_lines += self.drivers[channel].lines
        self.drivers[channel] = Driver(self.drivers[channel].port)

    def line(self, name, channel=0):
        """Waits for the switch to be connected."""
        return self.proxy.wait_for(lambda: self.drivers[channel].line_to(IDS[name]), f"{name} to connect")

    def lines(self, channel=0):
        return [self.line(name, channel) for name in IDS]

    def passage(self, line):
        """The same connection, as the switch's tap saw it."""
        passages = [passage for tap in self.taps for passage in tap.passages]
        return next((passage for passage in passages if line.greeting in passage.to_switch[:20]), None)

    def stream(self, channel=0, *, groups=False):
        self._streams += 1
        return Stream(lambda name: self.drivers[channel].line_to(IDS[name]), IDS, self._streams, groups)

    def send(self, name, *lines):
        """Returns the errors."""
        return self.line(name).transact(*flows(name, *lines))

    def megabytes(self):
        """The proxy's resident memory."""
        pages = Path(f"/proc/{self.proxy.process.popen.pid}/statm").read_text().split()[1]
        return int(pages) * resource.getpagesize() / 1e6

    def model(self):
        with socket.socket(socket.AF_UNIX) as link, link.makefile("rb") as answer:
            link.connect(str(self.workspace.path / "model.sock"))
            return json.load(answer)

    def dump(self, name):
        """The switch's rules and groups."""

        def listed(command):
            text = self.ovs[name].ofctl("--no-names", command, name)
            return [line for line in text.splitlines() if " reply " not in line]

        return _entries(listed("dump-flows"), listed("dump-groups") if VERSIONS[name] > OF10 else [])

    def has(self, name, text):
        return any(text in rule for rule in self.ovs[name].flows(name))

    def check(self, channel=0):
        """In the end the model equals the switches and is sure of it, and every message has arrived."""
        for line in self.lines(channel):
            line.transact()
        eventually(self._check_model)
        eventually(self._check_messages, timeout=10)
        assert not re.search("internal error|Traceback", self.proxy.output()), self.proxy.output()[-4000:]

    def _check_model(self):
        model = self.model()
        for name in IDS:
            modelled, real = _entries(model[name]["rules"], model[name]["groups"]), self.dump(name)
            assert modelled == real, f"{name}: only modelled {modelled - real}; only real {real - modelled}"
            assert not model[name]["uncertain"], f"{name} is uncertain"

    def _check_messages(self):
        for line in [*self._earlier_lines, *(line for driver in self.drivers for line in driver.lines)]:
            if line.datapath_id:
                check_carried(line, self.passage(line))


@contextmanager
def running_rig():
    with ExitStack() as stack:
        yield Rig(stack)
