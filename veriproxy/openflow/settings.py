"""What an operator can choose about the channels."""

from collections.abc import Callable
from dataclasses import dataclass

from veriproxy.openflow.attachment import Peer


@dataclass(frozen=True, slots=True)
class Limits:
    """Past one of these a change is refused, as a switch with no room would refuse it."""

    rules: int = 10_000_000  # in the whole model
    bundle_bytes: int = 256 << 20  # in the open bundles of one connection
    held: int = 10_000  # messages that are judged with a delete or a held change; the rest wait unread


@dataclass(frozen=True, slots=True)
class Settings:
    """Times are in seconds."""

    hold_timeout: float = 1.0
    budget: float = 1.0  # for which a change waits while checks run
    forward_late: bool = True  # it then goes out, and is verified afterwards
    tables: float | None = 60.0  # between readings of a switch
    observe: bool = False  # no limit refuses a change either
    limits: Limits = Limits()
    # Given a datapath id and who claims it, says why that is not allowed, or None. Without it, all are.
    admit: Callable[[int, Peer], str | None] | None = None
