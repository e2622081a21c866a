"""Follows the role of one connection's controller."""

from veriproxy.openflow import frames
from veriproxy.openflow.attachment import ControllerRole
from veriproxy.openflow.frames import Type, number_at

_NXT_ROLE_REQUEST, _NXT_ROLE_REPLY, _ONF_ROLE_STATUS = (
    (frames.NICIRA, 10),
    (frames.NICIRA, 11),
    (frames.ONF, 1911),
)
_ROLES = dict(enumerate(ControllerRole, 1))  # Open vSwitch's extension counts from 0


class Roles:
    """`rejected` says that the switch will reject the controller's next change, which need not be judged.

    A wrong "rejected" would let a change pass unseen. So only the switch's word on this very connection
    counts, and only while no request for a role is under way.
    """

    def __init__(self) -> None:
        self.rejected = False
        self._role = ControllerRole.EQUAL
        self._requests = 0

    def sent(self, frame: bytes) -> None:
        """Takes a message from the controller."""
        if _is_request(frame):
            self._requests += 1
            self.rejected = False

    def failed(self, request: bytes) -> None:
        """Takes what an error quotes."""
        if _is_request(request):
            self._update(self._role, answered=True)

    def received(self, frame: bytes) -> ControllerRole | None:
        """Takes a message from the switch, and returns the role that it gives."""
        kind = frames.type_of(frame)
        extension = frames.extension_of(frame) if kind is Type.EXPERIMENTER else None
        if kind in (Type.ROLE_REPLY, Type.ROLE_STATUS):
            number = number_at(frame, 8, 4)
        elif extension in (_NXT_ROLE_REPLY, _ONF_ROLE_STATUS):
            number = number_at(frame, 16, 4) + (extension == _NXT_ROLE_REPLY)
        else:
            return None
        role = _ROLES.get(number, ControllerRole.EQUAL)
        self._update(role, answered=kind is Type.ROLE_REPLY or extension == _NXT_ROLE_REPLY)
        return role

    def _update(self, role: ControllerRole, *, answered: bool) -> None:
        self._role, self._requests = role, max(self._requests - answered, 0)
        self.rejected = role is ControllerRole.SLAVE and not self._requests


def _is_request(frame: bytes) -> bool:
    kind = frames.type_of(frame)
    return kind is Type.ROLE_REQUEST or (
        kind is Type.EXPERIMENTER and frames.extension_of(frame) == _NXT_ROLE_REQUEST
    )
