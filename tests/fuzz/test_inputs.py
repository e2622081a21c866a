"""The fuzzers' saved inputs, under ASan, UBSan and the leak checker. The targets hold the assertions."""

import os
import re
import subprocess

import pytest

from fuzz import inputs
from tests.fuzz.starving import EVERY_ALLOCATION
from tests.support import ROOT


def replay(target, *arguments):
    """How many inputs were run, and how many runs had an allocation fail."""
    environment = os.environ | {"ASAN_OPTIONS": "detect_leaks=1:malloc_context_size=4:quarantine_size_mb=32"}
    command = [ROOT / "build/replay" / target, *arguments]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr[-4000:]
    return tuple(map(int, re.findall(r"\d+", done.stdout)))


@pytest.mark.parametrize("target", inputs.TARGETS)
def test_the_regressions_and_the_corpus_raise_no_finding(target, tmp_path):
    saved = inputs.read(inputs.REGRESSIONS, target) | inputs.read(inputs.CORPUS, target)
    assert saved
    assert replay(target, *inputs.as_files(saved, tmp_path)) == (len(saved), 0)


@pytest.mark.timeout(0 if EVERY_ALLOCATION else 300)
@pytest.mark.parametrize("target", inputs.TARGETS)
def test_each_allocation_in_turn_can_fail(target, tmp_path):
    saved = inputs.read(inputs.SWEEPS, target) | inputs.read(inputs.REGRESSIONS, target)
    if EVERY_ALLOCATION:
        corpus = inputs.read(inputs.CORPUS, target).items()  # a sweep's time is quadratic in the input's
        saved |= {name: one for name, one in corpus if target not in ("engine", "bare") or len(one) < 25}
    count, failures = replay(target, "--sweep", *inputs.as_files(saved, tmp_path))
    assert failures > count == len(saved) > 0
