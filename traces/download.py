#!/usr/bin/env python3
"""Downloads a Route Views table with its updates, or the public data that the benchmarks use.

It needs only Python's standard library. A file appears when it is whole, and one that is there already is
kept, so an interrupted run can be repeated.
"""

import argparse
import os
import re
import shlex
import sys
import urllib.error
import urllib.request
from collections.abc import Iterable, Iterator
from datetime import UTC, datetime, timedelta
from http.client import HTTPException
from pathlib import Path
from urllib.parse import quote

ROUTE_VIEWS = "https://archive.routeviews.org"
GITHUB = "https://raw.githubusercontent.com"
TIMEOUT = 60  # seconds of silence

# Each origin is a repository and a commit, so that everyone gets the same bytes.
APKEEP = "XJTU-NetVerify/apkeep/b653a62877ab265986cd3636119534ad862f4e64"
FLASH_RULES = "snlab/flash/879558bccedbdb73f21f0799d16f1d67be1b07c9/dataset/I2"
FLASH_LINKS = "snlab/flash/b22993080047daaa3ab8cf8b21ad665b5a10dc86/src/main/java/org/snlab/networkLoader"
AIRTEL = "sngroup-xmu/ddpv-pubilc/25b373b8a18aeb16577611c20e24139712212633/config/Airtel2-1"
JINX = "CAIDA/libbgpstream/42727e01e33bacf3938c3dd7cd374a75b2370fec/test-dumps/routeviews.route-views.jinx"
PYASN = "hadiasghari/pyasn/4aa80e9a169713b45a7420f926ccca828a493e70/data"
NEUTRON = (
    "canonical/hotsos/57b256c4ad434f5fe335d14447ec7d73ea831d50"
    "/tests/unit/fake_data_root/openstack/sos_commands/openvswitch/ovs-ofctl"
)
COPIES = {
    **{
        f"networks/{network}/{name}": f"{APKEEP}/networks/{network}/{name}"
        for network in ("stanford", "stanford-noacl")
        for name in ("topo.txt", "vlan.txt", "updates", "parameters.json")
    },
    "rocketfuel/1755.r0.cch": "guodong/carbide-multijet/25d94e168b30ab0135b4a6bae31f33ca7583e68e/1755.r0.cch",
    "rocketfuel/2914.r0.cch": (
        "fnss/fnss/f230dea8abb5d9b22365c2f5f6adfbe792444f1b/test/resources/rocketfuel-2914.r0.cch"
    ),
    "rocketfuel/1755.weights.intra": (
        "icarus-sim/icarus/49af6eaa4decc1bf98d1185e667041c8aa4c8805"
        "/resources/topologies/rocketfuel-latency/1755/weights.intra"
    ),
    "bgp/jinx.rib.20140530.2200.bz2": f"{JINX}.ribs.1401487200.bz2",
    "bgp/jinx.updates.20140530.2345.bz2": f"{JINX}.updates.1401493500.bz2",
    "bgp/route-views2.updates.20131201.0000.bz2": (
        "CAIDA/libbgpstream/c724f20d531a63cd5d674d99522ca1d074997168/updates.example.bz2"
    ),
    **{
        f"bgp/{name}_firstMB.bz2": f"{PYASN}/{name}_firstMB.bz2"
        for name in ("rib.20080501.0644", "rib.20140523.0600", "rib6.20151101.0600")
    },
    "flows/neutron-br-int.of10.flows": f"{NEUTRON}_dump-flows_br-int",
    **{
        f"flows/neutron-{bridge}.of13.flows": f"{NEUTRON}_-O_OpenFlow13_dump-flows_{bridge}"
        for bridge in ("br-data", "br-int", "br-tun")
    },
}


class Failure(Exception):
    """Ends the run with this message."""


class NotFound(Failure):
    """The server has no such file or folder."""


def fetch(url: str) -> Iterator[bytes]:
    print(url, file=sys.stderr)
    try:
        with urllib.request.urlopen(url, timeout=TIMEOUT) as response:
            expected, size = response.length, 0
            while chunk := response.read(1 << 20):
                size += len(chunk)
                yield chunk
    except urllib.error.HTTPError as error:
        raise (NotFound if error.code == 404 else Failure)(
            f"{url}: the server answers {error.code}"
        ) from None
    except (OSError, HTTPException, ValueError) as error:
        raise Failure(f"{url}: {ascii(str(getattr(error, 'reason', error)))[1:-1]}") from None
    if expected is not None and size < expected:
        raise Failure(f"{url}: the connection ended after {size:,} of {expected:,} bytes")


def fetch_text(url: str) -> str:
    return b"".join(fetch(url)).decode(errors="replace")


def fetch_file(url: str) -> Iterator[bytes]:
    """As `fetch`, but it refuses what a portal or a filter sends in a file's place."""
    chunks = fetch(url)
    first = next(chunks, b"")
    if re.match(rb"(?i)\s*<(!doctype|html)", first) or not first.startswith(b"BZh" * url.endswith(".bz2")):
        raise Failure(f"{url}: the server sent something else, such as a web page")
    yield first
    yield from chunks


def save(path: Path, chunks: Iterable[bytes]) -> None:
    """`chunks` is read only if the file is missing."""
    if path.exists():
        print(f"{path} is there already", file=sys.stderr)
        return
    draft = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with draft.open("wb") as file:
                file.writelines(chunks)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise Failure(f"can't write {path}: {error.strerror}") from None


def listing(base: str, kind: str, month: datetime) -> dict[datetime, str]:
    """The addresses of a month's tables ("rib") or "updates", by their times, which can be irregular."""
    folder = f"{base}/{month:%Y.%m}/{'RIBS' if kind == 'rib' else 'UPDATES'}/"
    try:
        stamps = re.findall(rf"\b{kind}\.({month:%Y%m}\d\d\.\d{{4}})\.bz2", fetch_text(folder))
        return {datetime.strptime(stamp, "%Y%m%d.%H%M"): f"{folder}{kind}.{stamp}.bz2" for stamp in stamps}
    except NotFound:
        return {}
    except ValueError:
        raise Failure(f"{folder}: it lists a file with an impossible time") from None


def route_views(server: str, collector: str, time: datetime, minutes: int, folder: Path) -> None:
    base = f"{server}/bgpdata" if collector == "route-views2" else f"{server}/{collector}/bgpdata"
    tables = {t: url for t, url in listing(base, "rib", time).items() if t.date() == time.date()}
    if not tables:
        raise Failure(f"{base} has no table for {time:%Y-%m-%d}; collectors have names like route-views.linx")
    start = max((t for t in tables if t <= time), default=min(tables))
    end = start + timedelta(minutes=minutes)
    files: dict[datetime, str] = {}
    for month in sorted(
        {(start + timedelta(minutes=n)).replace(day=1, hour=0, minute=0) for n in range(minutes)}
    ):
        files |= listing(base, "updates", month)
    # A file has 15 minutes, so the first may begin before the table.
    updates = [files[t] for t in sorted(files) if start - timedelta(minutes=15) < t < end]
    if not updates:
        raise Failure(f"{base} has no updates for the {minutes} minutes from {start:%Y-%m-%d %H:%M}")
    rib = folder / f"{collector}.rib.{start:%Y%m%d.%H%M}.bz2"
    trace = folder / f"{collector}.updates.{start:%Y%m%d.%H%M}.{minutes}min.bz2"
    save(rib, fetch_file(tables[start]))
    save(trace, (chunk for url in updates for chunk in fetch_file(url)))  # bzip2 streams can be joined
    print(
        shlex.join(
            ["veriproxy", "replay", str(trace), "--rib", str(rib), "--prefixes", "29100", "--topology", "MAP"]
        )
    )


def convert_network(folder: Path, links: list[list[str]], rules: str, *, units: bool) -> None:
    """Writes APKeep's format. `rules` is the address of a device's `fw ADDRESS LENGTH PORT` lines, with {}.

    With `units`, a port is named with its logical unit, as in ge-6/1/0.0, and links join the physical ones.
    """
    if not links or any(len(link) != 4 for link in links):
        raise Failure(f"the links of {folder.name} are not in the expected form")

    def updates() -> Iterator[bytes]:
        routes: dict[str, str] = {}
        for device in sorted({device for link in links for device in link[::2]}):
            url = rules.replace("{}", quote(device))
            for line in filter(str.strip, fetch_text(url).splitlines()):
                if not (found := re.fullmatch(r"fw (\d+) (\d+) (\S+)", line.strip())):
                    raise Failure(f"{url}: expected fw ADDRESS LENGTH PORT, not {line[:60]!a}")
                address, length, port = found.groups()
                port = port.split(".")[0] if units else port
                # A FIB has one rule for a prefix, so of several next hops the first counts.
                routes.setdefault(f"fwd {device} {address} {length}", f"{port} {length}")
        yield "".join(f"{sign} {key} {routes[key]}\n" for sign in "+-" for key in routes).encode()

    save(folder / "updates", updates())
    save(folder / "topo.txt", (f"{a} {p} {b} {q}\n{b} {q} {a} {p}\n".encode() for a, p, b, q in links))


def benchmarks(server: str, folder: Path) -> None:
    for name, origin in COPIES.items():
        save(folder / name, fetch_file(f"{server}/{origin}"))
    stanford = "networks/stanford"
    for acl in sorted(set(re.findall(r"\+ acl (\w+) ", (folder / stanford / "updates").read_text()))):
        # Only APKeep itself needs these, when it is the benchmark's peer.
        save(folder / stanford / "acls" / acl, fetch_file(f"{server}/{APKEEP}/{stanford}/acls/{acl}"))
    source = fetch_text(f"{server}/{FLASH_LINKS}/I2Network.java")  # the only place that has these links
    links = [re.findall(r'"([^"]+)"', call) for call in re.findall(r"addLink\((.*)\)", source)]
    convert_network(folder / "networks/internet2", links, f"{server}/{FLASH_RULES}/{{}}apnotcomp", units=True)
    links = [line.split() for line in fetch_text(f"{server}/{AIRTEL}/topology").splitlines() if line.strip()]
    convert_network(folder / "networks/airtel", links, f"{server}/{AIRTEL}/rule/{{}}", units=False)
    print(f"export VERIPROXY_DATA={shlex.quote(str(folder.resolve()))}")


def utc_time(text: str) -> datetime:
    try:
        time = datetime.fromisoformat(text)
        time = time.astimezone(UTC).replace(tzinfo=None) if time.tzinfo else time
    except (ValueError, OverflowError):
        raise argparse.ArgumentTypeError(
            f"{text!a} is not a date like 2013-12-01 or 2013-12-01T06:00"
        ) from None
    return time


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    commands = parser.add_subparsers(dest="command", required=True)
    views = commands.add_parser("route-views", help="a collector's table, and the updates that follow it")
    views.add_argument("collector", help="such as route-views2 or route-views.linx")
    views.add_argument("date", type=utc_time, help="2013-12-01 or 2013-12-01T06:00, in UTC")
    views.add_argument("--minutes", type=int, default=15, help="of updates; default 15")
    public = commands.add_parser("benchmarks", help="the public data of `make bench`")
    for command, server in ((views, ROUTE_VIEWS), (public, GITHUB)):
        command.add_argument("--to", type=Path, default=Path("data"), metavar="FOLDER", help="default: data")
        command.add_argument("--server", default=server, metavar="URL", help=f"a mirror of {server}")
    options = parser.parse_args()
    if not re.match(r"https?://", options.server):
        parser.error("--server starts with http:// or https://")
    try:
        if options.command == "benchmarks":
            benchmarks(options.server.rstrip("/"), options.to)
        elif not re.fullmatch(r"[a-z0-9][a-z0-9.-]*", options.collector):
            parser.error(f"{options.collector!a} is not a collector's name, such as route-views2")
        elif not 0 < options.minutes <= 44_640:
            parser.error("--minutes is from 1 to 44640, which is 31 days")
        else:
            route_views(
                options.server.rstrip("/"), options.collector, options.date, options.minutes, options.to
            )
    except Failure as failure:
        print(failure, file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
    return 0


if __name__ == "__main__":
    sys.exit(main())
