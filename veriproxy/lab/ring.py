"""The demo's network: a ring of three switches, which reach their controller through `veriproxy run`."""

import json
import re
import sys
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from veriproxy.lab.controller import Controller
from veriproxy.lab.ovs import OpenVSwitch
from veriproxy.lab.waiting import free_ports, is_listening
from veriproxy.lab.workspace import Process

SWITCHES = {"s1": 1, "s2": 2, "s3": 3}  # name: datapath id
HOST_PORT = 1
ONWARD_PORT = 2  # it leads to port 3 of the next switch
_LINKS = (("s1:2", "s2:3"), ("s2:2", "s3:3"), ("s3:2", "s1:3"))

_CONFIG = """\
channels:
  - listen: tcp:127.0.0.1:{proxy_port}
    controller: tcp:127.0.0.1:{controller_port}
http: 127.0.0.1:0
events: events.jsonl
switches: {{s1: 1, s2: 2, s3: 3}}
links:
{links}
hosts:
  h1: {{at: "s1:1", ip: 10.0.1.1}}
  h2: {{at: "s2:1", ip: 10.0.2.1}}
  h3: {{at: "s3:1", ip: 10.0.3.1}}
invariants:
  - {{check: loop, action: block}}
  - {{check: blackhole, action: alarm}}
"""


@dataclass(frozen=True, slots=True)
class Ring:
    """The running network."""

    ovs: OpenVSwitch
    controller: Controller
    proxy: Process
    proxy_port: int
    controller_port: int

    @property
    def folder(self) -> Path:
        return self.ovs.workspace.path

    @property
    def page_url(self) -> str:
        """Where the status page is."""
        return self.proxy.wait_for(lambda: re.search(r"http://\S+/", self.proxy.output()), "the page")[0]

    def events(self) -> list[dict[str, Any]]:
        """The whole lines of the proxy's events file."""
        return [json.loads(line) for line in (self.folder / "events.jsonl").read_text().split("\n")[:-1]]


@contextmanager
def start_ring() -> Iterator[Ring]:
    """Yields once each switch has reached the controller through the proxy. All of it ends afterwards."""
    proxy_port, controller_port = free_ports(2)
    with OpenVSwitch() as ovs, closing(Controller(ovs.workspace, controller_port)) as controller:
        config = ovs.workspace.path / "veriproxy.yaml"
        links = "\n".join(f"  - [{one}, {other}]" for one, other in _LINKS)
        config.write_text(_CONFIG.format(proxy_port=proxy_port, controller_port=controller_port, links=links))
        proxy = ovs.workspace.start("proxy", sys.executable, "-m", "veriproxy", "run", "-c", config)

        for name, datapath_id in SWITCHES.items():
            ovs.add_bridge(name, datapath_id)
            ovs.add_port(name, HOST_PORT, capture=True)
        for one, other in _LINKS:
            ovs.link(one, other)

        controller.wait_until_ready()
        proxy.wait_for(lambda: is_listening(proxy_port), "the proxy to listen")
        for name in SWITCHES:
            ovs.set_controller(name, proxy_port)
        for datapath_id in SWITCHES.values():
            controller.wait_for_switch(datapath_id)
        proxy.wait_for(
            lambda: all(f"{name} connected, with" in proxy.output() for name in SWITCHES),
            "the proxy to read each switch",
        )
        yield Ring(ovs, controller, proxy, proxy_port, controller_port)
