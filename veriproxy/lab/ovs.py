"""A private Open vSwitch: its own database, daemons and sockets, apart from any that the machine runs."""

import os
import re
import shutil
import socket
import subprocess
from collections.abc import Iterable, Mapping
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Literal, Self

from veriproxy.lab.errors import LabError, MissingProgram
from veriproxy.lab.unixctl import Unixctl
from veriproxy.lab.waiting import wait_for
from veriproxy.lab.workspace import Workspace
from veriproxy.model.topology import Port

ALL_PROTOCOLS = ",".join(f"OpenFlow1{minor}" for minor in range(6))

_PROGRAMS = ("ovsdb-tool", "ovsdb-server", "ovs-vswitchd", "ovs-vsctl", "ovs-ofctl")
_DAEMON_FOLDERS = ("/usr/local/sbin", "/usr/sbin", "/sbin")  # often not on an ordinary user's PATH
_TIMEOUT = 120  # seconds for one command


def find_program(name: str) -> str:
    """The path of one of Open vSwitch's programs. Raises MissingProgram, which says what to install."""
    found = shutil.which(name, path=os.pathsep.join([*os.get_exec_path(), *_DAEMON_FOLDERS]))
    if found is None:
        package = "openvswitch-testcontroller" if name == "ovs-testcontroller" else "openvswitch-switch"
        raise MissingProgram(
            f"Open vSwitch is needed, but {name} is not installed.\n"
            f"On Debian or Ubuntu: sudo apt-get install {package}\n"
            "Elsewhere the package is usually called openvswitch."
        )
    return os.path.abspath(found)


def _port(port: Port | str) -> Port:
    if isinstance(port, Port):
        return port
    switch, _, number = port.rpartition(":")
    return Port(switch, int(number))


class OpenVSwitch:
    """A context manager. A port is a `Port` or "s1:2", and that port's interface is named "s1-2".

    The dummy datapath needs no root and touches no real interface. The netdev datapath needs root, makes
    a tap device for each bridge, and carries real traffic on the interfaces given to `add_port`.
    """

    workspace: Workspace  # start controllers and proxies here, and they end with the switch

    def __init__(self, datapath: Literal["dummy", "netdev"] = "dummy") -> None:
        self._programs = {name: find_program(name) for name in _PROGRAMS}
        self._datapath = datapath
        self._bridges = 0

    def __enter__(self) -> Self:
        with ExitStack() as cleanup:
            if self._datapath == "netdev":
                cleanup.enter_context(_netdev_lock())
            self.workspace = cleanup.enter_context(Workspace())
            self._start_database()
            self._start_switch()
            cleanup.callback(self._unixctl.close)
            if self._datapath == "netdev":
                cleanup.callback(self._remove_taps)
            self._cleanup = cleanup.pop_all()
        return self

    def __exit__(self, *exception: object) -> None:
        self._cleanup.close()

    @property
    def env(self) -> dict[str, str]:
        """The variables that point Open vSwitch's own tools at this instance."""
        return {f"OVS_{kind}DIR": str(self.workspace.path) for kind in ("RUN", "DB", "LOG", "SYSCONF")}

    def _start_database(self) -> None:
        self._run("ovsdb-tool", "create")
        listener = self.workspace.path / "db.sock"
        server = self.workspace.start(
            "ovsdb-server",
            self._programs["ovsdb-server"],
            f"--remote=punix:{listener}",
            "-vsyslog:off",
            env=self.env,
        )
        server.wait_for(listener.exists, "ovsdb-server to listen")
        self.vsctl("--retry", "--no-wait", "init")

    def _start_switch(self) -> None:
        dummy = ["--enable-dummy", "--disable-system-route"] if self._datapath == "dummy" else []
        self._switch = self.workspace.start(
            "ovs-vswitchd",
            self._programs["ovs-vswitchd"],
            "--disable-system",
            "--pidfile",
            "-vsyslog:off",
            *dummy,
            env=self.env,
        )
        control = self.workspace.path / f"ovs-vswitchd.{self._switch.popen.pid}.ctl"
        self._switch.wait_for(control.exists, "ovs-vswitchd to listen")
        self.vsctl("set", "Open_vSwitch", ".", "other_config:n-revalidator-threads=1")
        self._unixctl = Unixctl(control, _TIMEOUT)

    def _remove_taps(self) -> None:
        with suppress(LabError, subprocess.TimeoutExpired):
            self.appctl("exit", "--cleanup")
            self._switch.popen.wait(10)

    def _run(self, program: str, *arguments: str, stdin: str = "") -> str:
        what = " ".join((program, *arguments))
        try:
            done = subprocess.run(
                [self._programs[program], "-vsyslog:off", *arguments],
                input=stdin,
                capture_output=True,
                text=True,
                env={**os.environ, **self.env},
                timeout=_TIMEOUT,
            )
        except subprocess.TimeoutExpired:
            raise LabError(f"{what}: no answer in {_TIMEOUT} s") from None
        # ovs-vsctl ends with status 0 when the database took a bridge or port that the switch could not make.
        if done.returncode or "Error detected while setting up" in done.stderr:
            raise LabError(f"{what}: {done.stderr.strip() or done.stdout.strip()}")
        return done.stdout

    # Open vSwitch's tools. Each returns the output, or raises LabError with the complaint.

    def vsctl(self, *arguments: str) -> str:
        """Runs ovs-vsctl, which returns once the switch has made the change."""
        return self._run("ovs-vsctl", *arguments)

    def ofctl(self, *arguments: str, stdin: str = "") -> str:
        """Runs ovs-ofctl, in the bridge's newest OpenFlow version unless `arguments` has -O."""
        return self._run("ovs-ofctl", "-O", ALL_PROTOCOLS, *arguments, stdin=stdin)

    def appctl(self, command: str, *arguments: str) -> str:
        """Does what ovs-appctl does, without starting a process."""
        return self._unixctl.call(command, *arguments)

    # Building a network

    def add_bridge(
        self,
        name: str,
        datapath_id: int | None = None,
        *,
        protocols: str = ALL_PROTOCOLS,
        ports: Iterable[int] = (),
    ) -> None:
        """Adds a bridge with no rules, and dummy `ports`. The nth bridge's datapath id is n by default."""
        self._bridges += 1
        datapath_id = self._bridges if datapath_id is None else datapath_id
        self.vsctl(
            *("add-br", name, "--", "set", "Bridge", name),
            f"datapath_type={self._datapath}",
            f"protocols={protocols}",
            "fail_mode=secure",
            f"other_config:datapath-id={datapath_id:016x}",
            "other_config:disable-in-band=true",
            *(word for number in ports for word in _add_port(Port(name, number), "dummy", {})),
        )

    def add_port(
        self, bridge: str, number: int, interface: str | None = None, *, capture: bool = False
    ) -> None:
        """Adds a dummy port, or the machine's `interface`. With `capture`, `captured` has what it sends."""
        port = Port(bridge, number)
        options = {"tx_pcap": str(self._capture_file(port))} if capture else {}
        self.vsctl(*_add_port(port, "system" if interface else "dummy", options, interface))

    def link(self, one: Port | str, other: Port | str, *, patch: bool = False) -> None:
        """Adds two ports and joins them, by a socket that carries frames as a cable does, or as patch ports.

        A packet is parsed anew after a socket, and `ofproto/trace` stops there. It follows patch ports.
        """
        one, other = _port(one), _port(other)
        if patch:
            self.vsctl(
                *_add_port(one, "patch", {"peer": _interface(other)}),
                *_add_port(other, "patch", {"peer": _interface(one)}),
            )
            return
        cable = self.workspace.path / f"{_interface(one)}.link"
        self.vsctl(*_add_port(one, "dummy", {"pstream": f"punix:{cable}"}))
        self.vsctl(*_add_port(other, "dummy", {"stream": f"unix:{cable}"}))
        self._switch.wait_for(
            lambda: ": connected" in self.appctl("netdev-dummy/conn-state", _interface(other)),
            f"the link from {one} to {other}",
        )

    def set_controller(self, bridge: str, target: str | int) -> None:
        """Points a bridge at "tcp:IP:PORT", or at a port on loopback. It tries again every second."""
        address = f"tcp:127.0.0.1:{target}" if isinstance(target, int) else target
        self.vsctl(
            *("--", "--id=@c", "create", "Controller", f'target="{address}"', "max_backoff=1000"),
            *("--", "set", "Bridge", bridge, "controller=@c"),
        )

    def set_link_state(self, port: Port | str, *, up: bool) -> None:
        """Takes a dummy port down or brings it up. The controller gets a port-status message."""
        self.appctl("netdev-dummy/set-admin-state", _interface(_port(port)), "up" if up else "down")

    # Rules and packets

    def flows(self, bridge: str) -> list[str]:
        """The bridge's rules as dump-flows prints them, without counters."""
        return [line.strip() for line in self.ofctl("--no-stats", "dump-flows", bridge).splitlines()]

    def inject(self, port: Port | str, packet: bytes | str) -> None:
        """Has a dummy port receive a frame, or a packet spelt as a match ("udp,nw_dst=10.0.0.2")."""
        if isinstance(packet, str):
            dump = self.ofctl("compose-packet", packet)  # an offset and 16 bytes on each line
            packet = bytes.fromhex("".join(line[8:].replace("-", " ") for line in dump.splitlines()))
        self.appctl("revalidator/purge")  # the datapath's cache may lag behind the newest rules
        self.appctl("netdev-dummy/receive", _interface(_port(port)), packet.hex())

    def sent(self, port: Port | str) -> int:
        """How many packets have left by a port."""
        return self._counter(_port(port), "tx")

    def received(self, port: Port | str) -> int:
        """How many packets have entered by a port."""
        return self._counter(_port(port), "rx")

    def _counter(self, port: Port, direction: str) -> int:
        counters = re.search(
            rf"{direction} pkts=(\d+)", self.ofctl("dump-ports", port.switch, str(port.number))
        )
        if counters is None:
            raise LabError(f"there is no port {port}")
        return int(counters[1])

    def captured(self, port: Port | str) -> list[bytes]:
        """The frames that have left by a port that was added with `capture`."""
        return _read_pcap(self._capture_file(_port(port)).read_bytes())

    def _capture_file(self, port: Port) -> Path:
        return self.workspace.path / f"{_interface(port)}.pcap"


def _interface(port: Port) -> str:
    return f"{port.switch}-{port.number}"


def _add_port(port: Port, kind: str, options: Mapping[str, str], name: str | None = None) -> list[str]:
    """The arguments of ovs-vsctl that add a port."""
    name = name or _interface(port)
    return [
        *("--", "add-port", port.switch, name),
        *("--", "set", "Interface", name, f"type={kind}", f"ofport_request={port.number}"),
        *(f'options:{key}="{value}"' for key, value in options.items()),
    ]


def _read_pcap(data: bytes) -> list[bytes]:
    """The whole frames of a capture that this machine is still writing."""
    frames = []
    at = 24  # past the file's header; each frame has one of 16 bytes, whose third word is its length
    while at + 16 <= len(data):
        end = at + 16 + memoryview(data)[at : at + 16].cast("I")[2]
        if end <= len(data):
            frames.append(data[at + 16 : end])
        at = end
    return frames


def _netdev_lock() -> socket.socket:
    """Waits for our turn: a network namespace has room for one netdev datapath, whose tap has a set name."""
    lock = socket.socket(socket.AF_UNIX)

    def taken() -> bool:
        with suppress(OSError):
            lock.bind("\0veriproxy-netdev")  # an abstract name is per namespace, and ends with its process
            return True
        return False

    wait_for(taken, "another private netdev datapath to end", _TIMEOUT)
    return lock
