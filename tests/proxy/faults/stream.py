"""A controller's endless random changes to a ring's routes and groups, of which some close a loop."""

import random
import threading
from collections import deque
from contextlib import suppress
from functools import cache

from tests.proxy.faults.peers import in_background, numbered
from tests.proxy.harness import OF10, encode_flows, encode_groups
from tests.support import wait_for

BATCH = 8  # changes before a barrier
IN_FLIGHT = 3  # batches on each connection
_PACE = 0.01  # seconds between batches


@cache
def repertoire(version, groups):
    """Changes within 10.0.0.0/16, as ovs-ofctl encodes them.

    With `groups` the switch rejects some. An error can make the proxy read the switch, which hides any drift.
    """
    groups = groups and version > OF10
    chance, lines = random.Random(version), []
    outputs = ["output:1"] * 4 + ["output:2"] * 3 + ["drop"] + ["group:1", "group:2"] * groups
    for number in range(400):
        length = chance.choice((22, 24, 24, 24))
        match = f"ip,nw_dst=10.0.{chance.randrange(32) >> (24 - length) << (24 - length)}.0/{length}"
        rule = f"priority={length + 100 * chance.randrange(2)},{match}"
        actions = f"actions={chance.choice(outputs)}"
        lines += chance.choices(
            [
                f"add cookie={number},{rule},{actions}",
                f"modify_strict {rule},{actions}",
                f"modify {match},{actions}",
                f"delete_strict {rule}",
                f"delete {match}",
            ],
            weights=(12, 2, 1, 4, 1),
        )
    frames = encode_flows(version, *lines)
    if groups:
        mods = [f"add group_id={number},type=all,bucket=output:1" for number in (1, 2)] * 4
        mods += [f"modify group_id={number},type=all,bucket=output:{number}" for number in (1, 2)] * 2
        frames += encode_groups(version, *mods, "delete group_id=2")
    return frames


class Stream:
    """A context manager that keeps sending to each switch, on whichever connection `line_to` gives."""

    def __init__(self, line_to, names, seed, groups):
        self.confirmed = dict.fromkeys(names, 0)  # batches
        self._line_to, self._seed, self._groups = line_to, seed, groups
        self._stop = threading.Event()

    def __enter__(self):
        self._threads = [in_background(self._run, name) for name in self.confirmed]
        return self.advance()

    def __exit__(self, *exception):
        self._stop.set()
        for thread in self._threads:
            thread.join(0 if exception[0] else None)

    def advance(self, *names, batches=10):
        """Waits until these switches, or all, have confirmed more batches."""
        goals = {name: self.confirmed[name] + batches for name in names or self.confirmed}
        wait_for(lambda: all(self.confirmed[name] >= goal for name, goal in goals.items()), "changes to pass")
        return self

    def _run(self, name):
        chance, barriers = random.Random(f"{self._seed} {name}"), deque()
        while not self._stop.wait(_PACE):
            if line := self._line_to(name):
                with suppress(OSError):
                    barriers.append((line, line.barrier()))
                    changes = chance.choices(repertoire(line.version, self._groups), k=BATCH)
                    line.send(*map(numbered, changes), barriers[-1][1])
                    while len(barriers) >= IN_FLIGHT:
                        sent_on, barrier = barriers.popleft()
                        sent_on.reply_to(barrier)
                        self.confirmed[name] += 1
