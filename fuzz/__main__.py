"""Runs the fuzzers that `make fuzz` has built, and keeps what they find."""

import os
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import click

from fuzz import inputs, seeds
from veriproxy.model.records import unpack

BUILD = Path(__file__).resolve().parent.parent / "build" / "fuzz"
SHARES = {"wire": 6, "engine": 9, "bare": 4, "sets": 1}  # of the time
LONGEST = {"wire": 1024, "engine": 256, "bare": 256, "sets": 256}  # bytes
SEARCH = ("-len_control=0", "-entropic_scale_per_exec_time=1", "-print_funcs=0")
MANNERS = ("commit", "quietly", "judged", "standing")  # enum manner
TARGET = click.Choice(inputs.TARGETS)
FILE = click.Path(exists=True, dir_okay=False, path_type=Path)


def libfuzzer(target: str, *arguments: object) -> int:
    options = [f"-max_len={LONGEST[target]}", "-timeout=30", f"-artifact_prefix={BUILD}/{target}-"]
    return subprocess.run([BUILD / target, *options, *map(str, arguments)], check=False).returncode


@click.group(help=__doc__)
def main() -> None:
    # Short stacks for allocations make the engine's target several times faster.
    os.environ.setdefault("ASAN_OPTIONS", "malloc_context_size=4:quarantine_size_mb=32")
    os.environ.setdefault("UBSAN_OPTIONS", "print_stacktrace=1")


@main.command()
@click.option("--seconds", type=click.IntRange(1), default=900, show_default=True, help="For all together.")
@click.option("--save", is_flag=True, help="Rewrite fuzz/corpus afterwards. No public data is used.")
@click.argument("targets", nargs=-1, type=TARGET)
def run(seconds: int, save: bool, targets: tuple[str, ...]) -> None:
    """Fuzzes the targets one after another, up to the first finding."""
    targets = targets or inputs.TARGETS
    for target in targets:
        starts = inputs.read(inputs.CORPUS, target) | inputs.read(inputs.REGRESSIONS, target)
        folders = [BUILD / "corpus" / target]
        if target == "wire":
            starts |= inputs.named(seeds.own())
        inputs.as_files(starts, folders[0])
        if target == "wire" and not save:
            # New inputs go in the first folder, so nothing made from public data is ever saved.
            folders.insert(0, BUILD / "corpus" / "public")
            inputs.as_files(inputs.named(seeds.public()), folders[0])
        share = max(1, seconds * SHARES[target] // sum(SHARES[one] for one in targets))
        if libfuzzer(target, f"-max_total_time={share}", *SEARCH, *folders):
            sys.exit(f"A finding in {target}. Its input is in {BUILD}.")
        if save:
            save_corpus(target, folders[0])
    click.echo("No findings.")


def save_corpus(target: str, found: Path) -> None:
    """Keeps few inputs that between them take every branch that any has taken."""
    with TemporaryDirectory() as kept:
        if libfuzzer(target, "-set_cover_merge=1", "-use_counters=0", kept, found):
            sys.exit(f"Could not minimise {found}.")
        inputs.write(inputs.CORPUS, target, inputs.named(path.read_bytes() for path in Path(kept).iterdir()))


@main.command()
@click.argument("target", type=TARGET)
@click.argument("file", type=FILE)
@click.argument("name")
def keep(target: str, file: Path, name: str) -> None:
    """Adds an input to the regressions, under a name that says what went wrong."""
    kept = inputs.read(inputs.REGRESSIONS, target)
    inputs.write(inputs.REGRESSIONS, target, kept | {"-".join(name.split()): file.read_bytes()})


@main.command()
@click.argument("target", type=TARGET)
@click.argument("file", type=FILE)
def show(target: str, file: Path) -> None:
    """Prints the transactions that an input makes."""
    environment = os.environ | {"FUZZ_SHOW": "1"}
    command = [BUILD / target, "-detect_leaks=0", file]  # or libFuzzer runs it twice
    done = subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=False)
    for manner, records in map(str.split, done.stdout.decode().splitlines()):
        click.echo(", ".join(name for bit, name in enumerate(MANNERS) if int(manner) >> bit & 1) or "undo")
        try:
            for change in unpack(bytes.fromhex(records), "s{}".format):
                click.echo(f"  {change}")
        except (ValueError, LookupError):
            click.echo(f"  a damaged record: {records}")


main()
