"""Finds links from the arrivals of probes, keeps them in the model, and loses them when probes go missing."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import islice

from veriproxy.discovery import forwarding
from veriproxy.discovery.evidence import MEMORY, STRAGGLERS, Evidence, Way
from veriproxy.discovery.probes import WINDOW, Probes
from veriproxy.discovery.wiring import Wiring
from veriproxy.model.change import LinkChange
from veriproxy.model.topology import Link, Port, ReservedPort
from veriproxy.openflow.attachment import ControllerRole
from veriproxy.openflow.desk import Steps, job
from veriproxy.openflow.network import Network
from veriproxy.openflow.packets import PacketIn, PacketOut
from veriproxy.verify.verifier import Verifier

MISSES = 3  # rounds of probes, each given WINDOW seconds, that lose a link
MAX_CANDIDATES = 50_000
MAX_CONFLICTS = 10_000
_BATCH = 2_000  # candidates in one job
_LONGEST_RETRY = 30.0  # seconds
_REST = 4  # times as long as a review took, before the next, so that changes get most of the model's time
_BRIEF = 0.02  # seconds for a review that needs no rest
_NOT_YET = float("inf")


@dataclass(slots=True)
class _Candidate:
    """Probes arrive that way, and the model has yet to say whether rules may have carried them."""

    since: float
    heard: float
    due: float
    starts: tuple[bytes, ...]  # of the last frame, as it was sent and as it arrived


@dataclass(slots=True)
class _Found:
    heard: float
    start: bytes  # of the last frame
    awaited: float = _NOT_YET  # when the oldest probe was sent that hasn't arrived
    misses: int = 0
    displaced: bool = False  # a newer link has one of its ports, and no probe has arrived since


@dataclass(frozen=True, slots=True)
class _Facts:
    """What the model says in one review."""

    relays: dict[bytes, list[forwarding.Relays]]
    unreal: set[Link]  # candidates with an end that no switch has
    faulty: set[Link]  # links whose missing probes should have arrived


class LinkFinder:
    """Its state belongs to the event loop. Jobs get copies, and only read the model."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self.wiring = Wiring(network.topology, (ledger.check for ledger in network.verifier._ledgers))
        self.found: dict[Link, _Found] = {}
        self._at: dict[Port, set[Link]] = {}  # the found links, by either end
        self._probes = Probes()
        self._evidence = Evidence()
        self._candidates: dict[Link, _Candidate] = {}
        self._conflicts: dict[Link, str] = {}  # that have been reported
        self._rested = float("-inf")  # when the next review may start

    def linked_switches(self) -> set[str]:
        return self.wiring.switches | {port.switch for port in self._at}

    def packet_out(self, switch: str, packet: PacketOut) -> None:
        """For a discovery frame, or any buffered one."""
        now = self._network.clock()
        if (source := self._probes.sent(switch, packet, now)) is None:
            return
        self._evidence.probed(source, now)
        for link in self._at.get(source, ()):
            if link.source == source:
                self.found[link].awaited = min(self.found[link].awaited, now)

    def packet_in(self, switch: str, packet: PacketIn) -> None:
        """For a discovery frame."""
        now = self._network.clock()
        arrival = self._probes.arrived(switch, packet, now)
        if arrival is None or packet.port >= ReservedPort.UNSET:
            return
        link = Link(arrival.source, Port(switch, packet.port))
        proves = arrival.proves and self._evidence.reached(link, now) and link.source != link.target
        if found := self.found.get(link):
            doubtful = found.displaced  # the newer link may be a part of this one's way
            self.found[link] = _Found(now, arrival.start, displaced=doubtful and not proves)
            if not doubtful:
                return
        if not proves or self.wiring.has(link) or link in self._conflicts:
            return
        starts = (arrival.start, packet.data[:18])
        if candidate := self._candidates.get(link):
            candidate.heard, candidate.starts = now, starts
        elif len(self._candidates) < MAX_CANDIDATES:
            self._candidates[link] = _Candidate(now, now, now, starts)
            self._ask_for_review()

    def tick(self) -> None:
        now = self._network.clock()
        self._probes.age(now)
        self._evidence.age(now)
        self._candidates = {link: one for link, one in self._candidates.items() if now - one.heard < MEMORY}
        self._ask_for_review()

    def reconfigure(self, wiring: Wiring, renames: Mapping[str, str], keep: bool) -> list[LinkChange]:
        """Returns the removals of the links that the new configuration doesn't allow."""

        def renamed(port: Port) -> Port:
            return Port(renames.get(port.switch, port.switch), port.number)

        self.wiring = wiring
        self._conflicts = {link: old for link, old in self._conflicts.items() if old == self._conflict(link)}
        self._candidates = {}
        if renames:
            self._probes, self._evidence = Probes(), Evidence()
        before, self.found, self._at, removals = self.found, {}, {}, []
        for old, found in before.items():
            if self.wiring.has(link := Link(renamed(old.source), renamed(old.target))):
                continue
            if keep and not self._conflict(link):
                self._remember(link, found)
                continue
            removals.append(LinkChange(link, present=False))
            if keep:
                self._report_conflict(link)
        return removals

    # A review is a turn at the model, which decides all that is due.

    def _ask_for_review(self) -> None:
        now = self._network.clock()
        if now >= self._rested and (self._due(now) or self._overdue(now)):
            self._rested = _NOT_YET
            self._network.desk.perform(self._review())

    def _due(self, now: float) -> dict[Link, tuple[bytes, ...]]:
        due = ((link, one.starts) for link, one in self._candidates.items() if one.due <= now)
        return dict(islice(due, _BATCH))

    def _overdue(self, now: float) -> dict[Link, _Found]:
        return {link: one for link, one in self.found.items() if now - one.awaited > WINDOW}

    def _review(self) -> Steps[None]:
        clock = self._network.clock
        began = clock()
        try:
            due, overdue = self._due(began), self._overdue(began)
            missing = {
                link: (one.start, one.displaced) for link, one in overdue.items() if self._listens(link)
            }
            facts = yield from job(partial(_ask, self._network.verifier, due, missing))
            changes = []
            for link, found in overdue.items():
                if self.found.get(link) is found:  # else a probe has arrived meanwhile
                    changes += self._missed(link, found, link in facts.faulty)
            for link in [link for link in due if link in self._candidates]:
                relays = dict.fromkeys(relay for start in due[link] for relay in facts.relays[start])
                changes += self._decide(link, relays, link not in facts.unreal)
            if changes:
                yield from self._network.forcing(changes)
        except Exception:
            self._rested = clock() + _LONGEST_RETRY
            raise
        took = clock() - began
        self._rested = clock() + _REST * took if took > _BRIEF else began
        self._ask_for_review()

    def _listens(self, link: Link) -> bool:
        """Whether both switches are known, and a controller would be told of a probe."""
        network = self._network
        if link.source.switch in network.doubted or link.target.switch in network.doubted:
            return False
        attachments = network.switches[link.target.switch].attachments
        return any(one.role is not ControllerRole.SLAVE for one in attachments)

    def _decide(self, link: Link, relays: Collection[forwarding.Relays], real: bool) -> list[LinkChange]:
        now, candidate = self._network.clock(), self._candidates[link]
        wired = self._sources_of(link.target) if relays else set()
        way = self._evidence.way(link, candidate.since, relays, wired, now)
        if way is Way.DIRECT and real:
            del self._candidates[link]
            return self._accept(link, candidate)
        candidate.due = now + min(max(now - candidate.since, STRAGGLERS), _LONGEST_RETRY)
        if way is Way.RELAYED and link in self.found:
            return self._lose([link], "a switch in between forwards the probes")
        return []

    def _sources_of(self, port: Port) -> set[Port]:
        return {link.source for link in (*self.wiring.links, *self._at.get(port, ())) if link.target == port}

    def _accept(self, link: Link, candidate: _Candidate) -> list[LinkChange]:
        if link in self.found:
            return []
        if self.wiring.claim(link):
            self._report_conflict(link)
            return []
        for end in (link.source, link.target):
            for other in self._at.get(end, ()):
                if other not in (link, _reverse(link)):
                    self.found[other].displaced = True
        self._remember(link, _Found(candidate.heard, candidate.starts[0]))
        self._network.journal.note(f"found a link from {link.source} to {link.target}")
        return [LinkChange(link)]

    def _missed(self, link: Link, found: _Found, faulty: bool) -> list[LinkChange]:
        found.awaited, found.misses = _NOT_YET, found.misses + 1 if faulty else 0
        if found.misses < (1 if found.displaced else MISSES):
            return []
        back = self.found.get(_reverse(link))
        # A cable has two directions, and the controller may no longer probe the other.
        silent = back and back.heard <= found.heard + WINDOW
        why = "it has moved" if found.displaced else "probes no longer cross it"
        return self._lose([link, _reverse(link)] if silent else [link], why)

    def _lose(self, links: list[Link], why: str) -> list[LinkChange]:
        for link in links:
            self._forget(link)
            self._network.journal.note(f"lost the link from {link.source} to {link.target}: {why}")
        return [LinkChange(link, present=False) for link in links]

    def _remember(self, link: Link, found: _Found) -> None:
        self.found[link] = found
        for end in (link.source, link.target):
            self._at.setdefault(end, set()).add(link)

    def _forget(self, link: Link) -> None:
        del self.found[link]
        for end in (link.source, link.target):
            self._at[end].remove(link)
            if not self._at[end]:
                del self._at[end]

    def _conflict(self, link: Link) -> str | None:
        return None if self.wiring.has(link) else self.wiring.claim(link)

    def _report_conflict(self, link: Link) -> None:
        """Once for both directions."""
        claim = self._conflict(link)
        if claim is None or link in self._conflicts or len(self._conflicts) >= MAX_CONFLICTS:
            return
        self._conflicts[link] = claim
        if _reverse(link) not in self._conflicts:
            self._network.journal.warning(
                "link-conflict",
                f"the controller's probes go from {link.source} to {link.target}, but the configuration has "
                f"{claim}; the configuration stands, so check it against the cabling",
            )


def _ask(
    verifier: Verifier, due: Mapping[Link, tuple[bytes, ...]], missing: Mapping[Link, tuple[bytes, bool]]
) -> _Facts:
    """A job. `missing` has each link's last frame, and whether the link is displaced."""
    exists = partial(forwarding.exists, verifier)
    return _Facts(
        forwarding.relays_of(verifier, {start for starts in due.values() for start in starts}),
        {link for link in due if not (exists(link.source) and exists(link.target))},
        {
            link
            for link, (start, displaced) in missing.items()
            if forwarding.can_send(verifier, link.source)
            and (displaced or forwarding.reports(verifier, link.target, start))
        },
    )


def _reverse(link: Link) -> Link:
    return Link(link.target, link.source)
