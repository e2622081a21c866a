"""Writes a snapshot's folder: all of it or none, and never over anything."""

import io
import os
import secrets
import shutil
from collections.abc import Mapping
from pathlib import Path

from ruamel.yaml import YAML

from veriproxy.errors import InputError
from veriproxy.formats.config import Config
from veriproxy.model.change import Miss
from veriproxy.model.topology import Link, LinkKind, Port
from veriproxy.verify.policy import DEFAULT_POLICIES, Policy, Response


def check_destination(folder: Path) -> None:
    """Raises now what `write_folder` would raise after the work is done, as far as that can be known."""
    try:
        if os.path.lexists(folder) and not (folder.is_dir() and not any(folder.iterdir())):
            raise InputError("it exists already; a snapshot needs a new or empty folder", str(folder))
        if folder.resolve() == Path.cwd():
            raise InputError("a snapshot can't replace the current folder; name a new one", str(folder))
        parent = next(parent for parent in folder.resolve().parents if parent.exists())
        if not (parent.is_dir() and os.access(parent, os.W_OK | os.X_OK)):
            raise InputError(f"can't write it: {parent} is not a folder that you may write to", str(folder))
    except OSError as error:
        raise InputError(f"can't write it: {error.strerror}", str(folder)) from None


def write_folder(folder: Path, files: Mapping[str, str]) -> None:
    """Fills a hidden folder beside `folder`, then renames it, which fails if anything would be lost."""
    check_destination(folder)
    target = folder.resolve()
    draft = target.with_name(f".veriproxy-{secrets.token_hex(6)}")
    try:
        draft.mkdir(parents=True)
        for name, text in files.items():
            with (draft / name).open("x", encoding="utf-8") as file:
                file.write(text)
                file.flush()
                os.fsync(file.fileno())
        draft.rename(target)
    except OSError as error:
        raise InputError(f"can't write it: {error.strerror}", str(folder)) from None
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def format_config(config: Config, folder: Path | None) -> str:
    """The veriproxy.yaml of a snapshot in `folder`: the keys of `config` that bear on a verdict.

    With no folder, the plugins' paths are absolute.
    """
    topology = config.topology
    misses = {s: config.table_miss_of.get(s, config.table_miss) for s in topology.switches}
    keys: dict[str, object] = {
        "switches": {s: None if i is None else f"{i:016x}" for s, i in topology.switches.items()},
        "links": _links(topology.links),
        "hosts": {
            host.name: _present({"at": str(host.at), "ip": host.ip, "mac": host.mac, "vlan": host.vlan})
            for host in topology.hosts
        },
        "plugins": [
            os.path.relpath(plugin.resolve(), folder.resolve()) if folder else str(plugin.resolve())
            for plugin in config.plugins
        ],
        "vlan_limit": topology.vlan_limit if topology.vlan_limit != 1 else None,
        "table_miss": {s: miss.name.lower() for s, miss in misses.items() if miss is not Miss.DROP},
    }
    keys = {key: value for key, value in keys.items() if value}
    if config.policies != DEFAULT_POLICIES:
        keys["invariants"] = [_policy(policy) for policy in config.policies]
    yaml, text = YAML(typ="safe", pure=True), io.StringIO()
    yaml.representer.sort_base_mapping_type_on_output = False
    yaml.width = 110
    yaml.dump(keys, text)
    return text.getvalue()


def _links(links: tuple[Link, ...]) -> list[object]:
    entries: list[object] = []
    present, written = set(links), set[tuple[Port, Port]]()
    for link in links:
        two_way = Link(link.target, link.source, link.kind) in present
        if two_way and (link.target, link.source) in written:
            continue
        written.add((link.source, link.target))
        ports = [str(link.source), str(link.target)]
        kind = None if link.kind is LinkKind.AUTO else link.kind.name.lower()
        more = _present({"one_way": None if two_way else True, "kind": kind})
        entries.append({"ports": ports, **more} if more else ports)
    return entries


def _policy(policy: Policy) -> dict[str, object]:
    keys = {
        "name": policy.name or None,
        "check": policy.check,
        "action": None if policy.action is Response.ALARM else policy.action.value,
        "block_uncertain": policy.block_uncertain or None,
        "on_error": None if policy.on_error is Response.ALARM else policy.on_error.value,
    }
    return {**_present(keys), **policy.options}


def _present(keys: Mapping[str, object]) -> dict[str, object]:
    return {key: value for key, value in keys.items() if value is not None}
