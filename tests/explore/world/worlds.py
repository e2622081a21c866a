"""Small apps and networks, and a plain search of them."""

import textwrap
from collections.abc import Iterator
from pathlib import Path

from veriproxy import build_topology
from veriproxy.explore.world import Event, Ping, Scenario, World

ONE = build_topology([], hosts={"h1": "s1:1", "h2": "s1:2"})
LINE = build_topology([("s1:2", "s2:2")], hosts={"h1": "s1:1", "h2": "s2:1"})
RING = build_topology(
    [("s1:2", "s2:3"), ("s2:2", "s3:3"), ("s3:2", "s1:3")], hosts={"h1": "s1:1", "h2": "s2:1"}
)

_APP = """\
from ryu.base import app_manager
from ryu.controller import ofp_event
from ryu.controller.handler import CONFIG_DISPATCHER, MAIN_DISPATCHER, set_ev_cls
from ryu.lib import hub
from ryu.ofproto import ofproto_v{version} as ofp, ofproto_v{version}_parser as parser

def on(name):
    return set_ev_cls(getattr(ofp_event, "EventOFP" + name), MAIN_DISPATCHER)

def out(port, size=0xFFFF):
    return parser.OFPActionOutput(port, size)

def add(dp, actions, priority=1, match={{}}, also=(), **options):
    if ofp.OFP_VERSION == 1:
        options["actions"] = actions
    else:
        options["instructions"] = [parser.OFPInstructionActions(ofp.OFPIT_APPLY_ACTIONS, actions), *also]
    dp.send_msg(parser.OFPFlowMod(dp, priority=priority, match=parser.OFPMatch(**match), **options))

def port_of(msg):
    return msg.in_port if ofp.OFP_VERSION == 1 else msg.match["in_port"]

def release(msg, *actions):
    data = msg.data if msg.buffer_id == ofp.OFP_NO_BUFFER else None
    msg.datapath.send_msg(parser.OFPPacketOut(msg.datapath, msg.buffer_id, port_of(msg), list(actions), data))

class Base(app_manager.RyuApp):
    OFP_VERSIONS = [ofp.OFP_VERSION]

    def __init__(self, *args, **kwargs):
        super().__init__(*args, **kwargs)
        self.log = []
        self.contexts = kwargs
        self.init()

    def init(self):
        pass

    @on("StateChange")
    def _connected(self, ev):
        self.dp = ev.datapath
        self.connected(ev.datapath)

    def connected(self, dp):
        if ofp.OFP_VERSION == 4:
            add(dp, [out(ofp.OFPP_CONTROLLER)], 0)

    @on("PacketIn")
    def _packet(self, ev):
        self.packet(ev.msg)

    def packet(self, msg):
        release(msg, out(ofp.OFPP_FLOOD))

{top}

class App(Base):
{body}
"""

LEARNING = """
def init(self):
    self.ports = {}

def packet(self, msg):
    dp, target, source = msg.datapath, bytes(msg.data[:6]), bytes(msg.data[6:12])
    self.ports[dp.id, source] = port_of(msg)
    port = self.ports.get((dp.id, target), ofp.OFPP_FLOOD)
    if port != ofp.OFPP_FLOOD:
        match = {"dl_dst": target} if ofp.OFP_VERSION == 1 else {"eth_dst": target.hex(":")}
        add(dp, [out(port)], match=match, idle_timeout=5)
    release(msg, out(port))
"""


def write_app(folder: Path, body: str = "pass", top: str = "", version: str = "1.3") -> Path:
    """`body` is that of a class whose base floods every packet through the controller."""
    path = folder / "app.py"
    body = textwrap.indent(textwrap.dedent(body), "    ")
    path.write_text(_APP.format(version=version.replace(".", "_"), top=textwrap.dedent(top), body=body))
    return path


def make(folder, body="pass", *steps, top="", version="1.3", topology=ONE, memoise=True, **settings) -> World:
    return World(
        write_app(folder, body, top, version), topology, Scenario(steps, **settings), memoise=memoise
    )


def ping(count=1, **options) -> Ping:
    return Ping("h1", "h2", count, **options)


def run(world: World, state=None) -> tuple[tuple[int, ...], list[Event]]:
    """Takes the first transition until there is none. Returns the last state, and every event."""
    state, events = state or world.initial, list(world.boot)
    while steps := world.successors(state):
        state = steps[0].state
        events += steps[0].effect.events
    return state, events


def reachable(world: World) -> Iterator[tuple[tuple[int, ...], list]]:
    seen, waiting = {world.initial}, [world.initial]
    while waiting:
        state = waiting.pop()
        steps = world.successors(state)
        yield state, steps
        waiting += (new := [one for one in dict.fromkeys(step.state for step in steps) if one not in seen])
        seen.update(new)


def ends(world: World) -> list[tuple[int, ...]]:
    return [state for state, steps in reachable(world) if not steps]


def every_event(world: World) -> set[Event]:
    return {
        *world.boot,
        *(one for _, steps in reachable(world) for step in steps for one in step.effect.events),
    }


def only(kind, events) -> list:
    return [event for event in events if isinstance(event, kind)]


def logs(world: World) -> set[tuple]:
    """What the app has logged, in each state where nothing more can happen."""
    return {tuple(world.app(state).log) for state in ends(world)}
