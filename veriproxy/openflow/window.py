"""Finds which changes to refuse, among several that are judged together."""

from collections.abc import Sequence
from dataclasses import replace

from veriproxy.openflow.queue import Message, records_of
from veriproxy.verify.verdict import Finding, Verdict
from veriproxy.verify.verifier import Verifier

_BUDGET = 100_000  # changes tried in one search


class SearchTooLong(Exception):
    """There are so many bad changes among so many that the search was given up."""


def find_refusals(
    verifier: Verifier,
    messages: Sequence[Message],
    controller: str | None,
    budget: int | None = None,
) -> dict[int, Verdict]:
    """The messages to refuse, by index, so that the rest pass together. The model is left as it was.

    So a delete that a later add repairs isn't refused for an unrelated bad add beside them, nor a good add
    for a delete that nothing repairs.
    """
    return _Search(verifier, messages, controller, budget or _BUDGET).refusals()


def blame(verifier: Verifier, verdict: Verdict, message: Message) -> Verdict:
    """The refusal of one message, for what was found of several. A bundle's findings keep their change."""
    if message.bundle:
        return Verdict(True, verdict.violations)
    change = next(verifier._network.unpack(message.records))
    return Verdict(True, tuple(replace(finding, change=change) for finding in verdict.violations))


class _Search:
    def __init__(
        self, verifier: Verifier, messages: Sequence[Message], controller: str | None, budget: int
    ) -> None:
        self._controller = controller
        self._verifier = verifier
        self._messages = messages
        self._budget = budget

    def refusals(self) -> dict[int, Verdict]:
        kept = [index for index, message in enumerate(self._messages) if message.records]
        suspects = []
        while (verdict := self._what_if(kept)).blocked:
            suspects.append(kept.pop(self._culprit(kept, verdict.violations[0])))
        # A suspect may be safe now that the others are gone.
        refusals = {}
        for index in sorted(suspects):
            with_it = sorted([*kept, index])
            if (verdict := self._what_if(with_it)).blocked:
                message = self._messages[index]
                message.tried_with = records_of(self._messages[each] for each in with_it)
                refusals[index] = blame(self._verifier, verdict, message)
            else:
                kept = with_it
        return refusals

    def _culprit(self, kept: list[int], finding: Finding) -> int:
        """The position of a message that brings `finding` about, searched for from the end."""

        def shows(count: int) -> bool:
            verdict = self._what_if(kept[:count])
            return verdict.blocked and any(
                each.invariant == finding.invariant and finding.example in each.packets
                for each in verdict.violations
            )

        bad, step = len(kept), 1
        while (good := max(bad - step, 0)) and shows(good):
            bad, step = good, 2 * step
        while bad - good > 1:
            middle = (good + bad) // 2
            good, bad = (good, middle) if shows(middle) else (middle, bad)
        return good

    def _what_if(self, indices: list[int]) -> Verdict:
        self._budget -= len(indices)
        if self._budget < 0:
            raise SearchTooLong
        records = records_of(self._messages[index] for index in indices)
        return self._verifier._transact(records, (), False, False, self._controller) if records else Verdict()
