"""The HTTP server: what every request and every answer goes through, and the limit on clients."""

import asyncio
import logging
import socket
from collections.abc import Callable, Iterable
from http import HTTPStatus

from aiohttp import web
from aiohttp.typedefs import Handler

from veriproxy.errors import InputError, suggest
from veriproxy.web.guard import Guard, Refusal

MOST_CLIENTS = 128  # connections; a new one displaces the one that has been silent for longest
_LAST_WORDS = 0.2  # seconds for answers to go out as the proxy ends

_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
        "base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
    "Server": "veriproxy",
}


class Server:
    """Serves `routes` on the running loop. `failure` hears of the server's own faults."""

    def __init__(
        self, routes: Iterable[web.RouteDef], guard: Guard, failure: Callable[[str, BaseException], None]
    ) -> None:
        self._guard = guard
        self._failure = failure
        self._clients: dict[web.RequestHandler, None] = {}  # the longest silent first
        self._listening: asyncio.Server | None = None

        @web.middleware
        async def answer(request: web.Request, handler: Handler) -> web.StreamResponse:
            return await self._answer(request, handler)

        self._app = web.Application(middlewares=[answer])
        self._app.add_routes(routes)
        self._app.on_response_prepare.append(_add_headers)
        # aiohttp would log each malformed request, with a traceback and perhaps the token.
        silent = logging.Logger(__name__, logging.CRITICAL + 1)
        self._runner = web.AppRunner(
            self._app,
            access_log=None,
            logger=silent,
            auto_decompress=False,
            handler_cancellation=True,
            keepalive_timeout=75,
            lingering_time=0,
            shutdown_timeout=_LAST_WORDS,
        )

    async def start(self, listener: socket.socket) -> None:
        await self._runner.setup()
        self._listening = await asyncio.get_running_loop().create_server(self._accept, sock=listener)

    async def stop(self) -> None:
        if self._listening:
            self._listening.close()
        await self._runner.cleanup()

    def _accept(self) -> web.RequestHandler:
        assert self._runner.server
        client = self._runner.server()
        asyncio.get_running_loop().call_soon(self._make_room)
        return client

    def _make_room(self) -> None:
        """Turning newcomers away would let stalled clients lock the health check out."""
        assert self._runner.server
        present = dict.fromkeys(client for client in self._runner.server.connections if client.transport)
        self._clients = {client: None for client in self._clients if client in present} | present
        for client in list(self._clients)[:-MOST_CLIENTS]:
            if client.transport:
                client.transport.abort()

    async def _answer(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        self._clients.pop(request.protocol, None)
        self._clients[request.protocol] = None
        await asyncio.sleep(0)  # the relay goes on between the requests of one read
        try:
            self._guard.check(request.headers)
            return await handler(request)
        except Refusal as refusal:
            return _error(refusal.status, str(refusal))
        except InputError as error:
            return _error(HTTPStatus.BAD_REQUEST, str(error))
        except web.HTTPNotFound:
            known = [resource.canonical for resource in self._app.router.resources()]
            hint = suggest(request.path[:80], known)
            if request.path.rstrip("/") == "/api":
                hint = f" (the API has {', '.join(path for path in known if path.startswith('/api/'))})"
            return _error(HTTPStatus.NOT_FOUND, f"there is no such path{hint}")
        except web.HTTPMethodNotAllowed:
            return _error(HTTPStatus.METHOD_NOT_ALLOWED, "everything here is read-only; use GET")
        except ConnectionError:  # the client has gone
            raise
        except Exception as error:
            self._failure("answering an HTTP request", error)
            return _error(HTTPStatus.INTERNAL_SERVER_ERROR, "internal error; the proxy's log has the cause")


def _error(status: HTTPStatus, cause: str) -> web.Response:
    headers = {
        HTTPStatus.UNAUTHORIZED: {"WWW-Authenticate": 'Basic realm="veriproxy: the password is the token"'},
        HTTPStatus.METHOD_NOT_ALLOWED: {"Allow": "GET, HEAD"},
        HTTPStatus.SERVICE_UNAVAILABLE: {"Retry-After": "1"},
    }
    return web.json_response({"error": cause}, status=status, headers=headers.get(status))


async def _add_headers(request: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(_HEADERS)
