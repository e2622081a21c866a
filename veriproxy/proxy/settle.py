"""Decides when the network has been quiet for long enough to judge what had to wait for that."""

import asyncio

from veriproxy.openflow.desk import Steps, job
from veriproxy.openflow.network import Network

LONGEST_WAIT = 5  # settle times: a network that never rests is judged this often
_REST, _LONGEST_REST = 4, 60.0  # times as long as judging took, and seconds: changes wait while it runs
_FEW_RULES = 10_000  # that are quick to judge even in uncertain switches


class Settler:
    """It keeps one timer, and moves it only when it runs out, so a change costs no call to the loop."""

    def __init__(self, network: Network, seconds: float) -> None:
        self._network = network
        self.seconds = seconds
        self._deadline = self._rested = 0.0
        self._timer: asyncio.TimerHandle | None = None
        self._judging = False

    def poke(self) -> None:
        """Call it whenever the model may have changed."""
        if self._timer is None and not self._judging and self._network.verifier.pending:
            self._deadline = self._network.clock() + LONGEST_WAIT * self.seconds
            self._timer = asyncio.get_running_loop().call_later(max(self.seconds, 0.001), self._check)

    def cancel(self) -> None:
        if self._timer:
            self._timer.cancel()

    def _check(self) -> None:
        self._timer = None
        due = min(self._network.last_change + self.seconds, self._deadline)
        left = max(due, self._rested) - self._network.clock()
        if left > 0:
            self._timer = asyncio.get_running_loop().call_later(max(left, 0.001), self._check)
            return
        if self._is_futile():
            self._timer = asyncio.get_running_loop().call_later(max(self.seconds, 1.0), self._check)
            return
        self._judging = True
        self._network.desk.perform(self._settle())

    def _is_futile(self) -> bool:
        """While no switch is known, nothing certain can be found. Looking would delay their return."""
        network = self._network
        return network.verifier.rule_count > _FEW_RULES and len(network.doubted) == len(network.switches)

    def _settle(self) -> Steps[None]:
        start = self._network.clock()
        try:
            yield from job(self._network.settle)
        except Exception as error:
            self._network.journal.failure("verifying the settled network", error)
        end = self._network.clock()
        self._judging, self._rested = False, end + min(_REST * (end - start), _LONGEST_REST)
