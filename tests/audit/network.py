"""Real Open vSwitch behind a proxy in this process, whose audit a test can reach into."""

import asyncio
import re
import struct
import threading
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from ipaddress import IPv4Address

import uvloop

from tests.support import wait_for
from veriproxy.formats.config import load_config
from veriproxy.proxy.server import Proxy
from veriproxy.verify.verifier import Verifier

HOST_MAC = bytes.fromhex("020000000001")


def udp(target, source="10.9.9.9", port=7, serial=0, mac=HOST_MAC, source_port=1000):
    """A frame. `serial` tells it from others of its flow."""
    addresses = IPv4Address(source).packed + IPv4Address(target).packed
    ip = struct.pack("!BBHHHBBH", 0x45, 0, 46, 0, 0, 64, 17, 0) + addresses
    total = sum(struct.unpack("!10H", ip))
    ip = ip[:10] + (0xFFFF - total % 0xFFFF).to_bytes(2) + ip[12:]
    return (
        bytes.fromhex("020000000002")
        + mac
        + b"\x08\0"
        + ip
        + struct.pack("!HHHH10xQ", source_port, port, 26, 0, serial)
    )


def build(
    ovs,
    switches,
    links=(),
    hosts=(),
    protocols="OpenFlow10,OpenFlow11,OpenFlow12,OpenFlow13,OpenFlow14,OpenFlow15",
):
    """Makes a whole network in two calls. Ports are written "s1:2". Returns the configuration's lines."""

    def port(name, *options):
        switch, number = name.split(":")
        interface = f"{switch}-{number}"
        settings = ("type=dummy", f"ofport_request={number}", *options)
        return "--", "add-port", switch, interface, "--", "set", "Interface", interface, *settings

    def cable(one):
        return ovs.workspace.path / f"{one.replace(':', '-')}.link"

    words = []
    for number, name in enumerate(switches, 1):
        words += [
            "--",
            "add-br",
            name,
            "--",
            "set",
            "Bridge",
            name,
            "datapath_type=dummy",
            "fail_mode=secure",
        ]
        words += [f"protocols={protocols}", f"other_config:datapath-id={number:016x}"]
        words += ["other_config:disable-in-band=true"]
    words += [word for name in hosts for word in port(name)]
    ovs.vsctl(
        *words, *(word for one, _ in links for word in port(one, f'options:pstream="punix:{cable(one)}"'))
    )
    if links:
        ovs.vsctl(
            *(word for one, other in links for word in port(other, f'options:stream="unix:{cable(one)}"'))
        )
        wait_for(lambda: ovs.appctl("netdev-dummy/conn-state").count(": connected") >= len(links))
    ids = ", ".join(f"{name}: {number}" for number, name in enumerate(switches, 1))
    return f"switches: {{{ids}}}\nlinks: {[list(link) for link in links]}\ninvariants: []\n"


def connect(ovs, switches, *ports):
    """Points the bridges at listeners on loopback."""
    words = []
    for name in switches:
        for port in ports:
            target = f'target="tcp:127.0.0.1:{port}"'
            words += ["--", f"--id=@{name}{port}", "create", "Controller", target, "max_backoff=1000"]
            words += ["inactivity_probe=0"]
        words += ["--", "set", "Bridge", name, "controller=" + ",".join(f"@{name}{port}" for port in ports)]
    ovs.vsctl(*words)


def send(ovs, port, *frames):
    """Has a port receive frames. Unlike `ovs.inject`, it leaves the datapath's cache alone."""
    ovs.appctl("netdev-dummy/receive", port.replace(":", "-"), *(frame.hex() for frame in frames))


class Running:
    """The proxy, on a thread of its own. It is also its own sink."""

    def __init__(self, config):
        self.notes, self.warnings, self.raised = [], [], []
        self.proxy = Proxy(config, Verifier(config.topology, []), self)
        self.instruments = self.proxy.audit.instruments
        self.loop = uvloop.new_event_loop()

    def verdict(self, verdict):
        pass

    def repeated(self, tallies):
        pass

    def note(self, text):
        self.notes.append(text)

    def warning(self, kind, text):
        self.warnings.append(text)

    def fault(self, fault, *, resolved=False):
        if not resolved:
            self.raised.append(fault)

    @property
    def ports(self):
        return [
            int(port) for port in re.findall(r"listening on tcp:127\.0\.0\.1:(\d+),", "\n".join(self.notes))
        ]

    @property
    def faults(self):
        return [standing.fault for standing in self.proxy.audit.faults.standing.values()]

    def run(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self.loop).result()

    def call(self, function, *arguments):
        """On the event loop."""

        async def called():
            return function(*arguments)

        return self.run(called())

    def ask(self, job):
        async def asked():
            return await self.proxy.ask(job)

        return self.run(asked())

    def configure(self, **changes):
        """Changes keys of `audit`, as a reload does."""
        self.call(self.proxy.audit.configure, replace(self.proxy.audit.config, **changes))

    def wait_until_ready(self, *switches):
        wait_for(lambda: self.call(lambda: all(map(self.instruments.ready, switches))), "the marks")


@contextmanager
def running_proxy(folder, text, *controllers):
    """With a channel for each controller. An internal error fails the test."""
    channels = [
        {"listen": "tcp:127.0.0.1:0", "controller": f"tcp:127.0.0.1:{one.port}"} for one in controllers
    ]
    (folder / "audit.yaml").write_text(f"{text}\nchannels: {channels}\n")
    running = Running(load_config(folder / "audit.yaml"))
    thread = threading.Thread(target=running.loop.run_forever)
    running.loop.set_exception_handler(running.proxy.on_loop_error)
    thread.start()
    with ExitStack() as cleanup:
        cleanup.callback(running.loop.close)
        cleanup.callback(thread.join)
        cleanup.callback(running.loop.call_soon_threadsafe, running.loop.stop)
        cleanup.callback(lambda: running.run(running.proxy.stop()))
        running.run(running.proxy.start())
        yield running
    assert not [note for note in running.notes if "internal error" in note]
