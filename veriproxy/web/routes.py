"""The paths that the proxy serves, and the parameters that each takes."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from contextlib import closing
from http import HTTPStatus

from aiohttp import web

from veriproxy.web.api import Api
from veriproxy.web.archive import write_apart
from veriproxy.web.assets import read_assets
from veriproxy.web.faults import FaultsApi
from veriproxy.web.guard import Refusal
from veriproxy.web.history import CHANGES
from veriproxy.web.query import Parameters

_PAGE = 100  # items of a list, by default
_LONGEST_PAGE = 500
_CHUNK = 1 << 18  # bytes of a snapshot that wait for a client at a time


def routes(api: Api, audit: FaultsApi) -> list[web.RouteDef]:
    def page(given: Parameters) -> tuple[int, int, bool]:
        return given.number("offset", 0, 0, 10**9), limit(given), given.flag("brief")

    def limit(given: Parameters, most: int = _LONGEST_PAGE) -> int:
        return given.number("limit", _PAGE, 1, most)

    def identity(given: Parameters) -> int:
        return given.number("id", 0, 0, 10**18)

    def rules(given: Parameters) -> Awaitable[bytes]:
        return api.rules(given.text("switch"), given.text("search", ""), given.cursor("after"), limit(given))

    async def health(request: web.Request) -> web.Response:
        return _json(api.health())

    paging = ("offset", "limit", "brief")
    return [
        web.get("/healthz", health),
        _route("/api/status", lambda given: api.status()),
        _route("/api/network", lambda given: api.network()),
        _route("/api/violations", lambda given: api.violations(*page(given)), *paging),
        _route("/api/violations/{id}", lambda given: api.violation(identity(given)), "id"),
        _route("/api/refusals", lambda given: api.refusals(*page(given)), *paging),
        _route("/api/refusals/{id}", lambda given: api.refusal(identity(given)), "id"),
        _route("/api/faults", lambda given: audit.faults(*page(given)), *paging),
        _route("/api/faults/{id}", lambda given: audit.fault(identity(given)), "id"),
        _route("/api/changes", lambda given: api.changes(limit(given, CHANGES)), "limit"),
        _route(
            "/api/trace", lambda given: api.trace(given.text("from"), given.text("packet")), "from", "packet"
        ),
        _route("/api/rules", rules, "switch", "search", "after", "limit"),
        _snapshot_route(api),
        *(_asset_route(name, *asset) for name, asset in read_assets().items()),
    ]


def _json(body: bytes) -> web.Response:
    return web.Response(body=body, content_type="application/json")


def _route(path: str, answer: Callable[[Parameters], Awaitable[bytes]], *known: str) -> web.RouteDef:
    async def handle(request: web.Request) -> web.Response:
        return _json(await answer(Parameters([*request.match_info.items(), *request.query.items()], *known)))

    return web.get(path, handle)


def _asset_route(name: str, content_type: str, text: str) -> web.RouteDef:
    async def handle(request: web.Request) -> web.Response:
        return web.Response(text=text, content_type=content_type)

    return web.get("/" if name == "index.html" else f"/static/{name}", handle)


def _snapshot_route(api: Api) -> web.RouteDef:
    making = asyncio.Lock()

    async def handle(request: web.Request) -> web.StreamResponse:
        Parameters(request.query.items())
        if making.locked():
            raise Refusal(HTTPStatus.SERVICE_UNAVAILABLE, "another snapshot is being made; try again")
        name = time.strftime("veriproxy-%Y%m%dT%H%M%SZ.zip", time.gmtime())
        async with making:
            file = await write_apart(await api.freeze())
        with closing(file):
            response = web.StreamResponse(headers={"Content-Disposition": f'attachment; filename="{name}"'})
            response.content_type, response.content_length = "application/zip", file.seek(0, 2)
            file.seek(0)
            await response.prepare(request)
            while chunk := await asyncio.to_thread(file.read, _CHUNK):
                await response.write(chunk)
            return response

    return web.get("/api/snapshot", handle, allow_head=False)
