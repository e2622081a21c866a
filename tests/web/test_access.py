"""Views are reused until the model changes, and for longer while they cost too much."""

import asyncio
import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

from tests.support import wait_for
from tests.web.client import serving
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


def test_a_request_waits_for_the_running_job_but_not_for_the_line_behind_it(monkeypatch):
    monkeypatch.setattr(access, "PATIENCE", 60)
    running, behind = threading.Event(), threading.Event()
    with serving() as proxy, ThreadPoolExecutor(1) as pool:
        desk = proxy.network.desk
        try:
            for job in (running, behind):
                proxy.call(desk.submit, job.wait)
            wait_for(lambda: desk.in_demand)
            hurried, hurry = threading.Event(), desk.hurry
            monkeypatch.setattr(desk, "hurry", lambda turn: (hurry(turn), hurried.set()))
            answer = pool.submit(proxy.client.get, "status")
            assert hurried.wait(60) and not answer.done()
            running.set()
            assert answer.result()["rules"] == 0
        finally:
            running.set()
            behind.set()
