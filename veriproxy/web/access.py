"""How a request gets at the model: in short jobs, few at once, and for a small share of the proxy's time."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Hashable
from contextlib import suppress
from dataclasses import dataclass
from http import HTTPStatus
from typing import TypeVar

from veriproxy.openflow.desk import Desk
from veriproxy.web.guard import Refusal

T = TypeVar("T")

PATIENCE = 5.0  # seconds for which a request waits for each of its jobs
IN_LINE = 0.25  # seconds after which a job goes ahead of the others, as when all switches are read at once
SHARE = 0.01  # of the time, that keeping views current may take
_SAVINGS = 0.05  # seconds of work that can be saved up
_OLDEST = 5.0  # seconds for which a view may be reused
_MOST_VIEWS = 16


def submit_soon(desk: Desk, work: Callable[[], T], done: Callable[[T], None]) -> None:
    """For a job that only reads. It waits for the running turn, but not for a long line of them."""
    turn = desk.submit(work, done)
    if not desk.idle:
        asyncio.get_running_loop().call_later(IN_LINE, desk.hurry, turn)


@dataclass(frozen=True, slots=True)
class _View:
    body: bytes
    revision: Hashable
    time: float


class Access:
    """`revision` changes whenever a view may have. Use it on the event loop."""

    def __init__(
        self, desk: Desk, revision: Callable[[], Hashable], clock: Callable[[], float] = time.monotonic
    ) -> None:
        self._desk = desk
        self._revision = revision
        self._clock = clock
        self._turn = asyncio.Lock()  # so that a change never finds more than one such job ahead of it
        self._views: dict[Hashable, _View] = {}
        self._paid_until = 0.0  # when the work so far will have been no more than its share

    async def ask(self, work: Callable[[], T]) -> T:
        """Runs a job, which must return only plain values. Raises Refusal if the model stays busy."""
        result: asyncio.Future[T] = asyncio.get_running_loop().create_future()

        def attempt() -> Callable[[], None]:
            began = time.thread_time()
            try:
                if result.done():  # nobody waits for it any more
                    return lambda: None
                value = work()
                return lambda: result.set_result(value)
            except Exception as error:
                failure = error
                return lambda: result.set_exception(failure)
            finally:
                since = max(self._paid_until, self._clock() - _SAVINGS / SHARE)
                self._paid_until = min(since + (time.thread_time() - began) / SHARE, self._clock() + _OLDEST)

        def done(deliver: Callable[[], None]) -> None:
            self._turn.release()
            with suppress(asyncio.InvalidStateError):
                deliver()

        try:
            async with asyncio.timeout(PATIENCE):
                await self._turn.acquire()
                submit_soon(self._desk, attempt, done)
                return await result
        except TimeoutError:
            cause = f"the model has been busy for {PATIENCE:g} s, with a long check or a plugin that hangs"
            raise Refusal(HTTPStatus.SERVICE_UNAVAILABLE, cause) from None

    async def view(self, key: Hashable, build: Callable[[], Awaitable[bytes]]) -> bytes:
        """The last answer of `build`, if nothing has changed since or if a new one can't be afforded yet."""
        now, revision = self._clock(), self._revision()
        view = self._views.get(key)
        if view and now - view.time < _OLDEST and (view.revision == revision or now < self._paid_until):
            return view.body
        body = await build()
        self._views.pop(key, None)
        self._views[key] = _View(body, revision, now)
        if len(self._views) > _MOST_VIEWS:
            del self._views[next(iter(self._views))]
        return body
