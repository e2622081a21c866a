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

# Pairs of a condition and what it implies, with the innermost tag first. An absent tag is zero, and so are
# the tags inside it; a later fragment is a fragment.
_IMPLICATIONS = (
    *(
        (
            headers_of(Match().with_field(_TAGS[depth], 0, VLAN_PRESENT)),
            reduce(lambda match, tag: match.with_field(tag, 0), _TAGS[depth:], Match()).cube,
        )
        for depth in reversed(range(len(_TAGS)))
    ),
    (headers_of(Match().with_field("nw_frag", 2, 2)), Match().with_field("nw_frag", 3).cube),
)

VALID = reduce(lambda valid, rule: valid - (rule[0] - _native.Set(rule[1])), _IMPLICATIONS, EVERYTHING)


def relaxed(headers: _native.Set) -> _native.Set:
    """A set that agrees with this one within VALID, and doesn't test the bits that VALID alone decides."""
    for condition, implied in _IMPLICATIONS:
        headers = (headers - condition) | (condition & headers.given(implied))
    return headers
