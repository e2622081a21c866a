"""What is to be explored: the configuration and the caller's choices, checked and put together."""

import os
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path

from veriproxy.errors import InputError
from veriproxy.explore.properties.selection import Selection, Wanted, select
from veriproxy.explore.strategies import SameFlow, Strategy, same_connection
from veriproxy.explore.world import Discover, Scenario, read_scenario
from veriproxy.formats.config import CONFIG_NAME, load_config
from veriproxy.formats.document import Document
from veriproxy.model.topology import Topology

_KEYS = ("properties", "files")  # under `explore`; the others are the scenario's


@dataclass(frozen=True, slots=True)
class Traffic:
    """The choices that change which runs there are. A saved finding keeps them."""

    pings: int | None = None
    packets: int | None = None
    burst: int | None = None
    concolic: bool = True


@dataclass(frozen=True, slots=True)
class Plan:
    app: Path
    topology: Topology
    scenario: Scenario
    traffic: Traffic
    selection: Selection
    files: tuple[Path, ...] = ()  # those that the app reads, for workers elsewhere
    strategies: frozenset[Strategy] = frozenset()
    same_flow: SameFlow = same_connection


def make_plan(
    app: Path,
    config: Path | None,
    traffic: Traffic,
    properties: Iterable[Wanted] | None = None,
    scenario: Scenario | None = None,
) -> Plan:
    if config is None and not Path(CONFIG_NAME).exists():
        raise InputError(f"there is no {CONFIG_NAME} here; name the file that has the topology with -c")
    config = config or Path(CONFIG_NAME)
    settings = load_config(config)
    if not settings.topology.switches:
        raise InputError("it has no switches; give `switches`, `links` and `hosts`", str(config))
    configured = read_scenario(config, others=_KEYS)
    document = Document(config, verbatim=())
    listed = [
        (document.file(text, *keys) if text.lower().endswith(".py") else text, document.place(keys))
        for text, keys in _texts(document, "properties")
    ]
    files = []
    for text, keys in _texts(document, "files"):
        files.append(document.file(text, *keys))
        if not os.path.isfile(files[-1]):
            raise InputError(f"there is no file {files[-1]}", document.place(keys))
    if scenario is not None and scenario.properties:
        listed = [(Path(text) if text.lower().endswith(".py") else text, "") for text in scenario.properties]
    scenario = _with_traffic(configured if scenario is None else scenario, settings.topology, traffic)
    if isinstance(properties, str | os.PathLike) or callable(properties):
        properties = [properties]
    return Plan(app, settings.topology, scenario, traffic, select(settings, listed, properties), tuple(files))


def _with_traffic(scenario: Scenario, topology: Topology, traffic: Traffic) -> Scenario:
    if traffic.pings is not None:
        scenario = scenario.with_pings(topology, traffic.pings)
    if traffic.burst is not None:
        scenario = replace(scenario, burst=traffic.burst)
    if traffic.packets is not None:
        if not traffic.concolic:
            raise InputError(
                "--packets counts what concolic execution finds, so it can't go with --no-concolic"
            )
        if not any(isinstance(step, Discover) for step in scenario.steps):
            return scenario.with_discovery(topology, traffic.packets)
        steps = [replace(s, count=traffic.packets) if isinstance(s, Discover) else s for s in scenario.steps]
        return replace(scenario, steps=tuple(steps))
    if scenario.steps or traffic.pings is not None:
        return scenario
    return scenario.with_discovery(topology, 1) if traffic.concolic else scenario.with_pings(topology, 1)


def _texts(document: Document, key: str) -> list[tuple[str, tuple[str | int, ...]]]:
    """The entries of a list under `explore`, each with its keys. One entry needs no brackets."""
    section = document.data.get("explore") if isinstance(document.data, dict) else None
    value = section.get(key) if isinstance(section, dict) else None
    texts = []
    for at, entry in enumerate([] if value is None else value if isinstance(value, list) else [value]):
        keys: tuple[str | int, ...] = ("explore", key, at)
        if not isinstance(entry, str) or not entry.strip():
            raise InputError("expected a name", document.place(keys))
        texts.append((entry.strip(), keys))
    return texts
