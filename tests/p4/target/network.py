"""Switches joined by links, read from a folder as p4lang/tutorials lays it out."""

import json
import threading
from pathlib import Path
from typing import NamedTuple

from tests.p4.target.program import Program
from tests.p4.target.switch import Switch


class Hop(NamedTuple):
    """`hits` has a (table, entry) pair for each lookup, and `frame` is what left."""

    switch: str
    in_port: int
    out_port: int
    hits: list
    frame: bytes


class Arrival(NamedTuple):
    """A copy that left the network, or with `looping` one that was still travelling at the limit of hops."""

    switch: str
    port: int
    host: str | None
    frame: bytes
    hops: tuple[Hop, ...]
    looping: bool = False


class Network:
    """A port is a (switch, number) pair. `links` has each link in both directions."""

    def __init__(self, switches=(), links=(), hosts=None):
        self.switches = {switch.name: switch for switch in switches}
        self.links = {near: far for one, other in links for near, far in ((one, other), (other, one))}
        self.hosts = dict(hosts or {})
        self._host_at = {port: name for name, port in self.hosts.items()}
        self.lock = threading.RLock()  # for all that uses the switches from several threads

    @classmethod
    def load(cls, folder, entries=True):
        """With `entries` false, the switches have their programs and empty tables."""
        folder = Path(folder)
        topology = json.loads((folder / "topology.json").read_text())
        switches, links, hosts = [], [], {}
        for name, settings in topology["switches"].items():
            switches.append(switch := Switch(name))
            if "runtime_json" in settings:
                runtime = json.loads(_find(folder, settings["runtime_json"]).read_bytes())
                switch.install(Program.of(_find(folder, runtime["bmv2_json"]).read_text()))
                switch.p4info = _find(folder, runtime["p4info"]).read_text()
                if entries:
                    switch.load(runtime)
        for link in topology["links"]:
            one, other = sorted(link[:2], key=lambda end: end not in topology["hosts"])
            if one in topology["hosts"]:
                hosts[one] = _port(other)
            else:
                links.append((_port(one), _port(other)))
        return cls(switches, links, hosts)

    def send(self, source, frame, limit=64):
        """Where the copies of a frame arrive that a host sends, or that enters at a port."""
        arrivals, travelling = [], [(self.hosts.get(source, source), frame, ())]
        with self.lock:
            while travelling:
                (name, in_port), frame, hops = travelling.pop()
                switch = self.switches[name]
                for port, sent in switch.process(in_port, frame):
                    path = (*hops, Hop(name, in_port, port, switch.hits, sent))
                    peer = self.links.get((name, port))
                    if peer and len(path) < limit:
                        travelling.append((peer, sent, path))
                    elif peer:  # one is enough, and a flooding loop has too many to follow
                        return [*arrivals, Arrival(name, port, None, sent, path, looping=True)]
                    elif port == switch.cpu_port and switch.to_cpu:
                        switch.to_cpu(sent)
                    else:
                        arrivals.append(Arrival(name, port, self._host_at.get((name, port)), sent, path))
        return arrivals


def _find(folder, name):
    """The tutorials name files from the exercise's folder, which may be above the topology's."""
    places = (folder / name, folder.parent / name, folder / Path(name).name)
    return next((place for place in places if place.exists()), places[0])


def _port(text):
    switch, _, number = text.rpartition("-p")
    return switch, int(number)
