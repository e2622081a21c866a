"""What every policy keeps between changes, and how its examination of one is decided."""

from __future__ import annotations

import traceback
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

from veriproxy._native import Set
from veriproxy.model.change import Change
from veriproxy.model.match import Match
from veriproxy.model.packets import PacketSet
from veriproxy.model.valid import EVERYTHING, NOTHING
from veriproxy.verify.check import Check
from veriproxy.verify.culprit import Suspects
from veriproxy.verify.policy import Response
from veriproxy.verify.verdict import Finding

_OWN_CODE = str(Path(__file__).parent)


@dataclass(slots=True)
class Case:
    """What is being judged, in the model as it is now."""

    region: Set
    suspects: Suspects
    ids: Iterator[int]
    force: bool  # nothing can be blocked
    open: bool = False  # the changes are the engine's open transaction
    controller: str | None = None


@dataclass(slots=True)
class Result:
    """One policy's answer. Nothing is kept until `commit`, which returns the findings that are resolved.

    `commit` makes no set, so a lack of memory can't leave some ledgers ahead of the model.
    """

    commit: Callable[[], list[Finding]]
    findings: list[Finding] = field(default_factory=list)

    @property
    def reasons(self) -> list[Finding]:
        """Those that stop the change."""
        return [finding for finding in self.findings if finding.action != Response.ALARM]


class Ledger(ABC):
    """One policy's standing violations, against which each change is judged by what it adds."""

    def __init__(self, check: Check) -> None:
        self.check = check
        self._watch = -1  # none yet
        self.errors = 0
        self.stale = NOTHING  # where the check has failed, so that nothing is known
        self._failure: Finding | None = None

    def watch(self) -> None:
        """Tells the engine what wakes it."""
        self._watch = self.check.watch()
        self._publish(self._headers() | self.stale)

    def examine(self, case: Case) -> Result | None:
        """None if there is nothing to report or to keep. A check that fails leaves the change undecided."""
        try:
            result = self._examine(case)
            if result is None and self.stale:
                return Result(self._keeping(case, self._headers(), list))
            return result
        except (Exception, SystemExit) as error:
            return self._failed(case, error)

    def findings(self, baseline: Ledger | None = None) -> Iterator[Finding]:
        """What stands now. With a baseline, only what that lacks."""
        yield from self._findings(baseline)
        if self._failure:
            yield self._failure

    def reported(self) -> Iterator[Finding]:
        """What stands, as it was first reported. Unlike `findings`, this walks nothing."""
        yield from self._reported()
        if self._failure:
            yield self._failure

    def current(self, id_: int) -> Finding | None:
        """What `findings` has with this id. No other is walked."""
        return next((finding for finding in self.reported() if finding.id == id_), None)

    @abstractmethod
    def rename(self, new_name: Callable[[str], str]) -> None:
        """Switches have other names from now on."""

    @abstractmethod
    def _reported(self) -> Iterator[Finding]: ...

    @abstractmethod
    def _examine(self, case: Case) -> Result | None: ...

    @abstractmethod
    def _findings(self, baseline: Ledger | None) -> Iterator[Finding]: ...

    def _headers(self) -> Set:
        """The packets of the standing violations."""
        return NOTHING

    def _publish(self, watched: Set) -> None:
        self.check.network.engine.set_standing(self._watch, watched)

    def _keeping(
        self, case: Case, headers: Set, write: Callable[[], list[Finding]]
    ) -> Callable[[], list[Finding]]:
        """The commit for a region that has been decided. `headers` are what stands after `write`."""
        stale = self.stale - case.region if self.stale else NOTHING
        watched = headers | stale if stale else headers

        def commit() -> list[Finding]:
            self.stale = stale
            self._publish(watched)
            if stale or self._failure is None:
                return write()
            resolved, self._failure = self._failure, None
            return [resolved, *write()]

        return commit

    def _finding(
        self, case: Case, message: str, certain: bool, stops: bool, change: Change | None
    ) -> Finding:
        """One that has no packets yet."""
        action = self.check.policy.action if stops and not case.force else Response.ALARM
        return Finding(
            next(case.ids),
            self.check.name,
            action,
            message,
            certain,
            PacketSet.empty(),
            Match(),
            (),
            change=change,
        )

    def _failed(self, case: Case, error: BaseException) -> Result:
        self.errors += 1
        try:
            headers = case.region & self.check.scope
            example = self.check.example(headers) if headers else Match()
            stale = self.stale | headers
            watched = self._headers() | stale
        except MemoryError:  # these need no new set
            headers, example, stale, watched = self.check.scope, Match(), self.check.scope, EVERYTHING
        finding = Finding(
            next(case.ids),
            self.check.name,
            Response.ALARM if case.force else self.check.policy.on_error,
            f"undecided: {_describe(error)}",
            False,
            PacketSet._of_valid(headers),
            example,
            (),
            change=case.suspects.only,
        )
        passes = finding.action == Response.ALARM or self.check.network.observing
        repeats = passes and self._failure and self._failure.message == finding.message

        def commit() -> list[Finding]:
            self.stale = stale
            self._publish(watched)
            if repeats or not headers:
                return []
            replaced, self._failure = self._failure, finding
            return [replaced] if replaced else []

        return Result(commit, [] if repeats else [finding])


def renamed(finding: Finding, new_name: Callable[[str], str]) -> Finding:
    return replace(
        finding,
        path=tuple(replace(hop, switch=new_name(hop.switch)) for hop in finding.path),
        entries=tuple(replace(port, switch=new_name(port.switch)) for port in finding.entries),
    )


def _describe(error: BaseException) -> str:
    """An exception, with the traceback from the invariant down."""
    if isinstance(error, MemoryError):
        return str(error) or "out of memory"
    frames = error.__traceback__
    while frames and frames.tb_frame.f_code.co_filename.startswith(_OWN_CODE):
        frames = frames.tb_next
    text = "".join(traceback.format_exception(type(error), error, frames)).rstrip()
    return f"the invariant raised {type(error).__name__}\n{text}"
