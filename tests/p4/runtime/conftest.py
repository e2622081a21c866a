import sys

import pytest

from tests.p4.runtime.rig import Rig


@pytest.fixture
def rig(data, tmp_path):
    """The tutorials' `basic`, whose links are s1:3-s3:1, s3:2-s2:4, s2:3-s4:1 and s4:2-s1:4."""
    interval = sys.getswitchinterval()
    with Rig(data / "p4" / "basic", tmp_path) as made:
        yield made
    sys.setswitchinterval(interval)  # the proxy's worker shortens it
