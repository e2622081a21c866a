"""Every transcript is played twice: a byte at a time, and all at once."""

import pytest

from tests.openflow.transcript import Transcript, World


@pytest.fixture
def world():
    return World()


@pytest.fixture(params=[1, 1 << 30], ids=["bytewise", "at once"])
def step(request):
    return request.param


@pytest.fixture
def s1(world, step):
    """A channel on which nothing has been said."""
    return Transcript(world, step)
