"""One configured use of an invariant."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from enum import StrEnum


class Response(StrEnum):
    """What happens to a change that violates a policy: the configuration's `action`."""

    ALARM = "alarm"
    BLOCK = "block"
    HOLD = "hold"  # the Verifier refuses it as for BLOCK, and the proxy tries it again for a while


@dataclass(frozen=True, slots=True)
class Policy:
    """An entry under `invariants` in the configuration."""

    check: str | Callable[..., object]  # an invariant, or its name
    name: str = ""  # the check's, if empty
    action: Response = Response.ALARM
    options: Mapping[str, object] = field(default_factory=dict)  # the other keys, `match` and `except` too
    block_uncertain: bool = False  # unless ALARM, also stop a change that can't be shown to be safe
    # Where each key was written, for errors, as in "veriproxy.yaml:14: invariants[1].from". "" is the entry.
    places: Mapping[str, str] = field(default_factory=dict, compare=False)
    on_error: Response = Response.ALARM  # ALARM or BLOCK, for a change on which the invariant raises

    def __post_init__(self) -> None:
        object.__setattr__(self, "action", Response(self.action))
        object.__setattr__(self, "on_error", Response(self.on_error))

    @property
    def check_name(self) -> str:
        return self.check if isinstance(self.check, str) else self.check.__name__


DEFAULT_POLICIES = (Policy("loop"), Policy("blackhole"))
