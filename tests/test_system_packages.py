"""scripts/system-packages, on a make-believe machine: a PATH of stand-ins that record how they are called."""

import shutil
import subprocess

import pytest

from tests.support import ROOT


class Machine:
    """It has all that the tests need, but no test controller and no package manager."""

    def __init__(self, root):
        self.root = root
        (root / "etc/default").mkdir(parents=True)
        for program in ("env", "tee", "cp"):
            (root / program).symlink_to(shutil.which(program))
        for program in (
            "gcc",
            "python3",
            "ovs-vswitchd",
            "ip",
            "ping",
            "ethtool",
            "git",
            "dot",
            "bgpdump",
            "chromium",
            "prometheus",
        ):
            self.add(program, "true")
        self.add("id", "echo 0")

    def add(self, program, script):
        (self.root / program).write_text(f"#!/bin/sh\n{script}\n")
        (self.root / program).chmod(0o755)

    def add_apt(self):
        installs = f'[ "$1" = update ] || cp {self.root}/ip {self.root}/ovs-testcontroller'
        self.add("apt-get", f'echo "apt-get $*"; {installs}')

    def run(self, goal):
        command = ["/bin/sh", ROOT / "scripts/system-packages", goal]
        env = {"PATH": str(self.root), "DPKG_ROOT": str(self.root)}
        done = subprocess.run(command, env=env, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
        return done.returncode, done.stdout


@pytest.fixture
def machine(tmp_path):
    return Machine(tmp_path)


def test_nothing_is_said_or_installed_when_nothing_is_missing(machine):
    machine.add_apt()
    assert machine.run("demo") == (0, "")


def test_it_says_what_it_installs_first_and_keeps_the_controller_from_listening(machine):
    machine.add_apt()
    status, output = machine.run("test")
    assert status == 0
    assert output.index("Installing Debian packages: openvswitch-testcontroller") < output.index("apt-get")
    assert 'LISTEN=""' in (machine.root / "etc/default/openvswitch-testcontroller").read_text()


@pytest.mark.parametrize(("before", "after"), [(None, 'ARGS="--version"'), ("ARGS=mine", "ARGS=mine")])
def test_prometheus_comes_with_no_exporter_and_no_server_unless_it_has_settings(machine, before, after):
    program, settings = machine.root / "prometheus", machine.root / "etc/default/prometheus"
    if before:
        settings.write_text(before)
    program.unlink()
    machine.add("ovs-testcontroller", "true")
    installs = f"cp {settings} {machine.root}/seen; cp {machine.root}/ip {program}"
    machine.add("apt-get", f'echo "apt-get $*"; [ "$1" = update ] || {{ {installs}; }}')
    status, output = machine.run("test")
    assert status == 0
    assert "--no-install-recommends" in output
    assert (machine.root / "seen").read_text().splitlines()[-1] == after
    assert not (machine.root / "etc/default/openvswitch-testcontroller").exists()


def test_an_ordinary_user_installs_through_sudo(machine):
    machine.add_apt()
    machine.add("id", "echo 1000")
    machine.add("sudo", 'echo "sudo $1" >&2; exec "$@"')
    status, output = machine.run("test")
    assert status == 0
    assert "sudo apt-get\napt-get update" in output
    assert "sudo env\napt-get install" in output


def test_without_sudo_it_gives_the_command_for_root(machine):
    machine.add_apt()
    machine.add("id", "echo 1000")
    assert machine.run("test") == (
        2,
        "Missing: ovs-testcontroller.\nAs root, run: apt-get install openvswitch-testcontroller\n",
    )


def test_without_apt_it_names_what_is_missing(machine):
    machine.add("gcc", "false")
    status, output = machine.run("test")
    assert status == 2
    assert output.startswith("Missing: a C compiler, ovs-testcontroller.\n")


def test_an_old_python_is_named(machine):
    machine.add("python3", "false")
    status, output = machine.run("demo")
    assert status == 2
    assert output.startswith("Missing: Python 3.11 or later.\n")
