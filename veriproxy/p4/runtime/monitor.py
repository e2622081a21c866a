"""Serves /metrics and /healthz, with the names and the access rules of the OpenFlow proxy's."""

import asyncio
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial
from http import HTTPStatus

from aiohttp import web

from veriproxy.p4.runtime.device import Device
from veriproxy.p4.runtime.model import Model
from veriproxy.report.metrics import CONTENT_TYPE, Kind, Metric, exposition
from veriproxy.web.api import STALLED
from veriproxy.web.guard import Guard, Refusal
from veriproxy.web.metrics import PATIENCE
from veriproxy.web.server import Server

_VERDICTS = ("pass", "alarm", "block")


class Monitor:
    def __init__(self, model: Model, devices: Sequence[Device], guard: Guard) -> None:
        self._model, self._devices = model, devices
        self._standing: list[tuple[str, bool]] = []
        routes = [web.get("/metrics", self._scrape), web.get("/healthz", self._health)]
        self.server = Server(routes, guard, model.journal.failure)

    async def _health(self, request: web.Request) -> web.Response:
        worker = self._model.worker
        if not worker.idle and (busy := time.monotonic() - worker.busy_since) > STALLED:
            raise Refusal(HTTPStatus.SERVICE_UNAVAILABLE, f"one check has been running for {busy:.0f} s")
        return web.json_response({"status": "ok"})

    async def _scrape(self, request: web.Request) -> web.Response:
        with suppress(TimeoutError):  # the last values will do
            async with asyncio.timeout(PATIENCE):
                self._standing = await self._model.standing_violations()
        return web.Response(body=exposition(list(self._metrics())), headers={"Content-Type": CONTENT_TYPE})

    def _metrics(self) -> Iterator[Metric]:
        model, devices = self._model, {device.name: device for device in self._devices}
        changes: dict[tuple[str, ...], int] = {
            (name, word): model.changes[name, word] for name in devices for word in _VERDICTS
        }
        yield Metric(
            "changes_total", Kind.COUNTER, "Updates, by their verdict.", ("switch", "verdict"), changes
        )
        by_switch = partial(Metric.by, "switch")
        entries = {name: len(each.store.values) if each.store else 0 for name, each in devices.items()}
        yield by_switch("rules", Kind.GAUGE, "Entries in the model.", entries)
        streams = {name: device.streams for name, device in devices.items()}
        yield by_switch("connections", Kind.GAUGE, "Controllers' streams that are open.", streams)
        unknown = {name: int(not device.store) for name, device in devices.items()}
        yield by_switch(
            "uncertain_switches", Kind.GAUGE, "1 for a switch that the model doesn't know.", unknown
        )
        zeros = dict.fromkeys((policy.name or policy.check_name for policy in model.config.policies), 0)
        uncertain = Counter(name for name, certain in self._standing if not certain)
        for name, kind, help_, counts in (
            ("violations", Kind.GAUGE, "Standing violations.", Counter(name for name, _ in self._standing)),
            ("uncertain_violations", Kind.GAUGE, "Those that are uncertain.", uncertain),
            ("alarms_total", Kind.COUNTER, "Violations that were reported and not blocked.", model.alarms),
            ("refusals_total", Kind.COUNTER, "Times that an invariant has blocked.", model.refusals),
        ):
            yield Metric.by("invariant", name, kind, help_, zeros | dict(counts))
        warnings = dict.fromkeys(("audit", "device", "unverified"), 0) | dict(model.journal.warnings)
        yield Metric.by("kind", "warnings_total", Kind.COUNTER, "Warnings, with repeats.", warnings)
        yield Metric.single("observing", Kind.GAUGE, "1 if nothing is blocked.", int(model.config.observe))
