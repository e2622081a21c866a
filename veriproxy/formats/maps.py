"""Reads a map of an ISP's routers: Rocketfuel's .cch or weights, or GraphML."""

import logging
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree

from veriproxy.errors import InputError
from veriproxy.formats.mrt import is_mrt
from veriproxy.formats.text import excerpt, read_text

MAX_SIZE = 1 << 25  # characters
COST_UNIT = 1000  # costs are whole thousandths, so that equal paths compare equal

_CCH = "UID @PLACE ... -> <NEIGHBOUR> ... =NAME rN"
_CCH_LINE = re.compile(r"([0-9]{1,10})\s([^<>]*)->((?:\s*(?:<[0-9]{1,10}>|\{-?[0-9]+\}))*)\s*=.*")
_NUMBER = re.compile(r"[0-9]{0,20}\.?[0-9]{1,30}(e[-+]?[0-9]{1,2})?", re.IGNORECASE)
_log = logging.getLogger(__name__)

_Lines = list[tuple[int, str]]


@dataclass(frozen=True, slots=True)
class RouterMap:
    """Routers are known by their index. Every link has a cost in each direction."""

    routers: tuple[str, ...]  # fit to name switches
    costs: Mapping[tuple[int, int], int]
    borders: tuple[int, ...]  # the routers with a neighbour in another AS; all, if the map doesn't say

    @property
    def links(self) -> list[tuple[int, int]]:
        return sorted(link for link in self.costs if link[0] < link[1])


def read_map(path: Path) -> RouterMap:
    """Goes by what the file holds, not by its name."""
    if is_mrt(path):
        raise InputError("this is MRT, not a map of routers", str(path))
    text = read_text(path, MAX_SIZE)
    lines = [(number, line.strip()) for number, line in enumerate(text.split("\n"), 1)]
    lines = [(number, line) for number, line in lines if line and line[0] != "#"]
    if lines and lines[0][1][0] == "<":
        found = _graphml(path, text)
    elif any("->" in line and line[0].isdigit() for _, line in lines[:100]):
        found = _cch(path, lines)
    else:
        found = _weights(path, lines)
    if not found.routers:
        raise InputError("it has no routers; a map is Rocketfuel's .cch or weights, or GraphML", str(path))
    return found


def _cch(path: Path, lines: _Lines) -> RouterMap:
    names: dict[str, str] = {}
    links, borders = [], []
    for number, line in lines:
        if found := _CCH_LINE.fullmatch(line):
            uid, flags, neighbours = found.groups()
            names[uid] = f"r{uid}"
            links += [(uid, other, COST_UNIT) for other in re.findall(r"<(\d+)>", neighbours)]
            if "{" in neighbours or re.search(r"&0*[1-9]", flags):
                borders.append(uid)
        elif not re.match(r"-[0-9]+\s+=", line):  # a router of another AS
            if names or "->" in line:
                raise InputError(f"expected {_CCH}, not {excerpt(line)}", f"{path}:{number}")
            _pass_over(path, number, line)
    if absent := {other for _, other, _ in links} - names.keys():
        _log.warning("%s: %d neighbours have no line, such as %s; left out", path, len(absent), min(absent))
    return _build(names, (link for link in links if link[1] in names), borders)


def _weights(path: Path, lines: _Lines) -> RouterMap:
    links: list[tuple[str, str, int]] = []
    for index, (number, line) in enumerate(lines):
        words = line.split()
        try:
            if len(words) == 3 and re.match(r"[-+.]?[0-9]", words[2]):
                links.append((words[0], words[1], _cost(words[2])))
            elif links or index > 2 or index == len(lines) - 1:
                form = "ROUTER ROUTER WEIGHT" if links else "Rocketfuel's .cch or weights, or GraphML"
                raise InputError(f"expected {form}, not {excerpt(line)}")
            else:
                _pass_over(path, number, line)
        except InputError as error:
            raise error.at(f"{path}:{number}") from None
    return _build({name: name for link in links for name in link[:2]}, links, ())


def _graphml(path: Path, text: str) -> RouterMap:
    if "<!ENTITY" in text:
        raise InputError("it declares XML entities, which a map has no use for", str(path))
    try:
        # The text is decoded already, whatever its declaration says.
        root = ElementTree.fromstring(re.sub(r"^\s*<\?xml[^>]*>", lambda m: "\n" * m[0].count("\n"), text))
    except ElementTree.ParseError as error:
        cause = str(error).rpartition(": line")[0]
        raise InputError(f"this is not well-formed XML: {cause}", f"{path}:{error.position[0]}") from None
    if root.tag.rpartition("}")[2] != "graphml":
        raise InputError(f"this is XML with the root {excerpt(root.tag)}, not GraphML", str(path))
    keys = {key.get("id"): key for key in root.iterfind("{*}key")}

    def values(element: ElementTree.Element, kind: str) -> dict[str, str]:
        own = {data.get("key"): data.text for data in element.iterfind("{*}data")}
        return {
            key.get("attr.name", "").lower(): value.strip()
            for name, key in keys.items()
            if key.get("for", "all") in (kind, "all")
            if (value := own.get(name) or key.findtext("{*}default"))
        }

    nodes = {node.get("id", ""): values(node, "node") for node in root.iterfind(".//{*}node")}
    graph = root.find("{*}graph")
    directed = "true" if graph is not None and graph.get("edgedefault") == "directed" else "false"
    links = []
    for edge in root.iterfind(".//{*}edge"):
        source, target = edge.get("source", ""), edge.get("target", "")
        try:
            if source not in nodes or target not in nodes:
                raise InputError("it names a node that isn't there")
            links.append((source, target, _cost(values(edge, "edge").get("weight", "1"))))
        except InputError as error:
            raise error.at(f"{path}: the edge from {excerpt(source)} to {excerpt(target)}") from None
        if edge.get("directed", directed) == "false":
            links.append((target, source, links[-1][2]))
    borders = [name for name, node in nodes.items() if node.get("border", "").lower() in ("true", "1")]
    return _build({name: node.get("label", name) for name, node in nodes.items()}, links, borders)


def _build(
    labels: Mapping[str, str], links: Iterable[tuple[str, str, int]], borders: Iterable[str]
) -> RouterMap:
    """Of parallel links the cheapest counts. One that is given in one direction costs the same back."""
    index = {router: number for number, router in enumerate(labels)}
    given: dict[tuple[int, int], int] = {}
    for source, target, cost in links:
        if source != target:
            link = index[source], index[target]
            given[link] = min(cost, given.get(link, cost))
    names: dict[str, None] = {}
    for number, label in enumerate(labels.values()):
        name = re.sub(r"^[.-]|[^\w,+.@-]", "_", label[:40]) or "_"
        while name in names:
            name += f"_{number}"
        names[name] = None
    costs = {(target, source): cost for (source, target), cost in given.items()} | given
    return RouterMap(tuple(names), costs, tuple(sorted({index[b] for b in borders} or index.values())))


def _cost(text: str) -> int:
    if not _NUMBER.fullmatch(text) or not 1 <= float(text) * COST_UNIT <= 1e15:
        raise InputError(f"the weight is {excerpt(text)}, not a number from 0.001 to 1e12, such as 7.5")
    return round(float(text) * COST_UNIT)


def _pass_over(path: Path, number: int, line: str) -> None:
    _log.warning("%s:%d: passing over %s, which is not part of a map", path, number, excerpt(line))
