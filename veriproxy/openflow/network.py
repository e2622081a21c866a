"""What all channels share: the model and the turns at it, the switches, and who is told what happens."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Protocol

from veriproxy._native import count_records, skip_frames
from veriproxy.model.change import Change, Knowledge, KnowledgeChange
from veriproxy.model.topology import Topology
from veriproxy.openflow import frames
from veriproxy.openflow.attachment import Attachment
from veriproxy.openflow.desk import Desk, Steps, job
from veriproxy.openflow.doubts import Doubts
from veriproxy.openflow.observer import Judgement, Observer, Origin
from veriproxy.openflow.requests import Replies
from veriproxy.openflow.settings import Settings
from veriproxy.openflow.switch import Switch
from veriproxy.verify.verdict import Finding, Verdict
from veriproxy.verify.verifier import Verifier

if TYPE_CHECKING:
    from veriproxy.openflow.mirror import Mirror

MOST_SWITCHES = 65_536  # that have ever connected
_SMALL = 1 << 16  # bytes of records that are worth trying on the event loop
_QUIET = Verdict()


class Journal(Protocol):
    """Where the operator is told. `verdict` is called in a turn; the others on either thread."""

    def verdict(self, verdict: Verdict) -> None: ...
    def note(self, text: str) -> None: ...
    def warning(self, kind: str, text: str) -> None: ...
    def failure(self, doing: str, error: BaseException) -> None: ...


class Network:
    """`clock` gives seconds. Nothing here waits for it: it only tells how long ago something was.

    The verifier may be used only in a turn at the `desk`, or while that is idle.
    """

    def __init__(
        self,
        verifier: Verifier,
        topology: Topology,
        journal: Journal,
        settings: Settings | None = None,
        desk: Desk | None = None,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self.verifier = verifier
        self.topology = topology
        self.journal = journal
        self.settings = settings or Settings()
        self.desk = desk or Desk()
        self.clock = clock
        self.observers: list[Observer] = []
        # What the model is to see of a reading. The audit takes out what an earlier run has left there.
        self.sift: Callable[[Switch, Replies], Replies] = lambda switch, replies: replies
        self.switches: dict[str, Switch] = {}  # those that have connected
        self.other_violations: dict[int, Finding] = {}  # standing ones that aren't the verifier's, by id
        self.last_change = float("-inf")  # when the model last changed
        self.revision = 0  # rises whenever the model changes
        self.readings = 0  # how many have begun
        self.next_reading = float("-inf")  # the earliest start of another that nothing has called for
        self.held = 0  # connections with a held change
        self.overruns = 0  # changes that have waited for longer than the budget
        self.doubted: set[str] = set()  # the switches that are uncertain
        self.doubts = Doubts(self)
        self._watchers: dict[Callable[[], None], None] = {}  # channels that await news, oldest first
        self._names = _names(topology)
        # Records that have been committed and sent, and that nothing else has heard of. `remind` has
        # `catch_up` called soon, and every turn and every event of a channel begins with it.
        self.unaccounted: list[tuple[Mirror, bytes]] = []
        self.remind: Callable[[], object] = self.catch_up
        self.desk.before_turn = self._account

    def start(self) -> None:
        """Marks the configured switches as not yet seen."""
        cause = "it hasn't connected yet"
        self.force(*(KnowledgeChange(name, Knowledge.UNSEEN, cause) for name in self.topology.switches))

    def configure(self, settings: Settings, topology: Topology | None = None) -> None:
        """Connections that the new settings don't admit are ended."""
        self.settings, self.topology = settings, topology or self.topology
        self._names = _names(self.topology)
        for switch in self.switches.values():
            switch.reconfigure()

    def rename(self, names: dict[str, str]) -> None:
        """Follows the verifier, in the same turn. `names` has the new name for each old one."""
        renamed = {names.get(name, name): switch for name, switch in self.switches.items()}
        self.switches = renamed
        self.doubted = {names.get(name, name) for name in self.doubted}
        for name, switch in renamed.items():
            switch.name = name
            for attachment in switch.attachments:
                attachment.switch = name

    def name_of(self, datapath_id: int) -> str:
        """A switch that the configuration lacks is named by its datapath id, as Open vSwitch prints it."""
        return self._names.get(datapath_id, f"{datapath_id:016x}")

    def switch(self, datapath_id: int) -> Switch | None:
        """None if there is no room for another."""
        name = self.name_of(datapath_id)
        if name not in self.switches and len(self.switches) < MOST_SWITCHES:
            # Replaced, not changed, so that a job can go through it.
            self.switches = {**self.switches, name: Switch(self, name, datapath_id)}
        return self.switches.get(name)

    @property
    def latencies(self) -> list[tuple[int, int]]:
        """The times that controllers' changes took to verify: upper bounds in nanoseconds, with counts."""
        return self.verifier._latencies()

    # Changing the model

    def force(self, *changes: Change) -> None:
        """Applies what has happened already, in a turn of its own."""
        if changes:
            self.desk.perform(self.forcing(changes))

    def forcing(self, changes: Sequence[Change]) -> Steps[None]:
        """The same, within a turn."""
        self.verifier._note_doubts(changes)
        cause = next((one.cause for one in changes if isinstance(one, KnowledgeChange)), "")
        switches = {change.switch for change in changes}
        only = switches.pop() if len(switches) == 1 else None
        yield from self.take_in(Origin.PROXY, only, self.verifier._network.pack(changes), cause)

    def take_in(self, origin: Origin, switch: str | None, records: bytes, cause: str = "") -> Steps[None]:
        """Applies records that can't be blocked, and reports."""
        verdict = yield from self.apply(records, force=True)
        self.changed()
        yield from self.publish(Judgement(origin, switch, records, verdict, cause=cause))

    def apply(
        self, records: bytes, *, force: bool, controller: str | None = None, loud: bool = False
    ) -> Steps[Verdict]:
        """One transaction. Records that are `loud` are known to wake an invariant."""
        if not loud and len(records) <= _SMALL and self.verifier._engine.attempt(records):
            return _QUIET
        return (yield from job(lambda: self.verifier._transact(records, (), force, True, controller)))

    def publish(self, judgement: Judgement) -> Steps[None]:
        def report() -> None:
            self.journal.verdict(judgement.verdict)
            self.tell("judged", judgement)

        if judgement.verdict.violations or judgement.verdict.resolved:
            yield from job(report)
        else:
            self.tell("judged", judgement)

    def settle(self) -> None:
        """Judges what waits for a pause. It is a job."""
        verdict = self.verifier.settle()
        if verdict.violations or verdict.resolved:
            self.journal.verdict(verdict)
        self.tell("settled", verdict)

    def catch_up(self) -> None:
        if self.unaccounted:
            self.desk.use(self._account)

    def _account(self) -> None:
        runs, self.unaccounted = self.unaccounted, []
        for mirror, records in runs:
            self.passed(mirror, records)
        if runs:
            self.desk.after_turn()

    def passed(self, mirror: Mirror, records: bytes) -> None:
        """The loop in C has committed these, and they are on their way."""
        assert mirror.attachment
        mirror.changed(records)
        self.tell(
            "passed", mirror.attachment.switch, records, count_records(records), mirror.attachment.controller
        )

    def show_packets(self, event: str, attachment: Attachment | None, data: bytes, types: int) -> None:
        """Tells the observers of each frame of these types."""
        offset = skip_frames(data, 0, types)
        while offset < len(data) and attachment and (frame := frames.frame_at(data, offset)):
            self.tell(event, attachment, frame)
            offset = skip_frames(data, offset + len(frame), types)

    def tell(self, event: str, *arguments: object) -> None:
        """Calls a method of each observer."""
        for observer in self.observers:
            try:
                getattr(observer, event)(*arguments)
            except Exception as error:
                self.journal.failure(f"telling {type(observer).__name__} of an event", error)

    # News, for changes that wait on other connections

    def changed(self, through: Attachment | None = None) -> None:
        """The model has changed: by what was sent `through` a connection, or else by what a switch said."""
        self.revision += 1
        self.last_change = self.clock()
        if through:
            through.last_change, through.sent = self.last_change, self.revision
        for wake in self._watchers:
            wake()

    def watch(self, wake: Callable[[], None], watching: bool) -> None:
        """Says whether a channel is to be woken by each change and each confirmation."""
        if watching:
            self._watchers[wake] = None
        else:
            self._watchers.pop(wake, None)

    def wake_watchers(self) -> None:
        for wake in self._watchers:
            wake()

    def request_confirmation(self, since: int) -> dict[Attachment, int]:
        """Has a barrier sent wherever changes may be in flight, and returns the revision that each awaits.

        A closed connection counts if it had a change after `since`. Only a new reading can confirm that.
        """
        switches = self.switches.values()
        awaited = [each for switch in switches for each in switch.attachments if each.sent > each.confirmed]
        for each in awaited:
            each.wanted = each.sent
            each.wake()
        awaited += (each for switch in switches for each in switch.orphans if each.sent > since)
        return {each: each.sent for each in awaited}


def _names(topology: Topology) -> dict[int, str]:
    return {dpid: name for name, dpid in topology.switches.items() if dpid is not None}
