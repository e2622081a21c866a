"""Puts a new configuration in force in a running proxy: all of it, or if anything is wrong, none."""

import asyncio
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace

from veriproxy.errors import InputError
from veriproxy.formats.config import Config
from veriproxy.model.topology import Topology
from veriproxy.openflow.desk import Steps, job
from veriproxy.openflow.network import Network
from veriproxy.openflow.observer import Judgement, Origin
from veriproxy.proxy.server import Proxy, gaps
from veriproxy.proxy.setup import Setup, prepare
from veriproxy.report.events import EventsFile
from veriproxy.verify.catalogue import Catalogue
from veriproxy.verify.reconfigure import Reconfiguration


async def reload(proxy: Proxy, load: Callable[[], Config]) -> None:
    """Says how it went, and counts a failure. One may run at a time."""
    _reopen_events(proxy)
    old = proxy.setup
    try:
        wanted = await asyncio.to_thread(load)  # a large file takes seconds
        config, left_out = _without_what_needs_a_restart(wanted, old.config)
        await _put_in_force(proxy, await asyncio.to_thread(prepare, config))
    except Exception as error:
        proxy.failed_reloads += 1
        proxy.last_reload_ok = False
        if not isinstance(error, InputError):
            proxy.journal.failure("reloading", error)
        outcome = "the old configuration stays in force" if proxy.setup is old else "restart the proxy"
        proxy.journal.warning("reload", f"the reload failed, so {outcome}: {error}", always=True)
        return
    proxy.last_reload_ok = True
    for key in left_out:
        proxy.journal.warning("reload", f"the new `{key}` takes effect only at a restart", always=True)
    said = set(gaps(old.config.topology, old.config.discover_links))
    proxy.introduce([text for text in gaps(config.topology, config.discover_links) if text not in said])
    proxy.journal.announce("reloaded the configuration")


def _reopen_events(proxy: Proxy) -> None:
    """First, since a file that has been rotated must be let go even if the configuration is bad."""
    if proxy.reporter and (path := proxy.setup.config.events):
        try:
            proxy.reporter.use(EventsFile(path, proxy.setup.event_bytes))
        except InputError as error:
            proxy.journal.note(f"{error}; the one that is open stays in use")


def _without_what_needs_a_restart(new: Config, old: Config) -> tuple[Config, list[str]]:
    """The new configuration with the old values of such keys, and those of them that differ."""
    differs = {
        "vlan_limit": new.topology.vlan_limit != old.topology.vlan_limit,
        "http": new.http != old.http,
        "http_token_file": new.http_token_file != old.http_token_file,
    }
    topology = replace(new.topology, vlan_limit=old.topology.vlan_limit)
    kept = replace(new, topology=topology, http=old.http, http_token_file=old.http_token_file)
    return kept, [key for key in differs if differs[key]]


async def _put_in_force(proxy: Proxy, setup: Setup) -> None:
    """Whatever can fail is done before anything changes."""
    old, path = proxy.setup, setup.config.events
    new_file = (path, setup.event_bytes) != (old.config.events, old.event_bytes)
    plan = await proxy.listeners.bind(setup.routes)
    with ExitStack() as undo:
        undo.callback(proxy.listeners.discard, plan)
        undo.callback(proxy.audit.sflow.discard)
        await proxy.audit.sflow.bind(setup.config.audit.sflow)
        events = EventsFile(path, setup.event_bytes) if path and new_file else None
        if events:
            undo.callback(events.outlet.release)

        def commit() -> None:
            undo.pop_all()
            proxy.setup, proxy.settler.seconds = setup, setup.config.settle
            proxy.listeners.adopt(plan, setup.connections)
            if proxy.reporter and new_file:
                proxy.reporter.use(events)

        await _in_a_turn(proxy.network, _reconfigure(proxy, setup, commit))
    await proxy.listeners.serve()


def _reconfigure(proxy: Proxy, setup: Setup, commit: Callable[[], None]) -> Steps[None]:
    network, config = proxy.network, setup.config
    verifier, topology = network.verifier, config.topology
    change = yield from job(
        lambda: Reconfiguration(verifier, topology, config.policies, Catalogue(config.plugins))
    )
    # No job comes between here and the forcing, so no connection sees old and new names together.
    renames = _renames(network, topology)
    seen = {renames.get(name, name) for name, switch in network.switches.items() if switch.id is not None}
    taken = set(renames.values())
    unconnected = (name for name in verifier.switches if name not in network.switches)
    retired = [name for name in unconnected if name in taken or name not in topology.switches]
    commit()
    verifier._network.observing = config.observe
    withdrawn = proxy.discovery.reconfigure(topology, change._checks, renames, config.discover_links)
    changes = [*withdrawn, *change.begin(renames, retired, seen)]
    network.rename(renames)
    network.configure(setup.settings, topology)
    proxy.audit.configure(config.audit)
    if changes:
        yield from network.forcing(changes)
    verdict = yield from job(change.finish)
    network.changed()  # a held change may pass now
    yield from network.publish(Judgement(Origin.PROXY, None, b"", verdict))
    yield from job(lambda: network.tell("configured", topology))


def _renames(network: Network, topology: Topology) -> dict[str, str]:
    """A switch that has connected keeps its rules, under whatever name its datapath id has now."""
    configured = {datapath_id: name for name, datapath_id in topology.switches.items()}
    names = {
        old: configured.get(switch.datapath_id, f"{switch.datapath_id:016x}")
        for old, switch in network.switches.items()
    }
    for old, new in names.items():
        if topology.switches.get(new) not in (None, network.switches[old].datapath_id):
            raise InputError(f"{new} can't name another switch, as one with that datapath id has connected")
    return {old: new for old, new in names.items() if old != new}


async def _in_a_turn(network: Network, steps: Steps[None]) -> None:
    over: asyncio.Future[None] = asyncio.get_running_loop().create_future()

    def turn() -> Steps[None]:
        if over.cancelled():
            return
        try:
            yield from steps
        except Exception as error:
            if not over.done():
                over.set_exception(error)
        if not over.done():
            over.set_result(None)

    network.desk.perform(turn())
    await over
