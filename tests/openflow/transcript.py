"""A channel with no sockets and a clock that the test moves, and OpenFlow 1.3 messages to say on it.

The network is two switches with two cables between them. s2 returns whatever comes in on one cable by the
other, so a rule on s1 that outputs to port 2 closes a loop. Port 1 is an edge port.
"""

import ipaddress
import struct

from os_ken.ofproto import ofproto_v1_3 as ofp
from os_ken.ofproto import ofproto_v1_3_parser as parser
from os_ken.ofproto.ofproto_protocol import ProtocolDesc

from tests.proxy.harness import OF13, Error, message, xid_of
from veriproxy.model.change import parse_change
from veriproxy.model.topology import Link, Port, Topology
from veriproxy.openflow.attachment import Peer
from veriproxy.openflow.channel import Channel
from veriproxy.openflow.commands import Close, Send, Side, StartTimer
from veriproxy.openflow.desk import Desk
from veriproxy.openflow.network import Network
from veriproxy.openflow.requests import FIRST_XID
from veriproxy.openflow.settings import Settings
from veriproxy.verify.policy import Policy, Response
from veriproxy.verify.verifier import Verifier

EDGE, LOOP = 1, 2
ONF, OPEN, COMMIT, DISCARD = 0x4F4E4600, 0, 4, 6
CONTROLLER = "tcp:192.0.2.9"
DATAPATH = ProtocolDesc(OF13)
HELLO = message(OF13, ofp.OFPT_HELLO)


def serialize(request, xid):
    request.set_xid(xid)
    request.serialize()
    return bytes(request.buf)


def flow_mod(command, prefix=None, output=None, *, priority=10, xid=0, table=0, **timeouts):
    match = parser.OFPMatch()
    if prefix:
        network = ipaddress.ip_network(prefix)
        match = parser.OFPMatch(eth_type=0x800, ipv4_dst=(str(network.network_address), str(network.netmask)))
    actions = [parser.OFPActionOutput(output)] if output else []
    request = parser.OFPFlowMod(
        DATAPATH,
        table_id=table,
        command=command,
        priority=priority,
        out_port=ofp.OFPP_ANY,
        out_group=ofp.OFPG_ANY,
        match=match,
        instructions=[parser.OFPInstructionActions(ofp.OFPIT_APPLY_ACTIONS, actions)] if actions else [],
        **timeouts,
    )
    return serialize(request, xid)


def add(prefix, output, **options):
    return flow_mod(ofp.OFPFC_ADD, prefix, output, **options)


def delete(prefix, **options):
    return flow_mod(ofp.OFPFC_DELETE_STRICT, prefix, **options)


def barrier(xid=0):
    return message(OF13, ofp.OFPT_BARRIER_REQUEST, xid)


def echo(xid=0):
    return message(OF13, ofp.OFPT_ECHO_REQUEST, xid, b"ping")


def packet_out(xid=0):
    return serialize(parser.OFPPacketOut(DATAPATH, ofp.OFP_NO_BUFFER, 1, [], b"frame" * 20), xid)


def bundled(request, number=1):
    """In the ONF extension's wrapper."""
    return message(OF13, 4, xid_of(request), struct.pack("!IIIHH", ONF, 2301, number, 0, 3) + request)


def bundle_control(step, xid=0, number=1):
    return message(OF13, 4, xid, struct.pack("!IIIHH", ONF, 2300, number, step, 3))


def role(kind, number, xid=0):
    return message(OF13, kind, xid, struct.pack("!I4xQ", number, 0))


def error(request, kind=ofp.OFPET_FLOW_MOD_FAILED, code=ofp.OFPFMFC_TABLE_FULL):
    return message(request[0], ofp.OFPT_ERROR, xid_of(request), struct.pack("!HH", kind, code) + request[:64])


def eperm(request):
    """The error that a blocked FlowMod must get."""
    return Error(xid_of(request), 5, 4, request)


def port(number, *, down=False):
    return struct.pack(ofp.OFP_PORT_PACK_STR, number, b"", b"p", 0, int(down), 0, 0, 0, 0, 0, 0)


def port_status(number, *, down=False, reason=ofp.OFPPR_MODIFY):
    return message(OF13, ofp.OFPT_PORT_STATUS, 0, struct.pack("!B7x", reason) + port(number, down=down))


def _priority(added):
    return int.from_bytes(added[30:32])


def flow_removed(added, reason=ofp.OFPRR_IDLE_TIMEOUT):
    match = added[48 : 48 + (int.from_bytes(added[50:52]) + 7) // 8 * 8]
    return message(
        OF13, ofp.OFPT_FLOW_REMOVED, 0, struct.pack("!QHB29x", 0, _priority(added), reason) + match
    )


def multipart_reply(kind, xid, body=b"", *, more=False):
    return message(OF13, ofp.OFPT_MULTIPART_REPLY, xid, struct.pack("!HH4x", kind, more) + body)


def replies(request, flows=(), datapath_id=1, auxiliary_id=0):
    """What a switch with three ports and the rules that `flows` add says to a request: a part a rule."""
    xid, kind = xid_of(request), int.from_bytes(request[8:10])
    if request[1] == ofp.OFPT_BARRIER_REQUEST:
        return [message(OF13, ofp.OFPT_BARRIER_REPLY, xid)]
    if request[1] == ofp.OFPT_FEATURES_REQUEST:
        return [
            message(OF13, ofp.OFPT_FEATURES_REPLY, xid, struct.pack("!Q5xB10x", datapath_id, auxiliary_id))
        ]
    if request[1] == ofp.OFPT_ECHO_REQUEST:
        return [message(OF13, ofp.OFPT_ECHO_REPLY, xid, request[8:])]
    if request[1] == ofp.OFPT_EXPERIMENTER:
        return [bundle_control(DISCARD + 1, xid, int.from_bytes(request[16:20]))]
    if kind == ofp.OFPMP_PORT_DESC:
        return [multipart_reply(kind, xid, port(1) + port(2) + port(3))]
    entries = [
        struct.pack("!H10xH4s30x", len(added), _priority(added), added[26:30]) + added[48:] for added in flows
    ]
    parts = [multipart_reply(kind, xid, entry, more=True) for entry in entries if kind == ofp.OFPMP_FLOW]
    return [*parts, multipart_reply(kind, xid)]


def split(data):
    """Frames. The data must not end inside one."""
    frames = []
    while data:
        length = int.from_bytes(data[2:4])
        assert 8 <= length <= len(data)
        frames.append(data[:length])
        data = data[length:]
    return frames


class SlowDesk(Desk):
    """While it is `stuck`, the job in hand doesn't end."""

    def __init__(self, clock):
        super().__init__()
        self._now, self.stuck, self._job = clock, False, None

    def _start(self, work):
        if not self.stuck:
            return super()._start(work)
        self._job = work
        return None

    def finish_job(self):
        work, self._job = self._job, None
        self._proceed(*super()._start(work))


class World:
    """The shared model, with `loop` blocking unless other policies are given. It is the journal too."""

    def __init__(self, *policies, **settings):
        cables = [(Port("s1", 2), Port("s2", 2)), (Port("s1", 3), Port("s2", 3))]
        links = tuple(Link(*ends) for a, b in cables for ends in ((a, b), (b, a)))
        topology = Topology({"s1": 1, "s2": 2}, links)
        self.verifier = Verifier(topology, policies or [Policy("loop", action=Response.BLOCK)])
        self.verifier.apply(parse_change("s2 add in_port=2,actions=output:3"))
        self.now = 0.0
        self.transcripts = []
        self.woken = {}
        self.notes, self.warnings, self.verdicts = [], [], []
        self.note, self.verdict = self.notes.append, self.verdicts.append
        self.desk = SlowDesk(lambda: self.now)
        settings = Settings(**{"tables": None, **settings})
        self.network = Network(self.verifier, topology, self, settings, self.desk, lambda: self.now)

    def warning(self, kind, text):
        self.warnings.append((kind, text))

    def failure(self, doing, error):
        raise error

    def attend(self):
        """Gives each channel that has asked for it an event."""
        if woken := next(iter(self.woken), None):
            del self.woken[woken]
            woken.run(woken.channel.attend())

    def finish_job(self, *, stuck=False):
        self.desk.stuck = stuck
        self.desk.finish_job()
        self.attend()

    def wait(self, seconds):
        """Moves the clock, and runs the timers of all channels in their order."""
        end = self.now + seconds
        while due := [
            (time, each, timer)
            for each in self.transcripts
            for timer, time in each.timers.items()
            if time <= end
        ]:
            self.now, transcript, timer = min(due, key=lambda entry: entry[0])
            del transcript.timers[timer]
            transcript.run(transcript.channel.expire(timer))
        self.now = end

    def certain(self):
        """Whether the model is sure of what s1 does with a packet."""
        return all(each.certain for each in self.verifier.trace(Port("s1", 3), "ip,nw_dst=10.0.0.1"))

    def rules(self, switch="s1"):
        return sorted(str(rule) for rule in self.verifier.rules(switch))


class Transcript:
    """One channel. Input is fed `step` bytes at a time; `to_switch` and the like hand over what came out."""

    def __init__(self, world, step, controller=CONTROLLER, peer="192.0.2.1"):
        self.world = world
        self.channel = Channel(world.network, Peer(peer), controller, self._wake)
        self.step, self._identity = step, ()
        self.notes, self.verdicts, self.timers, self.closed = world.notes, world.verdicts, {}, False
        self._sent = {side: [] for side in Side}
        world.transcripts.append(self)

    def _wake(self):
        self.world.woken[self] = None

    def run(self, commands):
        for command in commands:
            assert not self.closed
            match command:
                case Send(side, data):
                    self._sent[side] += split(data)
                case StartTimer(timer, seconds):
                    self.timers[timer] = self.world.now + seconds
                case Close():
                    self.closed = True
        self.world.attend()

    def _feed(self, side, data):
        def write(run):
            self._sent[Side.SWITCH if side is Side.CONTROLLER else Side.CONTROLLER] += split(run)

        lane = self.channel.lane.from_switch if side is Side.SWITCH else self.channel.lane.from_controller
        for start in range(0, len(data), self.step):
            rest = lane(data[start : start + self.step], write)
            self.run(self.channel.receive(side, rest) if rest else [])

    def controller_says(self, *frames):
        self._feed(Side.CONTROLLER, b"".join(frames))

    def switch_says(self, *frames):
        self._feed(Side.SWITCH, b"".join(frames))

    def wait(self, seconds):
        self.world.wait(seconds)

    def _take(self, side):
        frames, self._sent[side] = self._sent[side], []
        return frames

    def to_switch(self):
        return self._take(Side.SWITCH)

    def to_controller(self):
        return self._take(Side.CONTROLLER)

    def refusals(self):
        return [Error.parse(frame) for frame in self.to_controller()]

    def requests(self):
        """Takes the proxy's own requests out of what the switch was sent."""
        own = [frame for frame in self._sent[Side.SWITCH] if xid_of(frame) >= FIRST_XID]
        self._sent[Side.SWITCH] = [frame for frame in self._sent[Side.SWITCH] if frame not in own]
        return own

    def answer(self, *flows, requests=None):
        """The switch answers the proxy's requests."""
        requests = self.requests() if requests is None else requests
        assert requests, "the proxy isn't reading the switch"
        self.switch_says(
            *(reply for request in requests for reply in replies(request, flows, *self._identity))
        )

    def hello(self, datapath_id=1, auxiliary_id=0):
        self._identity = datapath_id, auxiliary_id
        self.switch_says(HELLO)
        self.controller_says(HELLO)
        assert self.to_controller() == [HELLO]
        assert self._sent[Side.SWITCH].pop(0) == HELLO
        return self

    def greet(self, datapath_id=1, auxiliary_id=0):
        """Up to where the switch has said who it is."""
        self.hello(datapath_id, auxiliary_id).answer()
        return self

    def connect(self, *flows, datapath_id=1):
        self.greet(datapath_id).answer(*flows)
        return self
