"""The pytest fixture of the test kit. pytest imports this in every run, so it imports nothing more."""

from typing import TYPE_CHECKING

import pytest

if TYPE_CHECKING:
    from veriproxy.testing import Network


@pytest.fixture
def veriproxy_network() -> "type[Network]":
    """Builds a network to test an invariant in: veriproxy_network(invariant, flows, links=, hosts=)."""
    from veriproxy.testing import Network

    return Network
