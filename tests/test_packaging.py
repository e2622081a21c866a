"""Installed in a new environment outside the checkout, as users install it, the demo runs."""

import os
import shutil
import subprocess
import sys
import zipfile

import pytest

from tests.support import ROOT, unavailable

pytestmark = [pytest.mark.usefixtures("ovs_installed"), pytest.mark.timeout(600)]


def run(*command, cwd):
    env = {name: value for name, value in os.environ.items() if not name.startswith(("PYTHON", "GIT_"))}
    env["CFLAGS"] = "-O0"  # what is packaged is under test here, and this compiles several times faster
    done = subprocess.run(
        command, cwd=cwd, env=env, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    )
    assert done.returncode == 0, done.stdout
    return done.stdout


@pytest.fixture
def source(tmp_path):
    """What a commit of the working tree would hold, so that nothing built or ignored can help."""
    if not (ROOT / ".git").exists():
        unavailable("this is not a git checkout")
    copy = tmp_path / "source"
    for name in run("git", "ls-files", "-z", "--cached", "--others", "--exclude-standard", cwd=ROOT).split(
        "\0"
    ):
        if (ROOT / name).is_file():
            (copy / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, copy / name)
    return copy


def demo_output(requirement, source):
    home = source.parent
    run(sys.executable, "-m", "venv", "--without-pip", "env", cwd=home)
    run(
        sys.executable,
        "-m",
        "pip",
        "--python",
        "env/bin/python",
        "install",
        "--no-compile",
        requirement,
        cwd=home,
    )
    shutil.rmtree(source)
    return run(home / "env/bin/veriproxy", "demo", cwd=home)


def test_from_a_wheel_built_from_the_sdist(source, tmp_path):
    run(sys.executable, "-m", "build", "--outdir", "dist", source, cwd=tmp_path)  # the sdist, then its wheel
    (wheel,) = tmp_path.glob("dist/*.whl")
    with zipfile.ZipFile(wheel) as archive:
        names = set(archive.namelist())
    assert {"veriproxy/py.typed", "veriproxy/_native.pyi", "veriproxy_invariants/loop.py"} <= names
    assert {
        f"veriproxy/web/static/{file.name}" for file in (ROOT / "veriproxy/web/static").iterdir()
    } <= names
    assert {name.split("/")[0] for name in names if ".dist-info/" not in name} == {
        "veriproxy",
        "veriproxy_invariants",
    }
    assert "BLOCKED  loop" in demo_output(wheel, source)


def test_from_a_git_url(source):
    run("git", "init", "--quiet", cwd=source)
    run("git", "add", "--all", cwd=source)
    settings = ["-c", "user.name=test", "-c", "user.email=test@example.invalid", "-c", "commit.gpgsign=false"]
    run("git", *settings, "commit", "--quiet", "--message", "Test", cwd=source)
    assert "BLOCKED  loop" in demo_output(f"git+{source.as_uri()}", source)
