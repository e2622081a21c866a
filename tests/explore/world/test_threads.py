"""An app's sleeps, timers and threads become transitions."""

import threading
from itertools import permutations

import pytest

from tests.explore.world.worlds import every_event, logs, make, only, ping
from veriproxy.errors import InputError
from veriproxy.explore.world import Crashed, Ping

NOTE = "\ndef packet(self, msg): self.log.append('p')"


def orders(*items):
    return set(permutations(items))


@pytest.mark.parametrize("start", ["hub.spawn(self.loop)", "threading.Thread(target=self.loop).start()"])
def test_a_loop_wakes_at_every_point_up_to_the_bound_and_keeps_its_locals(tmp_path, start):
    body = f"""
def init(self): {start}
def loop(self):
    turn = 0
    while True:
        time.sleep(10)
        turn += 1
        self.log.append(turn)"""
    world = make(tmp_path, body + NOTE, ping(), top="import threading, time", timers=2)
    assert logs(world) == {("p", 1, 2), (1, "p", 2), (1, 2, "p")}
    assert "stops at the scenario's bound (timers: 2)" in world.notes[0]


def test_states_that_differ_only_in_a_threads_locals_stay_apart(tmp_path):
    body = """
    def init(self): self.seen = False; hub.spawn(self.work)
    def packet(self, msg): self.seen = True
    def work(self):
        hub.sleep(1)
        early = self.seen
        hub.sleep(1)
        self.log.append((early, self.seen))
    """
    assert logs(make(tmp_path, body, ping())) == {((False, False),), ((False, True),), ((True, True),)}


@pytest.mark.parametrize(
    "rest", ["for early in [None, self.seen]:\n  hub.sleep(1)", "early, _ = self.seen, hub.sleep(1)"]
)
def test_states_that_differ_only_in_a_threads_iterator_or_expression_stay_apart(tmp_path, rest):
    body = f"""
def init(self): self.seen = False; hub.spawn(self.work)
def packet(self, msg): self.seen = True
def work(self):
 hub.sleep(1)
 {rest}
 self.log.append((early, self.seen))
"""
    assert logs(make(tmp_path, body, ping())) == {((False, False),), ((False, True),), ((True, True),)}


def test_a_thread_and_the_handlers_still_share_an_object_after_a_replay(tmp_path):
    body = """
    def init(self): hub.spawn(self.work)
    def packet(self, msg): self.box.append(port_of(msg))
    def work(self):
        self.box = box = []
        hub.sleep(1)
        self.log += box
    """
    assert logs(make(tmp_path, body, ping(), Ping("h2", "h1"))) == {(), (1,), (2,), (1, 2), (2, 1)}


def test_timers_that_are_set_together_fire_in_order_and_a_later_one_at_any_time(tmp_path):
    body = """
    def init(self):
        for delay in (20, 10):
            hub.spawn_after(delay, self.log.append, delay)
        hub.spawn_after(5, self.log.append, "cancelled").cancel()
    def packet(self, msg): threading.Timer(1, self.log.append, [1]).start()
    """
    assert logs(make(tmp_path, body, ping(), top="import threading")) == {
        (1, 10, 20),
        (10, 1, 20),
        (10, 20, 1),
    }


def test_a_timer_that_sets_itself_again_is_bounded_and_moves_the_clock(tmp_path):
    body = """
    def init(self): self.start_time = time.time(); hub.spawn_after(5, self.tick)
    def tick(self): self.log.append(round(time.time() - self.start_time)); hub.spawn_after(5, self.tick)
    """
    assert logs(make(tmp_path, body, top="import time", timers=3)) == {(5, 10, 15)}
    assert logs(make(tmp_path, body, top="import time", timers=1, warmup=21)) == {(5, 10, 15, 20, 25)}


def test_a_handler_that_sleeps_holds_up_its_apps_later_events(tmp_path):
    body = "def packet(self, msg): self.log.append('in'); hub.sleep(1); self.log.append('out')"
    assert logs(make(tmp_path, body, ping(2), timers=0)) == {("in", "out", "in", "out")}


def test_a_worker_takes_from_a_queue_under_a_lock(tmp_path):
    body = """
    def init(self): self.jobs, self.lock = hub.Queue(), threading.RLock(); hub.spawn(self.work)
    def packet(self, msg): self.jobs.put(port_of(msg))
    def work(self):
        while True:
            job = self.jobs.get()
            with self.lock, self.lock:
                self.log.append(job)
    """
    assert logs(make(tmp_path, body, ping(), Ping("h2", "h1"), top="import threading")) == orders(1, 2)


@pytest.mark.parametrize("wait", ["self.flag.wait(3)", "with hub.Timeout(3, False): self.flag.wait()"])
def test_a_wait_may_end_either_way(tmp_path, wait):
    body = f"""
    def init(self): self.flag = hub.Event(); hub.spawn(self.work)
    def packet(self, msg): self.flag.set()
    def work(self):
        {wait}
        self.log.append(self.flag.is_set())
    """
    assert logs(make(tmp_path, body, ping())) == {(True,), (False,)}


def test_a_condition_wakes_its_waiter(tmp_path):
    body = """
    def init(self): self.change = threading.Condition(); hub.spawn(self.work)
    def packet(self, msg):
        with self.change: self.change.notify_all()
    def work(self):
        with self.change: self.log.append(self.change.wait(5))
    """
    assert logs(make(tmp_path, body, ping(), top="import threading")) == {(True,), (False,)}


def test_a_killed_thread_never_goes_on_and_a_join_returns(tmp_path):
    body = """
    def init(self): self.worker = hub.spawn(self.work); hub.spawn(self.watch)
    def packet(self, msg): hub.kill(self.worker); self.log.append("killed")
    def work(self): hub.sleep(1); self.log.append("woke")
    def watch(self): hub.joinall([self.worker]); self.log.append("joined")
    """
    assert logs(make(tmp_path, body, ping())) == {("killed", "joined"), ("woke", "joined", "killed")}


def test_discarding_a_thread_that_catches_everything_changes_no_state(tmp_path):
    body = """
def init(self): hub.spawn(self.loop)
def loop(self):
    while True:
        try:
            hub.sleep(1)
            self.log.append("t")
        except BaseException:
            self.log.append("unwound")"""
    assert logs(make(tmp_path, body + NOTE, ping(2), timers=2)) == orders("t", "t", "p", "p")


def test_an_exception_in_a_thread_is_an_event(tmp_path):
    world = make(tmp_path, "def init(self): hub.spawn(self.work)\ndef work(self): hub.sleep(1); 1 / 0")
    assert [(one.handler, one.error[:17]) for one in only(Crashed, every_event(world))] == [
        ("App.work", "ZeroDivisionError")
    ]


def test_threads_that_never_rest_are_reported(tmp_path, monkeypatch):
    monkeypatch.setattr("veriproxy.explore.world.app.tasks._MOST_TURNS", 100)
    with pytest.raises(InputError, match="never comes to rest"):
        make(tmp_path, "def init(self): hub.spawn(self.init)")


def test_a_world_can_be_searched_from_another_thread(tmp_path):
    body = "def init(self): hub.spawn(self.work)\ndef work(self): hub.sleep(1); self.log.append('t')"
    world, found = make(tmp_path, body + NOTE, ping()), []
    thread = threading.Thread(target=lambda: found.append(logs(world)))
    thread.start()
    thread.join()
    assert found == [orders("t", "p")]
