"""The proxy as a process: its start, its signals, what it tells systemd, and its end."""

import asyncio
import ipaddress
import os
import resource
import signal
import socket
import sys
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from pathlib import Path

import uvloop

from veriproxy.errors import InputError
from veriproxy.formats.config import Config
from veriproxy.formats.http import TOKEN_VARIABLE, HttpAddress, read_token
from veriproxy.proxy.reload import reload
from veriproxy.proxy.server import Proxy, Services, gaps
from veriproxy.proxy.setup import prepare
from veriproxy.report.events import Reporter
from veriproxy.report.outlet import QUEUE_BYTES, unblocked_streams
from veriproxy.verify.verifier import Verifier


def run(load: Callable[[], Config], load_again: Callable[[], Config], services: Services = ()) -> None:
    """Serves until SIGINT or SIGTERM, and reloads on SIGHUP. Raises InputError if it can't start."""
    with suppress(OSError, ValueError):  # a switch takes two descriptors
        _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    hung_up = asyncio.Event()
    signal.signal(signal.SIGHUP, lambda *_: hung_up.set())  # one during the start is taken up after it
    with unblocked_streams():
        config = load()
        verifier = Verifier(config.topology, config.policies, plugins=config.plugins)
        limit = config.limits.get("event_bytes", QUEUE_BYTES)
        with closing(Reporter(config.events, sys.stdout, limit)) as reporter:
            proxy = Proxy(config, verifier, reporter, services)
            uvloop.run(_serve(proxy, load_again, hung_up))
            if abandoned := not proxy.network.desk.idle:
                reporter.note("a check was still running, and is abandoned")
    if abandoned:
        os._exit(0)  # the interpreter would take the model apart under it


def check(config: Config) -> Iterator[str]:
    """Raises what `run` would, as far as that is known with no socket and no write. Yields its warnings."""
    Verifier(config.topology, config.policies, plugins=config.plugins)
    setup = prepare(config)
    if config.events:
        _check_writable(config.events)
    if config.http:
        _check_token(config.http, config.http_token_file)
    yield from setup.warnings
    yield from gaps(config.topology, config.discover_links)


def _check_token(address: HttpAddress, file: Path | None) -> None:
    try:
        exposed = not ipaddress.ip_address(address.host).is_loopback
    except ValueError:  # a name, which is not looked up here
        exposed = False
    if read_token(file) is None and exposed:
        raise InputError(f"HTTP on {address} needs a token: set http_token_file or ${TOKEN_VARIABLE}")


def _check_writable(path: Path) -> None:
    exists = os.path.exists(path)
    if os.path.isdir(path):
        cause = "it is a folder"
    elif not exists and not os.path.isdir(path.parent):
        cause = f"there is no folder {path.parent}"
    elif not os.access(path if exists else path.parent, os.W_OK):
        cause = "this user may not"
    else:
        return
    raise InputError(f"can't write the events file: {cause}", str(path))


async def _serve(proxy: Proxy, load: Callable[[], Config], hung_up: asyncio.Event) -> None:
    loop, stop = asyncio.get_running_loop(), asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        loop.add_signal_handler(number, stop.set)
    loop.add_signal_handler(signal.SIGHUP, hung_up.set)
    loop.set_exception_handler(proxy.on_loop_error)
    try:
        await proxy.start()
        reloading = loop.create_task(_reload_when_told(proxy, load, hung_up))
        _notify("READY=1")
        await stop.wait()
        _notify("STOPPING=1")
        reloading.cancel()
    finally:
        await proxy.stop()


async def _reload_when_told(proxy: Proxy, load: Callable[[], Config], hung_up: asyncio.Event) -> None:
    """The signals that come during a reload bring about one more."""
    while await hung_up.wait():
        hung_up.clear()
        _notify("RELOADING=1")
        await reload(proxy, load)
        _notify("READY=1\nSTATUS=" + ("" if proxy.last_reload_ok else "the last reload failed"))


def _notify(state: str) -> None:
    """sd_notify(3), where systemd has started the process and wants to know."""
    if path := os.environ.get("NOTIFY_SOCKET"):
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
            manager.sendto(state.encode(), socket.MSG_DONTWAIT, "\0" + path[1:] if path[0] == "@" else path)
