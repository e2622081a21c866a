"""Finds a controller app's bugs before it is deployed, by exploring the runs of a model of its network.

The events, packets and scenarios are in `veriproxy.explore.world`.
"""

from veriproxy.explore.api import assert_safe, explore, replay
from veriproxy.explore.findings.counterexample import Counterexample, Step
from veriproxy.explore.findings.playback import Replay
from veriproxy.explore.properties.api import at_end, in_every_state, on_event, when_quiet
from veriproxy.explore.properties.run import Run
from veriproxy.explore.result import Result

__all__ = [
    "Counterexample",
    "Replay",
    "Result",
    "Run",
    "Step",
    "assert_safe",
    "at_end",
    "explore",
    "in_every_state",
    "on_event",
    "replay",
    "when_quiet",
]
