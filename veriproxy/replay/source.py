"""Opens a trace in any format, with the configuration to replay it under."""

import logging
import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import count, filterfalse
from pathlib import Path
from typing import Protocol

from veriproxy.errors import InputError, suggest
from veriproxy.formats.apkeep import ApkeepTrace
from veriproxy.formats.batch import Batch
from veriproxy.formats.changes import ChangeTrace
from veriproxy.formats.compressed import CompressedFile, describe
from veriproxy.formats.config import CONFIG_NAME, Config, load_config
from veriproxy.formats.mrt import is_mrt
from veriproxy.formats.names import PortNames
from veriproxy.model.change import Change
from veriproxy.model.topology import Link
from veriproxy.replay.bgp import BgpSetup, BgpTrace
from veriproxy.replay.progress import Meter, silent
from veriproxy.verify.policy import Policy

_log = logging.getLogger(__name__)


class Trace(Protocol):
    """A trace that has been read and found well formed. Its length is its number of updates."""

    switches: tuple[str, ...]
    links: tuple[Link, ...]
    names: PortNames

    def __len__(self) -> int: ...

    def start(self) -> Iterator[Change]:
        """What is there before the first update."""

    def batches(self, switch_id: Callable[[str], int], limit: int, size: int) -> Iterator[Batch]:
        """Up to `limit` updates, `size` at a time."""


def open_trace(
    path: Path, config_path: Path | None = None, bgp: BgpSetup | None = None, meter: Meter = silent
) -> tuple[Trace, Config]:
    """With no `config_path`, the veriproxy.yaml in or beside the trace is used, if there is one.

    With `bgp`, the trace is MRT. A switch that has no datapath id gets the lowest one that is free.
    """
    if (
        bgp is None
        and path.name == "updates"
        and os.path.isfile(path)
        and os.path.isfile(path.with_name("topo.txt"))
    ):
        path = path.parent
    is_folder = os.path.isdir(path)
    if is_folder and bgp is None and not os.path.lexists(path / "updates"):
        raise InputError("a trace is a file of changes, or a folder with `updates` and `topo.txt`", str(path))
    beside = (path if is_folder else path.parent) / CONFIG_NAME
    config_path = config_path or (beside if os.path.isfile(beside) else None)

    trace: Trace
    if bgp or is_folder:
        trace = BgpTrace(path, bgp, meter) if bgp else ApkeepTrace(path)
        lookup = trace.names.number
        config = load_config(config_path, switches=trace.switches, ports=lookup) if config_path else Config()
    else:
        _refuse_binary(path)
        config = load_config(config_path) if config_path else Config()
        trace = ChangeTrace(path)
    switches = dict(config.topology.switches)
    for switch in trace.switches:
        if switch not in switches and config.topology.switches:
            hint = suggest(switch, config.topology.switches)
            _log.warning("%s: %s doesn't name the switch %s%s", path, config_path, switch, hint)
        switches.setdefault(switch, None)
    free = filterfalse(set(switches.values()).__contains__, count(1))
    switches = {name: next(free) if number is None else number for name, number in switches.items()}
    links = tuple(dict.fromkeys(trace.links + config.topology.links))
    topology = replace(
        config.topology, switches=switches, links=links, port_names=trace.names.by_switch(switches)
    )
    return trace, replace(config, topology=topology)


def _refuse_binary(path: Path) -> None:
    if not os.path.isfile(path):  # looking into a pipe would use it up
        return
    if is_mrt(path):
        raise InputError("this is MRT, which needs a map of routers: give --topology FILE", str(path))
    file = CompressedFile(path)
    description = describe(file.start(512))
    if file.compressed:
        raise InputError("it is compressed, and not MRT; only MRT is read compressed", str(path))
    if description not in (None, "text"):
        raise InputError(f"this is not a trace: it is {description}", str(path))


def choose_policies(config: Config, names: Sequence[str]) -> Config:
    """Keeps the policies with these names or checks. A name that none has is a check, which alarms."""
    chosen: list[Policy] = []
    for name in names:
        found = [policy for policy in config.policies if name in (policy.name, policy.check)]
        for policy in found or [Policy(name, places={"": "--invariant", "check": "--invariant"})]:
            if policy not in chosen:
                chosen.append(policy)
    return replace(config, policies=tuple(chosen)) if names else config
