"""Whether a switch's cards reach the proxy, and up to what time they have all come."""

from collections.abc import Callable

from veriproxy.audit.marks import rules, wire
from veriproxy.audit.marks.tap import Tap
from veriproxy.model.topology import ReservedPort

# In seconds:
_RETRY = 1.0  # of the trial, at first
_PATIENCE = 10.0  # between later trials, and for a barrier
_BEAT = 0.2
_QUICK_TRIALS = 10


class Hearing:
    """`on_deaf` is called when the first trials have all gone unanswered."""

    def __init__(self, trial_frame: bytes, on_deaf: Callable[[], None]) -> None:
        self._frame = trial_frame
        self._on_deaf = on_deaf
        self.heard = False  # the trial has come back
        self.until = 0.0
        self._trials = 0
        self._trial_due = self._beat_due = 0.0

    def doubt(self) -> None:
        self.heard, self._trial_due, self._trials = False, 0.0, 0

    def hurry(self) -> None:
        self._trial_due = 0.0

    def try_if_due(self, writer: Tap, now: float) -> None:
        """A packet that only goes to the proxy shows that the switch has the actions, and that cards come."""
        if self.heard or now < self._trial_due:
            return
        self._trials += 1
        self._trial_due = now + (_RETRY if self._trials <= _QUICK_TRIALS else _PATIENCE)
        if self._trials == _QUICK_TRIALS:
            self._on_deaf()
        actions = rules.trial_actions(writer.version)
        writer.send(
            wire.packet_out(writer.version, writer.xid, ReservedPort.CONTROLLER, actions, self._frame)
        )

    def beat_if_due(self, writer: Tap, now: float) -> None:
        """Silence is evidence only from a switch that has answered since."""

        def answered() -> None:
            self.until, self._beat_due = now - _BEAT / 4, now + _BEAT

        if now >= self._beat_due:
            self._beat_due = now + _PATIENCE
            writer.barrier(answered)
