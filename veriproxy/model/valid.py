"""Which strings of bits are headers that a packet can have."""

from functools import reduce

from veriproxy import _native
from veriproxy.model.fields import VLAN_PRESENT
from veriproxy.model.match import Match


def headers_of(match: Match) -> _native.Set:
    """Every header in a match, whether or not it can exist."""
    return _native.Set(match.cube)


EVERYTHING = headers_of(Match())
NOTHING = EVERYTHING - EVERYTHING

_TAGS = ("vlan_tci", "vlan_tci1", "vlan_tci2", "vlan_tci3")
# For each tag, innermost first: the headers that lack it, and the zeros that this implies there and inside.
_UNTAGGED = tuple(
    (
        headers_of(Match().with_field(_TAGS[depth], 0, VLAN_PRESENT)),
        reduce(lambda match, tag: match.with_field(tag, 0), _TAGS[depth:], Match()),
    )
    for depth in reversed(range(len(_TAGS)))
)

# The values of nw_frag. A later fragment that is no fragment can't exist.
_WHOLE, _FIRST, _NO_SUCH_FRAGMENT, _LATER = (Match().with_field("nw_frag", value) for value in range(4))


def _valid_headers() -> _native.Set:
    valid = EVERYTHING - headers_of(_NO_SUCH_FRAGMENT)
    for absent, zeros in _UNTAGGED:
        valid -= absent - headers_of(zeros)
    return valid


VALID = _valid_headers()
_BOUND_BITS = VALID.support()
# A switch matches a fragment's ports as zero, so no rule ever sees these. In VALID they keep sets short.
_FRAGMENTS_WITH_PORTS = headers_of(Match().with_field("nw_frag", 1, 1)) - headers_of(
    Match().with_field("tp_src", 0).with_field("tp_dst", 0)
)


def can_be_seen(headers: _native.Set) -> bool:
    """Whether a switch can see any of these headers. The first of them nearly always settles it."""
    if not headers:
        return False
    return _FRAGMENTS_WITH_PORTS.given(headers.pick()) != EVERYTHING or bool(headers - _FRAGMENTS_WITH_PORTS)


def relaxed(headers: _native.Set) -> _native.Set:
    """A set that agrees with this one within VALID, and outside it is whatever tests fewest bits."""
    if (free := headers.forget(_BOUND_BITS)) & VALID == headers:
        return free
    for absent, zeros in _UNTAGGED:
        headers = (headers - absent) | (absent & headers.given(zeros.cube))
    whole, first, later = (headers.given(kind.cube) for kind in (_WHOLE, _FIRST, _LATER))
    # Where fragments are all alike, one bit tells them from whole packets; elsewhere the other bit matters.
    alike = EVERYTHING - (first - later) - (later - first)
    impossible = headers_of(_NO_SUCH_FRAGMENT)
    return (headers - impossible) | (impossible & ((whole & alike) | (later - alike)))


def tightened(match: Match) -> Match | None:
    """The match with nw_frag as ovs-ofctl would read it back, or None if no packet has that nw_frag."""
    match match.get("nw_frag"):
        case (0, 1):
            return match.with_field("nw_frag", 0)
        case (2, 2):
            return match.with_field("nw_frag", 3)
        case (2, 3):
            return None
    return match
