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
from veriproxy.model.valid import NOTHING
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
    """One policy's answer. Nothing is kept until `commit`, which returns the findings that are resolved."""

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
        self._publish()

    def examine(self, case: Case) -> Result | None:
        """None if there is nothing to report or to keep. A check that fails leaves the change undecided."""
        try:
            result = self._examine(case)
        except (Exception, SystemExit) as error:
            return self._failed(case, error)
        if not self.stale:
            return result
        commit = result.commit if result else list
        return Result(
            lambda: self._recover(case) + commit() + self._publish(), result.findings if result else []
        )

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

    def _publish(self) -> list[Finding]:
        self.check.network.engine.set_standing(self._watch, self._headers() | self.stale)
        return []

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

    def _recover(self, case: Case) -> list[Finding]:
        self.stale -= case.region
        if self.stale or self._failure is None:
            return []
        resolved, self._failure = self._failure, None
        return [resolved]

    def _failed(self, case: Case, error: BaseException) -> Result:
        self.errors += 1
        headers = case.region & self.check.scope
        finding = Finding(
            next(case.ids),
            self.check.name,
            Response.ALARM if case.force else self.check.policy.on_error,
            f"undecided: {_describe(error)}",
            False,
            PacketSet._of_valid(headers),
            self.check.example(headers) if headers else Match(),
            (),
            change=case.suspects.only,
        )
        passes = finding.action == Response.ALARM or self.check.network.observing
        repeats = passes and self._failure and self._failure.message == finding.message

        def commit() -> list[Finding]:
            self.stale |= headers
            self._publish()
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
