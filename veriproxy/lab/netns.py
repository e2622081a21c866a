"""Hosts in network namespaces, for real traffic through Open vSwitch's netdev datapath. Needs root."""

import os
import shutil
import socket
import subprocess
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from veriproxy.lab.errors import LabError, MissingProgram
from veriproxy.lab.ovs import OpenVSwitch
from veriproxy.model.topology import Port

_UP, _NO_ARP = 0x1, 0x80  # interface flags


@dataclass(frozen=True, slots=True)
class NamespaceHost:
    """A namespace whose one interface leads to a switch's port."""

    namespace: str
    ip: str
    mac: str

    def ping(self, other: "NamespaceHost", seconds: int = 1) -> bool:
        """Whether one echo request is answered in time."""
        command = ["ip", "netns", "exec", self.namespace, "ping", "-nqc1", f"-W{seconds}", other.ip]
        done = subprocess.run(command, capture_output=True, text=True)
        if done.returncode > 1:
            raise LabError(f"ping in {self.namespace}: {done.stderr.strip()}")
        return done.returncode == 0


class Namespaces:
    """A context manager that removes the namespaces and veth pairs that it made."""

    def __init__(self, ovs: OpenVSwitch) -> None:
        self._ovs = ovs
        self._cleanup = ExitStack()
        self._count = 0

    @staticmethod
    def check() -> None:
        """Raises LabError, with the reason, where namespaces can't be made."""
        if os.geteuid() != 0:
            raise LabError("network namespaces need root")
        for program, package in (("ip", "iproute2"), ("ping", "iputils-ping")):
            if shutil.which(program) is None:
                raise MissingProgram(f"{program} is not installed; its Debian package is {package}")
        if not os.path.exists("/dev/net/tun"):
            raise LabError("the netdev datapath needs /dev/net/tun")
        probe = subprocess.run(["unshare", "--net", "true"], capture_output=True, text=True)
        if probe.returncode:
            raise LabError(f"network namespaces are not allowed here: {probe.stderr.strip()}")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._cleanup.close()

    def add_host(self, at: Port, ip: str, mac: str) -> NamespaceHost:
        """Adds the port to its bridge, and a host there with `ip` in a /24."""
        from pyroute2 import netns  # type: ignore[import-untyped]

        outer, inner = self._veth()
        host = NamespaceHost(f"veriproxy-{inner}", ip, mac)
        netns.create(host.namespace)
        self._cleanup.callback(netns.remove, host.namespace)
        with _routing() as outside:
            outside.link("set", index=socket.if_nametoindex(inner), address=mac, net_ns_fd=host.namespace)
        with _routing(host.namespace) as inside:
            index = inside.link_lookup(ifname=inner)[0]
            inside.addr("add", index=index, address=ip, prefixlen=24)
            inside.link("set", index=index, state="up")
        self._plug(outer, at)
        return host

    def link(self, one: Port, other: Port) -> None:
        """Adds two ports, and joins them with a veth pair."""
        for interface, port in zip(self._veth(), (one, other), strict=True):
            self._plug(interface, port)

    def _veth(self) -> tuple[str, str]:
        self._count += 1
        one, other = (f"vp{os.getpid()}{end}{self._count}" for end in "ab")
        with _routing() as routing:
            routing.link("add", ifname=one, kind="veth", peer=other)
        self._cleanup.callback(_remove, one)
        return one, other

    def _plug(self, interface: str, port: Port) -> None:
        with suppress(OSError):  # the machine's own stack is to stay silent on it
            Path(f"/proc/sys/net/ipv6/conf/{interface}/disable_ipv6").write_text("1")
        with _routing() as routing:
            routing.link(
                "set", index=socket.if_nametoindex(interface), flags=_UP | _NO_ARP, change=_UP | _NO_ARP
            )
        self._ovs.add_port(port.switch, port.number, interface)


@contextmanager
def _routing(namespace: str | None = None) -> Iterator[Any]:
    from pyroute2 import IPRoute, NetNS

    with NetNS(namespace) if namespace else IPRoute() as routing:
        yield routing


def _remove(interface: str) -> None:
    from pyroute2 import NetlinkError

    # A pair goes by itself, a moment after the namespace of one end.
    with _routing() as routing, suppress(OSError, NetlinkError):
        routing.link("del", index=socket.if_nametoindex(interface))
