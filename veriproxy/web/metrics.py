"""Answers Prometheus's scrapes: always, whatever the model is doing, and in a small share of the time."""

import asyncio
import time
from collections.abc import Iterator
from contextlib import suppress
from typing import TYPE_CHECKING

from veriproxy.audit.tally import Tally
from veriproxy.proxy.meter import Meter
from veriproxy.proxy.server import Proxy
from veriproxy.report.metrics import CONTENT_TYPE, Durations, Kind, Measured, Metric, exposition
from veriproxy.web.access import submit_soon

if TYPE_CHECKING:
    from aiohttp.web import RouteDef

PATIENCE = 1.0  # seconds for the model to come free, before its last values are used
_SHARE = 0.02  # of the time, that scrapes may take
_LONGEST_PAUSE = 1.0  # seconds from one scrape to the next, to keep to that
# So that each has a series before its first warning. Any other kind gets one then.
_WARNINGS = (
    "audit",
    "certificate",
    "limit",
    "link-conflict",
    "no-links",
    "recording",
    "refused",
    "reload",
    "sflow",
    "takeover",
    "tls",
)


class Scraper:
    """Make it before the model first changes. It asks every observer that is `Measured`."""

    def __init__(self, proxy: Proxy) -> None:
        self._proxy = proxy
        self._meter = Meter(proxy.network)
        proxy.network.observers += [self._meter, Tally(proxy.audit)]
        self._version = ""
        self._next: asyncio.Task[bytes] | None = None  # the one that hasn't yet begun to read
        self._turn = asyncio.Lock()
        self._paid_until = 0.0
        self._read = asyncio.Event()  # clear while a reading waits for its turn
        self._read.set()

    def route(self) -> "RouteDef":
        """The imports are left until here, since the proxy's start shouldn't wait for them."""
        from importlib.metadata import version

        from aiohttp import web

        async def answer(request: web.Request) -> web.Response:
            return web.Response(body=await self._scrape(), headers={"Content-Type": CONTENT_TYPE})

        self._version = version("veriproxy")
        return web.get("/metrics", answer)

    async def _scrape(self) -> bytes:
        """Values from no earlier than this call. Those who call at about one time share the work."""
        self._next = self._next or asyncio.create_task(self._make())
        return await asyncio.shield(self._next)

    async def _make(self) -> bytes:
        async with self._turn:
            await asyncio.sleep(self._paid_until - time.monotonic())
            self._next = None
            await self._read_model()
            began = time.monotonic()
            body = await asyncio.to_thread(exposition, list(self._metrics()))
            end = time.monotonic()
            self._paid_until = end + min((end - began) / _SHARE, _LONGEST_PAUSE)
            return body

    async def _read_model(self) -> None:
        """Only one reading is ever queued, so a plugin that hangs doesn't make them pile up."""
        if self._read.is_set():
            self._read.clear()
            submit_soon(self._proxy.network.desk, self._try_to_read, lambda _: self._read.set())
        with suppress(TimeoutError):
            async with asyncio.timeout(PATIENCE - self._meter.busy_seconds):
                await self._read.wait()

    def _try_to_read(self) -> None:
        try:
            self._meter.read()
        except Exception as error:
            self._proxy.journal.failure("reading the model for metrics", error)

    def _metrics(self) -> Iterator[Metric | Durations]:
        proxy = self._proxy
        for observer in proxy.network.observers:
            if isinstance(observer, Measured):
                try:
                    yield from observer.metrics()
                except Exception as error:
                    proxy.journal.failure(f"asking {type(observer).__name__} for metrics", error)
        for name, help_, count in (
            ("failed_reloads_total", "Reloads of the configuration that have failed.", proxy.failed_reloads),
            ("lost_events_total", "Events that the events file has not taken.", proxy.lost_events),
            ("refused_connections_total", "Connections past the limit on them.", proxy.refused_connections),
        ):
            yield Metric.single(name, Kind.COUNTER, help_, count)
        yield Metric.single(
            "last_reload_successful", Kind.GAUGE, "0 if the last reload failed.", int(proxy.last_reload_ok)
        )
        warnings = dict.fromkeys(_WARNINGS, 0) | dict(proxy.journal.warnings)
        yield Metric.by("kind", "warnings_total", Kind.COUNTER, "Warnings, with repeats.", warnings)
        yield Metric.by("version", "build_info", Kind.GAUGE, "Always 1.", {self._version: 1})
