"""Prometheus's programs, and its text format as a dictionary."""

import shutil
import subprocess

from prometheus_client.parser import text_string_to_metric_families

from tests.support import unavailable


def program(name):
    return shutil.which(name) or unavailable(f"{name} is not installed; Debian's package is prometheus")


def promtool(*arguments, stdin=b""):
    """What it says, if it succeeds."""
    command = [program("promtool"), *arguments]
    done = subprocess.run(command, input=stdin, stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
    assert done.returncode == 0, done.stdout.decode()
    return done.stdout.decode()


def parse(body):
    """Each value by its name, less the prefix, and its labels' values: "changes_total s1 pass"."""
    return {
        " ".join([sample.name.removeprefix("veriproxy_"), *sample.labels.values()]): sample.value
        for family in text_string_to_metric_families(body.decode())
        for sample in family.samples
    }
