"""Verifies an os-ken controller's changes in its own process, with no proxy."""

from veriproxy.osken.guard import Guard, install
from veriproxy.osken.station import Refused

__all__ = ["Guard", "Refused", "install"]
