"""These tests need the programs and the extension that `make sanitize` builds, so only it runs them."""

import pytest


@pytest.fixture(autouse=True, scope="session")
def _sanitized(pytestconfig):
    if not pytestconfig.pluginmanager.has_plugin("tests.sanitized"):
        pytest.skip("make sanitize runs this")
