"""Two controllers, a switch that lags, rejects, hangs up and is edited by hand, and slow checks."""

import os
import random
from collections import deque

import pytest
from os_ken.ofproto import ofproto_v1_3 as ofp

from tests.openflow.transcript import (
    COMMIT,
    DISCARD,
    EDGE,
    LOOP,
    Transcript,
    World,
    add,
    barrier,
    bundle_control,
    bundled,
    delete,
    error,
    flow_mod,
    flow_removed,
    packet_out,
    replies,
)
from tests.proxy.harness import xid_of
from veriproxy.openflow.commands import Side
from veriproxy.openflow.requests import FIRST_XID
from veriproxy.verify.policy import Policy, Response

SEEDS = int(os.environ.get("VERIPROXY_INTERLEAVINGS", "24"))
PREFIXES = ["10.0.0.0/8", "10.0.0.0/16", "10.0.0.0/24", "11.0.0.0/8"]


def key(frame):
    return frame[30:32], frame[48:72]


class Cable:
    """One connection, with what is in flight each way."""

    def __init__(self, world, controller):
        self.controller = controller
        self.proxy = Transcript(world, 1 << 30, controller).hello()
        self.down, self.up = deque(), deque()
        self.sent, self.arrived, self.bundle = [], [], []


class Switch:
    def __init__(self, room):
        self.table, self.room = {}, room

    def change(self, frame):
        if frame[25] == ofp.OFPFC_DELETE:
            self.table.clear()
        elif frame[25] == ofp.OFPFC_DELETE_STRICT:
            self.table.pop(key(frame), None)
        elif len(self.table) < self.room or key(frame) in self.table:
            self.table[key(frame)] = frame
        else:
            return False
        return True

    def handle(self, cable, frame):
        if xid_of(frame) < FIRST_XID:
            cable.arrived.append(frame)
        if frame[1] == ofp.OFPT_FLOW_MOD:
            cable.up += [] if self.change(frame) else [error(frame)]
        elif frame[1] == ofp.OFPT_EXPERIMENTER and frame[12:16] == (2301).to_bytes(4):
            cable.bundle.append(frame[24:])
        elif frame[1] == ofp.OFPT_EXPERIMENTER:
            before, parts, cable.bundle = dict(self.table), cable.bundle, []
            if frame[21] == DISCARD:
                cable.up += replies(frame)
            elif not all(self.change(part) for part in parts):
                self.table = before
                cable.up.append(error(frame))
        elif frame[1] != ofp.OFPT_PACKET_OUT:
            cable.up += replies(frame, list(self.table.values()))


@pytest.mark.parametrize("seed", range(SEEDS))
def test_nothing_is_lost_or_reordered_and_the_model_ends_equal_to_the_switch(seed):
    rng = random.Random(seed)
    by_hand, slow = seed % 3 == 0, seed % 2 == 0
    flaps = seed % 7 < 3
    action = {0: Response.HOLD, 1: Response.ALARM}.get(seed % 5, Response.BLOCK)
    world = World(Policy("loop", action=action), tables=3 if by_hand else None, forward_late=seed % 4 != 0)
    switch = Switch(rng.choice([4, 100]))
    cables = [Cable(world, f"tcp:192.0.2.{n}") for n in range(rng.choice([1, 2]))]
    xids = iter(range(1, 10_000))

    def change():
        prefix, options = rng.choice(PREFIXES), {"priority": rng.randint(1, 3), "xid": next(xids)}
        if rng.random() < 0.03:
            return flow_mod(ofp.OFPFC_DELETE, table=ofp.OFPTT_ALL, **options)
        if rng.random() < 0.35:
            return delete(prefix, **options)
        return add(prefix, rng.choice([EDGE, EDGE, LOOP]), idle_timeout=rng.choice([0, 0, 0, 2]), **options)

    def carry(cable, most):
        cable.down += cable.proxy._take(Side.SWITCH)
        for _ in range(min(len(cable.down), most)):
            switch.handle(cable, cable.down.popleft())
        cable.proxy.switch_says(*(cable.up.popleft() for _ in range(min(len(cable.up), most))))

    for _ in range(250):
        cable, dice = rng.choice(cables), rng.random()
        if dice < 0.3:
            whole = [bundled(change()), bundled(change()), bundle_control(COMMIT, next(xids))]
            frames = rng.choice([[change()]] * 5 + [whole, [barrier(next(xids))], [packet_out(next(xids))]])
            cable.sent += frames
            cable.proxy.controller_says(*frames)
        elif dice < 0.7:
            carry(cable, rng.randint(1, 8))
        elif dice < 0.8:
            world.wait(rng.choice([0.01, 0.05, 0.3, 1.1]))
        elif dice < 0.83 and (timed := [frame for frame in switch.table.values() if any(frame[26:28])]):
            gone = switch.table.pop(key(rng.choice(timed)))
            cable.up += [flow_removed(gone)] * rng.randint(0, 1)
        elif dice < 0.85 and by_hand:
            switch.change(change())
        elif dice < 0.87 and flaps:
            cable.proxy.run(cable.proxy.channel.disconnect(Side.SWITCH))
            cables[cables.index(cable)] = Cable(world, cable.controller)
        elif not world.desk.idle:
            world.finish_job(stuck=rng.random() < 0.7)
        else:
            world.desk.stuck = slow
    world.desk.stuck = False
    if not world.desk.idle:
        world.finish_job()
    for _ in range(300):
        for cable in cables:
            carry(cable, 1000)
        world.wait(0.1 if any(cable.proxy.channel.backlog for cable in cables) else 0.5)

    reference = World()
    Transcript(reference, 1 << 30).connect(*switch.table.values())
    assert (world.rules(), world.certain()) == (reference.rules(), True)
    for cable in cables:
        heard = cable.proxy.to_controller()
        assert all(xid_of(frame) < FIRST_XID for frame in heard)
        refused = {xid_of(frame) for frame in heard if frame[1] == 1 and frame[8:12] != b"\0\5\0\1"}
        staged = {frame for frame in cable.sent if frame[12:16] == (2301).to_bytes(4)}
        assert cable.arrived == [
            frame for frame in cable.sent if xid_of(frame) not in refused or frame in staged
        ]
