"""Stand-ins for os-ken's `hub`, `threading` and `queue`. They are plain, so snapshots can hold them."""

from __future__ import annotations

import heapq
import queue
from collections.abc import Callable, Iterable
from typing import Any

from os_ken.base.app_manager import OSKenApp

from veriproxy.explore.world.app.tasks import SECOND, Task, current


def spawn(function: Callable[..., Any], *args: Any, **kwargs: Any) -> Task:
    kwargs.pop("raise_error", None)
    if getattr(function, "__func__", None) is OSKenApp._event_loop:  # the scheduler does this job itself
        current().timeline.loops.append(function.__self__)  # type: ignore[attr-defined]
        return Task([])
    return current().start(Task([(function, args, kwargs)]))


def spawn_after(seconds: float, function: Callable[..., Any], *args: Any, **kwargs: Any) -> Task:
    kwargs.pop("raise_error", None)
    return current().start(Task([(function, args, kwargs)]), seconds)


def sleep(seconds: float = 0) -> None:
    current().block(None, seconds)


def kill(thread: Task) -> None:
    thread.kill()


def joinall(threads: Iterable[Task]) -> None:
    current().block((_all_dead, (list(threads),), {}))


def _all_dead(threads: list[Task]) -> bool:
    return all(thread.dead for thread in threads)


def _wait(test: Callable[[], object], block: bool, timeout: float | None) -> bool:
    return current().block((test, (), {}), timeout) if block else bool(test())


def _no_sockets(*args: Any, **kwargs: Any) -> None:
    current().abort("it opens a socket, and the model has only switches and hosts to talk to")


class Queue:
    def __init__(self, maxsize: int | None = 0) -> None:
        self.maxsize = maxsize or 0
        self.items: list[Any] = []
        self.unfinished = 0

    def qsize(self) -> int:
        return len(self.items)

    def empty(self) -> bool:
        return not self.items

    def full(self) -> bool:
        return not self._has_room()

    def put(self, item: Any, block: bool = True, timeout: float | None = None) -> None:
        if self.full() and not (block and current().block((self._has_room, (item,), {}), timeout)):
            raise queue.Full
        self._add(item)

    def get(self, block: bool = True, timeout: float | None = None) -> Any:
        if not self.items and not _wait(self.qsize, block, timeout):
            raise queue.Empty
        return self._take()

    def put_nowait(self, item: Any) -> None:
        self.put(item, False)

    def get_nowait(self) -> Any:
        return self.get(False)

    def _has_room(self, item: Any = None) -> bool:
        """A thread that waits to put `item` has it in its state this way."""
        return not 0 < self.maxsize <= len(self.items)

    def _add(self, item: Any) -> None:
        self.items.append(item)

    def _take(self) -> Any:
        return self.items.pop(0)


class JoinableQueue(Queue):
    """`queue.Queue`. Counting for `join` would tell equal states of a `hub.Queue` apart."""

    def put(self, item: Any, block: bool = True, timeout: float | None = None) -> None:
        super().put(item, block, timeout)
        self.unfinished += 1

    def task_done(self) -> None:
        self.unfinished -= 1

    def join(self) -> None:
        _wait(self._is_done, True, None)

    def _is_done(self) -> bool:
        return self.unfinished <= 0


class LifoQueue(JoinableQueue):
    def _take(self) -> Any:
        return self.items.pop()


class PriorityQueue(JoinableQueue):
    def _add(self, item: Any) -> None:
        heapq.heappush(self.items, item)

    def _take(self) -> Any:
        return heapq.heappop(self.items)


class Semaphore:
    def __init__(self, value: int = 1) -> None:
        self.value = value

    def acquire(self, blocking: bool = True, timeout: float | None = None) -> bool:
        taken = self._is_free() or _wait(self._is_free, blocking, None if timeout == -1 else timeout)
        self.value -= taken
        return taken

    def release(self) -> None:
        self.value += 1

    def locked(self) -> bool:
        return not self._is_free()

    def _is_free(self) -> bool:
        return self.value > 0

    def __enter__(self) -> bool:
        return self.acquire()

    def __exit__(self, *error: object) -> None:
        self.release()


class RLock(Semaphore):
    def __init__(self) -> None:
        super().__init__()
        self.holder: Task | None = None

    def acquire(self, blocking: bool = True, timeout: float | None = None) -> bool:
        if self.locked() and self.holder is current().running:
            self.value -= 1
        elif not super().acquire(blocking, timeout):
            return False
        self.holder = current().running
        return True

    def release(self) -> None:
        super().release()
        self.holder = self.holder if self.locked() else None


class Event:
    def __init__(self) -> None:
        self.flag = False

    def is_set(self) -> bool:
        return self.flag

    def set(self) -> None:
        self.flag = True

    def clear(self) -> None:
        self.flag = False

    def wait(self, timeout: float | None = None) -> bool:
        return _wait(self.is_set, True, timeout)


class Condition:
    def __init__(self, lock: Semaphore | None = None) -> None:
        self.lock = lock or RLock()
        self.waiting: list[Event] = []
        self.acquire, self.release = self.lock.acquire, self.lock.release

    def wait(self, timeout: float | None = None) -> bool:
        self.waiting.append(signal := Event())
        self.release()
        if not signal.wait(timeout):
            self.waiting.remove(signal)
        self.acquire()
        return signal.flag

    def notify(self, n: int = 1) -> None:
        for _ in self.waiting[:n]:
            self.waiting.pop(0).set()

    def notify_all(self) -> None:
        self.notify(len(self.waiting))

    def __enter__(self) -> bool:
        return self.acquire()

    def __exit__(self, *error: object) -> None:
        self.release()


class Timeout(BaseException):
    """It runs from when it is made, as in Ryu, and interrupts whatever its thread then waits for."""

    def __init__(self, seconds: float | None = None, exception: Any = None) -> None:
        self.seconds, self.exception, self.due = seconds, exception, 0
        self.start()

    def start(self) -> Timeout:
        task = current().running
        if task is not None and self.seconds is not None and self not in task.deadlines:
            self.due = current().timeline.now + round(self.seconds * SECOND)
            task.deadlines.append(self)
        return self

    @property
    def error(self) -> Any:
        return self if self.exception is None or isinstance(self.exception, bool) else self.exception

    def cancel(self) -> None:
        if (task := current().running) is not None and self in task.deadlines:
            task.deadlines.remove(self)

    def __enter__(self) -> Timeout:
        return self.start()

    def __exit__(self, kind: object, error: object, traceback: object) -> bool:
        self.cancel()
        return error is self and self.exception is False


class Thread:
    def __init__(
        self,
        group: None = None,
        target: Any = None,
        name: str | None = None,
        args: Any = (),
        kwargs: Any = None,
        *,
        daemon: bool | None = None,
    ) -> None:
        self._job = target, tuple(args), kwargs or {}
        self._task = Task([])
        self.name, self.daemon = name, daemon

    def start(self) -> None:
        self._task = spawn(self.run)

    def run(self) -> None:
        if self._job[0] is not None:
            self._job[0](*self._job[1], **self._job[2])

    def join(self, timeout: float | None = None) -> None:
        self._task.wait(timeout)

    def is_alive(self) -> bool:
        return not self._task.dead

    def setDaemon(self, daemon: bool) -> None:
        self.daemon = daemon


class Timer(Thread):
    def __init__(self, interval: float, function: Any, args: Any = None, kwargs: Any = None) -> None:
        super().__init__(target=function, args=args or (), kwargs=kwargs)
        self.interval = interval

    def start(self) -> None:
        self._task = current().start(Task([self._job]), self.interval)

    def cancel(self) -> None:
        self._task.cancel()


HUB: dict[str, Any] = {
    **{one.__name__: one for one in (spawn, spawn_after, sleep, kill, joinall, Queue, Event, Timeout)},
    **dict.fromkeys(("Semaphore", "BoundedSemaphore"), Semaphore),
    **dict.fromkeys(("StreamServer", "StreamClient", "listen", "connect"), _no_sockets),
    "getcurrent": lambda: current().running,
    "patch": lambda *args, **kwargs: None,
}
THREADING: dict[str, Any] = {
    **dict.fromkeys(("Lock", "Semaphore", "BoundedSemaphore"), Semaphore),
    **{one.__name__: one for one in (RLock, Event, Condition, Thread, Timer)},
}
QUEUE: dict[str, Any] = {
    "Queue": JoinableQueue,
    "SimpleQueue": Queue,
    "LifoQueue": LifoQueue,
    "PriorityQueue": PriorityQueue,
}
