"""Fixtures that tests share."""

import os
from collections.abc import Iterator
from pathlib import Path

import pytest

from tests.support import ROOT, unavailable
from veriproxy.lab.errors import LabError, MissingProgram
from veriproxy.lab.netns import Namespaces
from veriproxy.lab.ovs import OpenVSwitch
from veriproxy.lab.workspace import Workspace


@pytest.fixture(scope="session")
def data() -> Path:
    """The folder of public data: $VERIPROXY_DATA, else ../shared/data."""
    folder = Path(os.environ.get("VERIPROXY_DATA") or ROOT.parent / "shared" / "data")
    if not folder.is_dir():
        unavailable(f"no public data in {folder}; set VERIPROXY_DATA")
    return folder.resolve()


@pytest.fixture(scope="session")
def ovs_installed() -> None:
    """For tests that start Open vSwitch in their own way."""
    try:
        OpenVSwitch()
    except MissingProgram as error:
        unavailable(str(error))


@pytest.fixture
def ovs(ovs_installed: None) -> Iterator[OpenVSwitch]:
    """A new private Open vSwitch on the dummy datapath, with no bridges."""
    with OpenVSwitch() as switch:
        yield switch


@pytest.fixture
def netdev(ovs_installed: None) -> Iterator[OpenVSwitch]:
    """A new private Open vSwitch that carries real traffic, for `Namespaces`. Needs root."""
    try:
        Namespaces.check()
    except LabError as error:
        unavailable(str(error))
    with OpenVSwitch("netdev") as switch:
        yield switch


@pytest.fixture(scope="session")
def faucet() -> Path:
    """Faucet's program, from the environment of its own that `make test` creates."""
    program = ROOT / ".venv-faucet" / "bin" / "faucet"
    if not program.exists():
        unavailable("Faucet is not installed; run `make faucet`")
    return program


@pytest.fixture
def workspace() -> Iterator[Workspace]:
    """A folder and a place to start processes, which end with the test."""
    with Workspace() as place:
        yield place
