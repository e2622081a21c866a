"""The answers of the read-only API, as docs/status.md describes them. Each is the bytes of a JSON object."""

import json
import time
from collections import Counter
from collections.abc import Callable
from functools import partial
from http import HTTPStatus
from importlib.metadata import version

from veriproxy.formats.config import Config
from veriproxy.openflow.attachment import Attachment
from veriproxy.openflow.network import Network
from veriproxy.verify.browse import Search, rule_counts, setup_records
from veriproxy.verify.policy import Response
from veriproxy.verify.trace import trace
from veriproxy.verify.verdict import Finding
from veriproxy.web import shapes, standing
from veriproxy.web.access import Access
from veriproxy.web.archive import Frozen
from veriproxy.web.guard import Refusal
from veriproxy.web.history import History, Refused
from veriproxy.web.query import entry_port, parameter, parse_packet, parse_search
from veriproxy.web.shapes import Json, time_json

STALLED = 30.0  # seconds in one check, after which the proxy calls itself unhealthy
_MOST_BYTES = 1 << 20  # a list ends with the item that takes it past this
_MOST_HOPS = 2000  # of all the copies of a traced packet


def encode(value: Json) -> bytes:
    return json.dumps(value, separators=(",", ":")).encode()


class Api:
    """`config` gives the configuration that is in force. Bad input raises InputError."""

    def __init__(self, network: Network, history: History, config: Callable[[], Config]) -> None:
        self._network = network
        self._history = history
        self._config = config
        self._version = version("veriproxy")
        self._wired: tuple[object, Json] = (None, {})
        self.access = Access(network.desk, lambda: (network.revision, history.revision))

    def health(self) -> bytes:
        """It needs no job, so it answers whatever the model is doing."""
        desk = self._network.desk
        busy = 0 if desk.idle else time.monotonic() - max(desk.busy_since, self._history.last_progress)
        if busy > STALLED:
            raise Refusal(HTTPStatus.SERVICE_UNAVAILABLE, f"one check has been running for {busy:.0f} s")
        return encode({"status": "ok"})

    async def status(self) -> bytes:
        network = self._network
        live = {
            "held": network.held,
            "overruns": network.overruns,
            "unverified": sum(switch.unverified for switch in network.switches.values()),
            "observe": network.settings.observe,
        }

        def read() -> Json:
            verifier = network.verifier
            return {
                "version": self._version,
                "started": time_json(self._history.started),
                "switches": len(verifier.switches),
                "rules": verifier.rule_count,
                "invariants": shapes.invariants_json(verifier),
                "changes": self._history.counts,
                "latency": shapes.latency_json(verifier._engine.latencies(), verifier._engine.latency_total),
                **live,
            }

        return await self._view(("status", *live.values()), read)

    async def network(self) -> bytes:
        network = self._network

        async def build() -> bytes:
            live = {
                name: (switch.datapath_id, [_connection_json(each) for each in switch.attachments])
                for name, switch in network.switches.items()
            }

            def read() -> bytes:
                shape = self._wiring()
                for switch, count in zip(
                    shape["switches"], rule_counts(network.verifier).values(), strict=True
                ):
                    switch["rules"] = count
                    datapath_id, switch["connections"] = live.get(switch["name"], (None, []))
                    switch["datapath_id"] = shapes.datapath_json(datapath_id) or switch["datapath_id"]
                return encode(shape)

            return await self.access.ask(read)

        return await self.access.view("network", build)

    async def violations(self, offset: int, limit: int, brief: bool) -> bytes:
        """The certain ones first, and of those the latest."""

        def listing() -> tuple[Json, list[Json]]:
            found = sorted(standing.reported(self._network), key=lambda f: (not f.certain, -f.id))
            counts = {"total": len(found), "uncertain": sum(not finding.certain for finding in found)}
            return counts, [self._standing_json(f, shapes.brief_json) for f in found[offset : offset + limit]]

        build = partial(self._list, "violations", listing, None if brief else self._violation)
        return await self.access.view(("violations", offset, limit, brief), build)

    async def refusals(self, offset: int, limit: int, brief: bool) -> bytes:
        def listing() -> tuple[Json, list[Json]]:
            found = self._history.refusals()
            return {"total": len(found)}, [
                _refusal_json(one, shapes.brief_json) for one in found[offset : offset + limit]
            ]

        build = partial(self._list, "refusals", listing, None if brief else self._refusal)
        return await self.access.view(("refusals", offset, limit, brief), build)

    async def violation(self, id_: int) -> bytes:
        missing = f"no violation with the id {id_} stands"
        return await self._view(("violation", id_), lambda: _present(self._violation(id_), missing))

    async def refusal(self, id_: int) -> bytes:
        missing = f"no refusal with the id {id_} is remembered"
        return await self._view(("refusal", id_), lambda: _present(self._refusal(id_), missing))

    async def changes(self, limit: int) -> bytes:
        return await self._view(("changes", limit), lambda: {"changes": self._history.changes(limit)})

    async def trace(self, place: str, text: str) -> bytes:
        def follow() -> bytes:
            verifier = self._network.verifier
            with parameter("from"):
                port = entry_port(place, verifier, self._network.topology, self._port_numbers)
            with parameter("packet"):
                packet = parse_packet(text, port)
            return encode(shapes.trace_json(trace(verifier._network, port, packet, _MOST_HOPS)))

        return await self.access.ask(follow)

    async def rules(self, switch: str, text: str, after: bytes, limit: int) -> bytes:
        with parameter("search"):
            query = parse_search(switch, text, self._port_numbers(switch))
        with parameter("switch"):
            search = await self.access.ask(lambda: Search(self._network.verifier, query, after, limit))
        while await self.access.ask(search.step):
            pass

        def page() -> bytes:
            rules = [shapes.clipped(rule) for rule in search.rules()]
            rest = search.last_key.hex() if search.before + len(rules) < search.total else None
            return encode({"total": search.total, "offset": search.before, "rules": rules, "next": rest})

        return await self.access.ask(page)

    async def freeze(self) -> Frozen:
        """The whole model at one moment."""
        config, network = self._config(), self._network

        def copy() -> Frozen:
            behind = frozenset(name for name, switch in network.switches.items() if switch.unverified)
            return Frozen.of(network.verifier, config, behind)

        return await self.access.ask(copy)

    def _port_numbers(self, switch: str) -> dict[str, int]:
        """By the names that the page shows. Two ports may have one name, which then stands for neither."""
        names = self._network.switches[switch].port_names if switch in self._network.switches else {}
        uses = Counter(names.values())
        return {name: number for number, name in names.items() if uses[name] == 1}

    async def _view(self, key: tuple[object, ...], read: Callable[[], Json]) -> bytes:
        return await self.access.view(key, partial(self.access.ask, lambda: encode(read())))

    async def _list(
        self,
        name: str,
        listing: Callable[[], tuple[Json, list[Json]]],
        detail: Callable[[int], Json | None] | None,
    ) -> bytes:
        """Each detail is a job of its own."""
        counts, items = await self.access.ask(listing)
        if detail:
            briefs, items, size = items, [], 0
            for brief in briefs:
                if size < _MOST_BYTES and (item := await self.access.ask(partial(detail, brief["id"]))):
                    items.append(item)
                    size += len(encode(item))
        return encode({**counts, name: items})

    def _wiring(self) -> Json:
        """Most changes are to rules, and leave all of the network's JSON but their counts as it was."""
        verifier, topology = self._network.verifier, self._network.topology
        ports = {name: verifier._engine.ports(id_) for name, id_ in verifier._network.ids.items()}
        names = {name: switch.port_names for name, switch in self._network.switches.items()}
        basis = (setup_records(verifier), ports, names, dict(verifier._network.doubts), topology)
        if basis != self._wired[0]:
            self._wired = basis, shapes.network_json(verifier, topology, names)
        return self._wired[1]

    def _violation(self, id_: int) -> Json | None:
        finding = standing.current(self._network, id_)
        return self._standing_json(finding, shapes.violation_json) if finding else None

    def _refusal(self, id_: int) -> Json | None:
        found = next((one for one in self._history.refusals() if one.finding.id == id_), None)
        return _refusal_json(found, shapes.violation_json) if found else None

    def _standing_json(self, finding: Finding, shape: Callable[[Finding], Json]) -> Json:
        would = {} if finding.action == Response.ALARM else {"would": finding.action.value}  # when observing
        return shape(finding) | would | {"since": time_json(self._history.began.get(finding.id))}


def _refusal_json(refused: Refused, shape: Callable[[Finding], Json]) -> Json:
    times = {"since": time_json(refused.first), "last": time_json(refused.last), "count": refused.count}
    return shape(refused.finding) | times


def _connection_json(attachment: Attachment) -> Json:
    return {
        "controller": attachment.controller,
        "peer": str(attachment.peer),
        "version": f"1.{attachment.version - 1}",
        "role": attachment.role.value,
        "auxiliary": attachment.auxiliary,
    }


def _present(item: Json | None, missing: str) -> Json:
    if item is None:
        raise Refusal(HTTPStatus.NOT_FOUND, missing)
    return item
