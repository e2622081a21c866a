"""A real `veriproxy run` process, and a controller that sends what a test tells it to.

with Controller() as controller:
    proxy = start_proxy(ovs.workspace, controller.port, "switches: {s1: 1}")
    ovs.set_controller("s1", proxy.port)
    s1 = controller.accept()
    errors = s1.flows("priority=10,ip,actions=output:2", "delete_strict priority=5")
"""

import asyncio
import json
import queue
import re
import socket
import struct
import subprocess
import tempfile
import threading
from collections.abc import Iterable
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace

import uvloop

from tests.support import VERIPROXY
from veriproxy.lab.ovs import find_program
from veriproxy.lab.workspace import Process, Workspace
from veriproxy.proxy.server import Proxy

TIMEOUT = 60
_LISTENING = re.compile(r"listening on tcp:127\.0\.0\.1:(\d+),")
OF10, OF11, OF12, OF13, OF14, OF15 = range(1, 7)
HELLO, ERROR, ECHO_REQUEST, ECHO_REPLY, _, FEATURES_REQUEST, FEATURES_REPLY = range(7)


def message(version, kind, xid=0, body=b""):
    return struct.pack("!BBHI", version, kind, 8 + len(body), xid) + body


def barrier_type(version):
    """The request's; the reply's is the next."""
    return 18 if version == OF10 else 20


def xid_of(frame):
    return int.from_bytes(frame[4:8])


def with_xid(frame, xid):
    return frame[:4] + xid.to_bytes(4) + frame[8:]


@dataclass(frozen=True)
class Error:
    """An OpenFlow error."""

    xid: int
    type: int
    code: int
    data: bytes

    @classmethod
    def parse(cls, frame):
        return cls(*struct.unpack_from("!IHH", frame, 4), frame[12:])


class Peer:
    """One end of an OpenFlow connection, on a blocking socket."""

    def __init__(self, connected):
        self.socket = connected
        self.socket.settimeout(TIMEOUT)
        if connected.family != socket.AF_UNIX:
            connected.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._input = connected.makefile("rb")

    def send(self, *frames):
        self.socket.sendall(b"".join(frames))

    def receive(self):
        """The next frame, or b"" once the other end has hung up."""
        header = self._input.read(8)
        return header and header + self._input.read(int.from_bytes(header[2:4]) - 8)

    def close(self):
        self._input.close()
        self.socket.close()


def encode(version, command, *arguments, stdin=""):
    """The messages that `ovs-ofctl COMMAND SWITCH ARGUMENTS` sends, without its HELLO and barriers."""
    with tempfile.TemporaryDirectory(dir="/tmp") as folder, socket.socket(socket.AF_UNIX) as listener:
        listener.bind(f"{folder}/switch")
        listener.listen()
        listener.settimeout(0.05)
        Path(folder, "input").write_text(stdin)
        options = ["-O", f"OpenFlow1{version - 1}", "--no-names", "-vsyslog:off"]
        call = [find_program("ovs-ofctl"), *options, command, f"unix:{folder}/switch", *arguments]
        with (
            open(f"{folder}/input") as lines,
            subprocess.Popen(call, stdin=lines, stderr=subprocess.PIPE, text=True) as ofctl,
        ):
            sent = _play_switch(listener, ofctl, version)
            complaint = ofctl.stderr.read()
        assert ofctl.returncode == 0, complaint
        return sent


def _play_switch(listener, ofctl, version):
    while True:
        try:
            peer = Peer(listener.accept()[0])
            break
        except TimeoutError:
            if ofctl.poll() is not None:
                return []
    sent = []
    peer.send(message(version, HELLO))
    while frame := peer.receive():
        if frame[1] == barrier_type(version):
            peer.send(message(version, frame[1] + 1, xid_of(frame)))
        elif frame[1] != HELLO:
            sent.append(frame)
    peer.close()
    return sent


def encode_flows(version, *lines):
    """Lines of an `add-flows` file, which may start with add, modify, delete, delete_strict and so on."""
    return encode(version, "add-flows", "-", stdin="\n".join(lines) + "\n")


def encode_groups(version, *lines):
    """Lines of an `add-groups` file, which may start with add, modify, delete and so on."""
    return encode(version, "add-groups", "-", stdin="\n".join(lines) + "\n")


class Session(Peer):
    """The controller's connection to one switch. It answers echoes only while a test waits on it.

    `seen` has every message that has come, but for the echo requests.
    """

    def __init__(self, connected, version):
        super().__init__(connected)
        self.version = version
        self.seen = []
        self._xid = 0
        self.send(message(version, FEATURES_REQUEST, self.next_xid()))
        self.datapath_id = int.from_bytes(self.expect(FEATURES_REPLY)[8:16])

    def next_xid(self):
        self._xid += 1
        return self._xid

    def expect(self, kind, xid=None):
        """Reads up to the next message of this type."""
        while frame := self.receive():
            if frame[1] == ECHO_REQUEST:
                self.send(message(frame[0], ECHO_REPLY, xid_of(frame), frame[8:]))
                continue
            self.seen.append(frame)
            if frame[1] == kind and xid in (None, xid_of(frame)):
                return frame
        raise ConnectionError("the proxy hung up")

    def transact(self, frames: Iterable[bytes] = ()):
        """Sends the frames as they are and a barrier. Returns the errors that come before its reply."""
        start, xid = len(self.seen), self.next_xid()
        self.send(*frames, message(self.version, barrier_type(self.version), xid))
        self.expect(barrier_type(self.version) + 1, xid)
        return [Error.parse(frame) for frame in self.seen[start:] if frame[1] == ERROR]

    def wait_until_read(self):
        """Returns once the proxy has read this switch, for a test that goes on with another one.

        The switch answers in order, so the proxy's replies have come before this barrier's.
        """
        assert self.transact() == []

    def flows(self, *lines):
        """`transact` with `encode_flows`."""
        return self.transact(encode_flows(self.version, *lines))

    def groups(self, *lines):
        """`transact` with `encode_groups`."""
        return self.transact(encode_groups(self.version, *lines))


class Controller:
    """Listens on loopback. A context manager, which closes its sessions too.

    A thread says HELLO to each switch as it connects, since Open vSwitch gives up after a second.
    """

    def __init__(self, version=OF13, port=0):
        self.version = version
        self.hello = message(version, HELLO, 0, struct.pack("!HHI", 1, 8, 1 << version))
        self._open = ExitStack()
        self._listener = socket.create_server(("127.0.0.1", port))
        self.port = self._listener.getsockname()[1]
        self._greeted = queue.SimpleQueue()
        self._greeter = threading.Thread(target=self._greet, daemon=True)
        self._greeter.start()

    def _greet(self):
        with suppress(OSError):  # the listener has been shut down
            while True:
                connected = self._open.enter_context(self._listener.accept()[0])
                with suppress(ConnectionError):
                    connected.sendall(self.hello)
                    self._greeted.put(connected)

    def accept_socket(self):
        """The next connection, which has been sent `hello` and nothing else."""
        return self._greeted.get(timeout=TIMEOUT)

    def accept(self):
        """The next switch to connect, after the handshake."""
        while True:
            with suppress(ConnectionError):  # the switch tries again
                session = Session(self.accept_socket(), self.version)
                self._open.callback(session.close)
                return session

    def accept_all(self, count):
        """The next `count` switches, in the order of their datapath ids."""
        return sorted((self.accept() for _ in range(count)), key=lambda session: session.datapath_id)

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self._listener.shutdown(socket.SHUT_RDWR)
        self._greeter.join()
        self._listener.close()
        self._open.close()


@dataclass(frozen=True)
class RunningProxy:
    process: Process
    port: int
    events_file: Path

    def output(self):
        return self.process.output()

    def wait_for_output(self, text, count=1):
        self.process.wait_for(lambda: self.output().count(text) >= count, f"the proxy to say {text!r}")

    def events(self):
        return [json.loads(line) for line in self.events_file.read_text().split("\n")[:-1]]

    def blocked(self):
        """The events of the changes that were refused."""
        return [event for event in self.events() if event.get("action") == "block"]

    def standing(self):
        """The alarms that have been raised and not resolved."""
        alarms = {}
        for event in self.events():
            if event["event"] == "resolved":
                alarms.pop(event["id"], None)
            elif event["event"] == "violation" and event["action"] != "block":
                alarms[event["id"]] = event
        return list(alarms.values())

    def wait_for(self, condition, what):
        return self.process.wait_for(condition, what)


def start_proxy(
    workspace: Workspace, controller_port: int, config: str = "", *, port: int = 0, http: str = "off"
):
    """Runs the proxy with `config` as its veriproxy.yaml, and waits until it listens."""
    path, events = workspace.path / "proxy.yaml", workspace.path / "proxy.jsonl"
    path.write_text(config or "{}")
    addresses = ("--listen", f"tcp:127.0.0.1:{port}", "--controller", f"tcp:127.0.0.1:{controller_port}")
    process = workspace.start(
        "proxy", *VERIPROXY, "run", "-c", path, "--events", events, *addresses, "--http", http
    )
    found = process.wait_for(lambda: _LISTENING.search(process.output()), "the proxy to listen")
    return RunningProxy(process, int(found[1]), events)


@contextmanager
def proxy_in_thread(config, verifier, notes=None):
    """The proxy inside this process, for a test that looks at `verifier` while no change is in flight.

    Yields the port of the first channel. Unless the test collects the `notes`, an internal error fails it.
    """
    collected, notes = notes is not None, [] if notes is None else notes
    proxy = Proxy(config, verifier, SimpleNamespace(note=notes.append, verdict=lambda verdict: None))
    loop = uvloop.new_event_loop()
    thread = threading.Thread(target=loop.run_forever)
    thread.start()
    try:
        asyncio.run_coroutine_threadsafe(proxy.start(), loop).result()
        yield int(_LISTENING.search("\n".join(notes))[1])
    finally:
        asyncio.run_coroutine_threadsafe(proxy.stop(), loop).result()
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()
    assert collected or not [note for note in notes if "internal error" in note]
