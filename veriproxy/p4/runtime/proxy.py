"""The running proxy: its start, its parts, and its end."""

import asyncio
import os
import signal
import socket
import sys
from contextlib import AsyncExitStack, closing, suppress
from dataclasses import replace
from typing import Self

import grpc
import uvloop

from veriproxy.errors import InputError
from veriproxy.formats.addresses import Address
from veriproxy.formats.http import read_token
from veriproxy.p4.network import Network
from veriproxy.p4.runtime import plan
from veriproxy.p4.runtime.device import LONGEST_MESSAGE, NOT_READ, Device
from veriproxy.p4.runtime.model import Model
from veriproxy.p4.runtime.relay import Relay
from veriproxy.proxy.journal import Journal
from veriproxy.report.events import Reporter
from veriproxy.report.outlet import QUEUE_BYTES, unblocked_streams
from veriproxy.web.binding import bind
from veriproxy.web.guard import is_loopback

_GRACE = 2.0  # seconds for the writes under way, as the proxy ends
_OPTIONS = (
    ("grpc.max_receive_message_length", LONGEST_MESSAGE),
    ("grpc.so_reuseport", 0),  # a second proxy would take half the controllers, with a model of its own
    ("grpc.keepalive_permit_without_calls", 1),
    ("grpc.http2.min_ping_interval_without_data_ms", 1000),  # the device may allow its controllers that
)


class Proxy:
    """An asynchronous context manager. Making one raises InputError for a mistake, and opens no socket.

    `network` gives the topology and the configuration. Its entries are not used: the devices' are.
    """

    def __init__(self, network: Network, journal: Journal) -> None:
        config = network.config
        self.addresses: dict[str, Address] = {}  # where each switch is served, once it is
        self._config, self._journal = config, journal
        settings = config.p4runtime
        self._routes = plan.routes(settings, {name: one.device_id for name, one in network.switches.items()})
        far = settings.device_ssl.over(settings.ssl)
        self._near = {
            listen: plan.server_credentials(listen, settings.ssl, self._warn)
            for listen in dict.fromkeys(route.listen for route in self._routes)
        }
        self._far = {
            route: plan.channel_credentials(route.address, far, self._warn) for route in self._routes
        }
        if (far.certificate or far.ca_cert) and not any([*self._near.values(), *self._far.values()]):
            self._warn("certificates are configured, but no address starts with ssl:, so there is no TLS")
        self._given = {name: switch.program for name, switch in network.switches.items()}
        self.model = Model(network, journal)

    async def __aenter__(self) -> Self:
        model = self.model
        async with AsyncExitStack() as stack:
            model.worker.start()
            stack.callback(model.worker.stop)
            stack.callback(self._journal.tick, last=True)
            self.devices = [
                Device(one, self._far[one], model, self._given[one.switch]) for one in self._routes
            ]
            for device in self.devices:
                stack.push_async_callback(device.channel.close)
            await self._monitor(stack)
            servers = [self._bind(listen, stack) for listen in self._near]
            await model.begin({name: self._doubt(name) for name in self._given})
            jobs = [job for device in self.devices for job in (device.watch_connection, device.keep_reading)]
            for job in jobs:
                stack.callback(asyncio.create_task(job()).cancel)
            # Writes are better verified a moment late than let through a network that is still uncertain.
            for device in self.devices:
                await device.tried.wait()
            await model.report_standing()
            stack.callback(asyncio.create_task(model.keep_settling()).cancel)
            for server, relay in servers:
                await server.start()
                stack.push_async_callback(_stop, server, relay)
            self._introduce()
            self._cleanup = stack.pop_all()
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self._cleanup.aclose()

    def _warn(self, text: str) -> None:
        self._journal.warning("certificate", text, always=True)

    def _doubt(self, switch: str) -> str:
        return NOT_READ if any(route.switch == switch for route in self._routes) else "it has no address"

    def _bind(self, listen: Address, stack: AsyncExitStack) -> tuple[grpc.aio.Server, Relay]:
        devices = [device for device in self.devices if device.route.listen == listen]
        relay = Relay(devices, self._journal)
        server = grpc.aio.server(handlers=[relay.handler()], options=_OPTIONS)
        try:
            family, *_, place = socket.getaddrinfo(listen.host, listen.port, type=socket.SOCK_STREAM)[0]
            socket.create_server(place, family=family).close()  # gRPC doesn't say why it fails
            if credentials := self._near[listen]:
                port = server.add_secure_port(plan.target(listen), credentials)
            else:
                port = server.add_insecure_port(plan.target(listen))
        except (OSError, RuntimeError) as error:
            cause = (getattr(error, "strerror", None) or str(error)).partition(" (while")[0]
            raise InputError(f"can't listen on {listen}: {cause}") from None
        if not is_loopback(str(place[0])) and not (listen.tls and self._config.p4runtime.ssl.ca_cert):
            text = f"{listen} is open to other machines, and asks controllers for no certificate"
            self._journal.warning("tls", text, always=True)
        self.addresses.update({device.name: replace(listen, port=port) for device in devices})
        return server, relay

    async def _monitor(self, stack: AsyncExitStack) -> None:
        if self._config.http is None:
            return
        from veriproxy.p4.runtime.monitor import Monitor

        bound = bind(self._config.http, read_token(self._config.http_token_file))
        if isinstance(bound, str):
            self._journal.announce(f"no metrics: {bound}")
            return
        server = Monitor(self.model, self.devices, bound.guard).server
        await server.start(bound.listener)
        stack.push_async_callback(server.stop)
        self._journal.announce(f"metrics at http://{bound.address}/metrics")

    def _introduce(self) -> None:
        say = self._journal.announce
        if absent := [name for name in self._given if name not in self.addresses]:
            say(f"no device is configured for {', '.join(absent)}, so what happens there is uncertain")
        if not self.model.guards:
            why = "observing only" if self._config.observe else "no invariant has `action: block` or `hold`"
            say(f"{why}: no update is refused")
        for address in dict.fromkeys(self.addresses.values()):
            served = (route for route in self._routes if self.addresses[route.switch] == address)
            say(
                f"listening on {address} for "
                + ", ".join(f"{r.switch} (device {r.device_id})" for r in served)
            )


async def _stop(server: grpc.aio.Server, relay: Relay) -> None:
    """Streams never end by themselves, so only the writes are waited for."""
    if relay.busy:
        await asyncio.wait(relay.busy, timeout=_GRACE)
    await server.stop(0.1)
    for task in relay.busy:
        task.cancel()


def run(network: Network) -> None:
    """Serves until SIGINT or SIGTERM. Raises InputError if it can't start."""
    config = network.config
    limit = config.limits.get("event_bytes", QUEUE_BYTES)
    with unblocked_streams(), closing(Reporter(config.events, sys.stdout, limit)) as reporter:
        proxy = Proxy(network, Journal(reporter))
        uvloop.run(_serve(proxy, reporter))
        if abandoned := not proxy.model.worker.idle:
            reporter.note("a check was still running, and is abandoned")
    if abandoned:
        os._exit(0)  # the interpreter would take the model apart under it


async def _serve(proxy: Proxy, reporter: Reporter) -> None:
    loop, task = asyncio.get_running_loop(), asyncio.current_task()
    assert task
    for number in (signal.SIGINT, signal.SIGTERM):
        loop.add_signal_handler(number, task.cancel)
    loop.add_signal_handler(signal.SIGHUP, reporter.note, "the configuration is read only at the start")
    with suppress(asyncio.CancelledError):
        async with proxy:
            await asyncio.Event().wait()
