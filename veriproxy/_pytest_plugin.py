"""The pytest fixtures. pytest imports this in every run, so it imports nothing more."""

from collections.abc import Callable
from importlib.util import find_spec
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pytest

if TYPE_CHECKING:
    from veriproxy.explore import Result
    from veriproxy.testing import Network


@pytest.fixture
def veriproxy_network() -> "type[Network]":
    """Builds a network to test an invariant in: veriproxy_network(invariant, flows, links=, hosts=)."""
    from veriproxy.testing import Network

    return Network


@pytest.fixture
def veriproxy_explore(request: pytest.FixtureRequest, tmp_path: Path) -> "Callable[..., Result]":
    """Fails unless an app is shown to be safe: veriproxy_explore(app, config, pings=, properties=, ...).

    Relative paths start at the test's file, and findings are saved in tmp_path.
    """
    if not find_spec("greenlet"):
        pytest.fail("veriproxy_explore needs its extra: pip install 'veriproxy[explore]'", pytrace=False)
    from veriproxy.explore import assert_safe

    here = request.path.parent

    def explore(
        app: str | PathLike[str], config: str | PathLike[str] = "veriproxy.yaml", **options: Any
    ) -> "Result":
        __tracebackhide__ = True
        if isinstance(given := options.get("properties"), list | tuple):
            options["properties"] = [here / one if str(one).endswith(".py") else one for one in given]
        options.setdefault("save", tmp_path)
        return assert_safe(here / app, here / config, **options)

    return explore
