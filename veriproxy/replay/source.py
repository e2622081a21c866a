"""Opens a trace in any format, with the configuration to replay it under."""

import logging
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import count, filterfalse
from pathlib import Path
from typing import Protocol

from veriproxy.errors import InputError, suggest
from veriproxy.formats.apkeep import ApkeepTrace
from veriproxy.formats.batch import Batch
from veriproxy.formats.changes import ChangeTrace
from veriproxy.formats.compressed import CAPTURE, CompressedFile, describe
from veriproxy.formats.config import CONFIG_NAME, Config, load_config, with_known_controllers
from veriproxy.formats.history import History
from veriproxy.formats.mrt import is_mrt
from veriproxy.formats.names import PortNames
from veriproxy.formats.recording import is_recording, read_recording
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
    config_path = config_path or _config_in(path if is_folder else path.parent)

    trace: Trace
    if bgp or is_folder:
        trace = BgpTrace(path, bgp, meter) if bgp else ApkeepTrace(path)
        lookup = trace.names.number
        config = load_config(config_path, switches=trace.switches, ports=lookup) if config_path else Config()
    else:
        _refuse_binary(path)
        config = load_config(config_path) if config_path else Config()
        trace = ChangeTrace(path)
    switches = _all_switches(dict.fromkeys(trace.switches), config, path, config_path)
    links = tuple(dict.fromkeys(trace.links + config.topology.links))
    topology = replace(
        config.topology, switches=switches, links=links, port_names=trace.names.by_switch(switches)
    )
    return trace, replace(config, topology=topology)


def is_capture(path: Path) -> bool:
    return os.path.isfile(path) and bool(CAPTURE.match(CompressedFile(path).start(12)))


def is_history(path: Path) -> bool:
    """Whether it is a capture or a recording."""
    return is_capture(path) or is_recording(path)


def open_history(
    path: Path, config_path: Path | None = None, aliases: Sequence[str] = (), meter: Meter = silent
) -> tuple[History, Config]:
    """As `open_trace`. A recording's links replace the configuration's, which may have changed since."""
    config_path = config_path or _config_in(path.parent)
    config = load_config(config_path) if config_path else Config()
    if is_capture(path):
        from veriproxy.replay.capture.naming import Alias
        from veriproxy.replay.capture.reader import read_capture

        try:
            parsed = [Alias.parse(text) for text in aliases]
        except InputError as error:
            raise error.at("--switch") from None
        history = read_capture(path, config, parsed, meter)
    else:
        history = read_recording(path)
    if history.has_verdicts:
        links = history.links
        with suppress(InputError):  # the proxy may have had its controller from a flag
            config = with_known_controllers(config)
    else:
        links = tuple(dict.fromkeys(history.links + config.topology.links))
    switches = _all_switches(history.switches, config, path, config_path)
    return history, replace(config, topology=replace(config.topology, switches=switches, links=links))


def _config_in(folder: Path) -> Path | None:
    return folder / CONFIG_NAME if os.path.isfile(folder / CONFIG_NAME) else None


def _all_switches(
    found: Mapping[str, int | None], config: Config, path: Path, config_path: Path | None
) -> dict[str, int | None]:
    switches = dict(config.topology.switches)
    taken = set(switches.values())
    for switch, datapath_id in found.items():
        if switch not in switches and config.topology.switches:
            hint = suggest(switch, config.topology.switches)
            _log.warning("%s: %s doesn't name the switch %s%s", path, config_path, switch, hint)
        if switches.get(switch) is None:
            switches[switch] = None if datapath_id in taken else datapath_id
    free = filterfalse(set(switches.values()).__contains__, count(1))
    return {name: next(free) if number is None else number for name, number in switches.items()}


def _refuse_binary(path: Path) -> None:
    if not os.path.isfile(path):  # looking into a pipe would use it up
        return
    if is_mrt(path):
        raise InputError("this is MRT, which needs a map of routers: give --topology FILE", str(path))
    file = CompressedFile(path)
    description = describe(file.start(512))
    if file.compressed:
        raise InputError(
            "it is compressed, and not MRT; only MRT and packet captures are read compressed", str(path)
        )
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
