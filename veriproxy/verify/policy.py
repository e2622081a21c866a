"""One configured use of an invariant."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum


class Response(StrEnum):
    """What happens to a change that violates a policy: the configuration's `action`."""

    ALARM = "alarm"
    BLOCK = "block"


@dataclass(frozen=True, slots=True)
class Policy:
    """An entry under `invariants` in the configuration."""

    check: str
    name: str = ""  # the check's, if empty
    action: Response = Response.ALARM
    options: Mapping[str, object] = field(default_factory=dict)  # the other keys, `match` and `except` too
    block_uncertain: bool = False  # with BLOCK, also refuse a change that can't be shown to be safe
    # Where each key was written, for errors, as in "veriproxy.yaml:14: invariants[1].from". "" is the entry.
    places: Mapping[str, str] = field(default_factory=dict, compare=False)


DEFAULT_POLICIES = (Policy("loop"), Policy("blackhole"))
