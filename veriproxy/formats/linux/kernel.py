"""Asks the kernel about network namespaces, with pyroute2."""

import os
from collections import defaultdict
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from ipaddress import ip_address, ip_network
from pathlib import Path
from socket import AF_INET, AF_INET6
from typing import Any

from pyroute2 import IPRoute, NetlinkError, netns  # type: ignore[import-untyped]
from pyroute2.nftables.main import NFTables  # type: ignore[import-untyped]

from veriproxy.errors import InputError
from veriproxy.formats.linux.router import (
    Address,
    Interface,
    NextHop,
    PolicyRule,
    Prefix,
    Route,
    Router,
    Table,
)

_FAMILIES = {AF_INET: 4, AF_INET6: 6}
_UP, _LOOPBACK, _NO_ARP, _LOWER_UP = 0x1, 0x8, 0x80, 0x10000  # interface flags
_DEAD, _CLONED = 0x1, 0x200  # route flags
_DAD_FAILED = 0x8
_PERMANENT = 0xC0  # NUD_NOARP or NUD_PERMANENT
_INVERTED = 0x2
_LOOKUP = 1
_DEFAULT_RULES = {(0, Table.LOCAL), (32766, Table.MAIN), (32767, Table.DEFAULT)}
_PLAIN_RULE = {"FRA_TABLE", "FRA_PRIORITY", "FRA_PROTOCOL", "FRA_SUPPRESS_PREFIXLEN"}
_UNSET = 0xFFFFFFFF


def read_routers(paths: Mapping[str, Path]) -> dict[str, Router]:
    """`paths` has each router's namespace file, by the name to give it."""
    with ExitStack() as files:
        descriptors: dict[str, int] = {}
        names: dict[tuple[int, int], str] = {}
        for name, path in paths.items():
            try:
                descriptors[name] = os.open(path, os.O_RDONLY | os.O_NONBLOCK | os.O_NOCTTY)
            except OSError as error:
                raise InputError(f"can't open the namespace: {error.strerror}", str(path)) from None
            files.callback(os.close, descriptors[name])
            status = os.fstat(descriptors[name])
            if (first := names.setdefault((status.st_dev, status.st_ino), name)) != name:
                raise InputError(f"{first} and {name} are the same namespace", str(path))
        routers = {}
        for name, path in paths.items():
            # Entering a namespace moves only the thread that asks, which then ends.
            with ThreadPoolExecutor(1) as thread:
                try:
                    routers[name] = thread.submit(_read, name, descriptors).result()
                except InputError as error:
                    raise error.at(str(path)) from None
                except (OSError, NetlinkError) as error:
                    raise InputError(f"can't read the namespace: {error}", str(path)) from None
        return routers


def _read(name: str, descriptors: Mapping[str, int]) -> Router:
    try:
        netns.setns(descriptors[name], flags=0, fork=False)
    except PermissionError:
        raise InputError("entering a network namespace needs root") from None
    except OSError:
        raise InputError("this is not a network namespace") from None
    families = [family for family, version in _FAMILIES.items() if _settings(version).is_dir()]
    with IPRoute() as kernel:
        interfaces = {one.index: one for one in _interfaces(kernel, name, descriptors)}
        routes = [route for family in families for route in _routes(kernel, family)]
        rules = [rule for family in families for rule in _rules(kernel, family)]
    multicast = frozenset(version for version in (4, 6) if _setting(version, "all", "mc_forwarding"))
    return Router(name, interfaces, tuple(routes), tuple(rules), multicast, tuple(_filters(interfaces)))


def _settings(version: int) -> Path:
    return Path(f"/proc/sys/net/ipv{version}/conf")


def _setting(version: int, interface: str, key: str) -> int:
    """0 for one that this kernel or interface lacks."""
    try:
        return int((_settings(version) / interface / key).read_text())
    except FileNotFoundError:
        return 0


def _either(version: int, interface: str, key: str) -> int:
    """For the settings of which the higher counts: the interface's, or that for all."""
    return max(_setting(version, interface, key), _setting(version, "all", key))


def _interfaces(kernel: Any, router: str, descriptors: Mapping[str, int]) -> Iterator[Interface]:
    links = list(kernel.get_links())
    names = {link["index"]: _text(link.get_attr("IFLA_IFNAME")) for link in links}
    wanted = {link.get_attr("IFLA_LINK_NETNSID") for link in links}
    routers: dict[int | None, str] = {None: router}  # by the id that their namespaces have in this one
    for other, descriptor in descriptors.items():
        if wanted <= routers.keys():
            break
        with suppress(NetlinkError):  # that file is no namespace, which its own turn reports
            routers[kernel.get_netnsid(fd=descriptor)["nsid"]] = other
    addresses: dict[int, set[Address]] = defaultdict(set)
    for entry in kernel.get_addr():
        if entry["family"] in _FAMILIES and not entry["flags"] & _DAD_FAILED:
            text = entry.get_attr("IFA_LOCAL") or entry.get_attr("IFA_ADDRESS")
            addresses[entry["index"]].add(ip_address(text))
    neighbours: dict[int, dict[Address, str]] = defaultdict(dict)
    for entry in kernel.get_neighbours(family=0):
        permanent = entry["family"] in _FAMILIES and entry["state"] & _PERMANENT
        if permanent and not (address := ip_address(entry.get_attr("NDA_DST"))).is_multicast:
            neighbours[entry["ifindex"]][address] = entry.get_attr("NDA_LLADDR")
    for link in links:
        index, flags, name = link["index"], link["flags"], names[link["index"]]
        kind = "loopback" if flags & _LOOPBACK else link.get_nested("IFLA_LINKINFO", "IFLA_INFO_KIND") or ""
        far, lower = routers.get(link.get_attr("IFLA_LINK_NETNSID")), link.get_attr("IFLA_LINK")
        diverted = "an XDP program" if link.get_nested("IFLA_XDP", "IFLA_XDP_ATTACHED") else ""
        if master := link.get_attr("IFLA_MASTER"):
            diverted = f"its master {names.get(master, master)}"
        forwards = {
            4: _setting(4, name, "forwarding"),
            6: (_setting(6, "all", "forwarding") or _setting(6, name, "force_forwarding"))
            and not _setting(6, name, "disable_ipv6"),
        }
        proxies = {
            4: _either(4, name, "proxy_arp") or _either(4, name, "proxy_arp_pvlan"),
            6: _either(6, name, "proxy_ndp"),
        }
        ignores, filters = _either(4, name, "arp_ignore"), _either(4, name, "arp_filter")
        yield Interface(
            index=index,
            name=name,
            kind=kind,
            mac=link.get_attr("IFLA_ADDRESS") or "",
            enabled=bool(flags & _UP),
            carrier=bool(flags & _LOWER_UP),
            lower=(far, lower) if far and lower else None,
            forwards=frozenset(version for version, on in forwards.items() if on),
            addresses=frozenset(addresses[index]),
            neighbours=neighbours[index],
            diverted=diverted,
            resolves=not flags & _NO_ARP,
            weak_host=not (ignores or filters),
            own_answers=ignores < 2 and not filters,
            proxies=frozenset(version for version, on in proxies.items() if on),
        )


def _text(name: str | bytes) -> str:
    """pyroute2 leaves a name that isn't UTF-8 as bytes."""
    return os.fsdecode(name)


def _prefix(family: int, address: str | None, length: int) -> Prefix:
    return ip_network(f"{address or ('0.0.0.0' if family == AF_INET else '::')}/{length}", strict=False)


def _routes(kernel: Any, family: int) -> Iterator[Route]:
    """The kernel spells out a nexthop object's hops, unless nexthop_compat_mode is off."""
    for entry in kernel.get_routes(family=family):
        if entry["family"] != family or entry["flags"] & _CLONED:
            continue
        paths = entry.get_attr("RTA_MULTIPATH") or ([entry] if entry.get_attr("RTA_OIF") else [])
        hops = [_hop(path, entry) for path in paths if not path["flags"] & _DEAD]
        if hops or not paths:
            yield Route(
                table=entry.get_attr("RTA_TABLE") or entry["table"],
                type=entry["type"],
                prefix=_prefix(family, entry.get_attr("RTA_DST"), entry["dst_len"]),
                metric=entry.get_attr("RTA_PRIORITY") or 0,
                hops=tuple(hops),
                selective=bool(entry["tos"] or entry["src_len"]),
            )


def _hop(path: Any, entry: Any) -> NextHop:
    via = path.get_attr("RTA_VIA")
    gateway = via["addr"] if via else path.get_attr("RTA_GATEWAY")
    index = entry.get_attr("RTA_OIF") if path is entry else path["oif"]
    return NextHop(index, ip_address(gateway) if gateway else None, bool(path.get_attr("RTA_ENCAP_TYPE")))


def _rules(kernel: Any, family: int) -> Iterator[PolicyRule]:
    everything = _prefix(family, None, 0)
    missing = {(0, Table.LOCAL), (32766, Table.MAIN)}
    for entry in kernel.get_rules(family=family):
        if entry["family"] != family or entry.get_attr("FRA_L3MDEV"):  # that one is for a VRF's members
            continue
        priority = entry.get_attr("FRA_PRIORITY") or 0
        place = (priority, entry.get_attr("FRA_TABLE"))
        plain = (
            {name for name, _ in entry["attrs"]} <= _PLAIN_RULE
            and entry.get_attr("FRA_SUPPRESS_PREFIXLEN") in (None, _UNSET)
            and (entry["action"], entry["tos"], entry["flags"]) == (_LOOKUP, 0, 0)
        )
        if plain and place in _DEFAULT_RULES:
            missing.discard(place)
        elif entry["flags"] & _INVERTED:
            yield PolicyRule(priority, everything, everything, None)
        else:
            source = _prefix(family, entry.get_attr("FRA_SRC"), entry["src_len"])
            target = _prefix(family, entry.get_attr("FRA_DST"), entry["dst_len"])
            interface = entry.get_attr("FRA_IIFNAME")
            yield PolicyRule(priority, source, target, interface and _text(interface))
    for priority, _ in sorted(missing):
        yield PolicyRule(priority, everything, everything, None)


def _filters(interfaces: Mapping[int, Interface]) -> Iterator[str]:
    with suppress(OSError, NetlinkError), NFTables(nfgen_family=0) as tables:
        if list(tables.get_chains()):
            yield "nftables"
    for program, file in (("iptables", "ip_tables_names"), ("ip6tables", "ip6_tables_names")):
        with suppress(OSError):
            if Path("/proc/thread-self/net", file).read_text():
                yield program
    if any(_either(4, one.name, "rp_filter") for one in interfaces.values() if one.kind != "loopback"):
        yield "rp_filter"
