"""Views are reused until the model changes, and for longer while they cost too much."""

import asyncio
from types import SimpleNamespace

from veriproxy.openflow.desk import Desk
from veriproxy.web import access
from veriproxy.web.access import Access


def test_a_view_is_made_again_after_a_change_unless_that_would_cost_too_much(monkeypatch):
    world = SimpleNamespace(now=100.0, spent=0.0, revision=0)
    monkeypatch.setattr(access, "time", SimpleNamespace(thread_time=lambda: world.spent))
    door = Access(Desk(), lambda: world.revision, lambda: world.now)

    def view(cost=0.0, *, change=False, wait=0.0):
        def work():
            world.spent += cost
            return (world.revision, world.now)

        world.revision += change
        world.now += wait
        return asyncio.run(door.view("key", lambda: door.ask(work)))

    assert view(0.001) == view(wait=1) == (0, 100)
    assert view(0.08, change=True) == (1, 101)  # 8 s at a share of 1%, of which 5 s were saved up
    assert view(change=True, wait=2) == (1, 101)
    assert view(wait=2) == (2, 105)
