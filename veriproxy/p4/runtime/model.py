"""The one model that all devices share: its thread, its lock, and the alarms that wait for a pause."""

import asyncio
import time
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress

from veriproxy.p4.entries import Update
from veriproxy.p4.network import Network
from veriproxy.p4.runtime.store import Store
from veriproxy.p4.runtime.waves import steady_fields
from veriproxy.proxy.journal import TICK, Journal
from veriproxy.proxy.settle import LONGEST_WAIT
from veriproxy.proxy.worker import Worker
from veriproxy.verify.policy import Response
from veriproxy.verify.verdict import Verdict


class Model:
    """It holds only what devices have confirmed.

    Whoever holds `lock` is alone in changing it. A write holds it from its check until the device's answer is
    in the model, so each is judged with all the others either done or not begun.
    """

    def __init__(self, network: Network, journal: Journal) -> None:
        config = network.config
        self.config, self.journal = config, journal
        self.lock = asyncio.Lock()
        stopping = [] if config.observe else [one for one in config.policies if one.action != Response.ALARM]
        strict = not config.observe and any(one.on_error == Response.BLOCK for one in config.policies)
        self.guards = bool(stopping) or strict  # whether any update can be refused
        self.refuses_unverified = any(policy.block_uncertain for policy in stopping)
        self.steady: frozenset[str] = frozenset()
        self.changes = Counter[tuple[str, str]]()  # by switch and verdict
        self.alarms, self.refusals = Counter[str](), Counter[str]()  # by invariant
        self.revision = 0
        self._network = network
        self._stores: dict[str, Store | None] = {}
        self.worker = Worker(journal.failure)
        self._changed = asyncio.Event()  # each is set once
        self._last_change = 0.0
        self._starting = True  # what comes and goes while the devices are first read is no news

    async def begin(self, doubts: Mapping[str, str]) -> None:
        """Makes each switch uncertain, for its cause. Raises InputError for a mistake in a policy."""
        await self.standing_violations()
        for switch, cause in doubts.items():
            await self.replace(switch, None, cause)

    async def report_standing(self) -> None:
        """Ends the start."""

        def work() -> Verdict:
            self._network.settle()
            self._starting = False
            return Verdict(violations=self._network.violations)

        await self._report(work)

    async def what_if(self, switch: str, updates: Sequence[Update]) -> Verdict:
        """Reports nothing. Raises EntryError."""
        return await self.worker.ask(lambda: self._network.what_if(switch, updates)) if updates else Verdict()

    async def apply(self, switch: str, updates: Sequence[Update]) -> Verdict:
        """For what the device has done, which can only alarm."""

        def work() -> Verdict:
            return self._network.apply(switch, updates, force=not self.config.observe)

        return await self._change(work) if updates else Verdict()

    async def replace(self, switch: str, store: Store | None, cause: str = "") -> None:
        """None makes the switch uncertain."""

        def work() -> Verdict:
            if store is None:
                return self._network.replace(switch, None, cause=cause)
            return self._network.replace(switch, store.program, store.items())

        await self._change(work)
        self._stores[switch] = store
        programs = {id(each.program): each.program for each in self._stores.values() if each}
        self.steady = steady_fields(programs.values()) if programs else frozenset()

    async def refuse(self, verdict: Verdict) -> None:
        self.refusals.update({finding.invariant for finding in verdict.violations})
        await self.worker.ask(lambda: self.journal.verdict(verdict))

    async def wait_for_change(self, revision: int, seconds: float) -> None:
        """Until the model is past that revision, or the time is up."""
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                while self.revision == revision:
                    await self._changed.wait()

    async def keep_settling(self) -> None:
        """Judges black holes and the like once changes have paused, or have gone on for too long."""
        settled, seconds = -1, self.config.settle
        while True:
            await self.wait_for_change(settled, TICK)
            self.journal.tick()
            if self.revision == settled:
                continue
            latest = time.monotonic() + LONGEST_WAIT * seconds
            while (left := min(self._last_change + seconds, latest) - time.monotonic()) > 0:
                await asyncio.sleep(min(left, TICK))
                self.journal.tick()
            settled = self.revision
            try:
                await self._report(self._network.settle)
            except Exception as error:
                self.journal.failure("verifying the settled network", error)

    async def _change(self, work: Callable[[], Verdict]) -> Verdict:
        verdict = await self._report(work)
        self.revision += 1
        self._last_change = time.monotonic()
        self._changed.set()
        self._changed = asyncio.Event()
        return verdict

    async def _report(self, work: Callable[[], Verdict]) -> Verdict:
        def job() -> Verdict:
            verdict = work()
            if self._starting:
                return Verdict()
            if verdict.violations or verdict.resolved:
                self.journal.verdict(verdict)
            return verdict

        verdict = await self.worker.ask(job)
        self.alarms.update(finding.invariant for finding in verdict.violations)
        return verdict

    async def standing_violations(self) -> list[tuple[str, bool]]:
        """The invariant of each, and whether it is certain."""
        return await self.worker.ask(lambda: [(f.invariant, f.certain) for f in self._network.violations])
