"""`veriproxy explore`: searches a controller app's runs for violations, or replays one."""

import json
import shlex
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from importlib.util import find_spec
from pathlib import Path
from time import monotonic
from typing import Any

import click
from click.core import ParameterSource

from veriproxy.cli import ExitStatus
from veriproxy.errors import InputError
from veriproxy.report.escape import printable

_FILE = click.Path(path_type=Path)
_COUNT = click.IntRange(1, 1_000_000)
_POSITIVE = click.FloatRange(0, min_open=True)
_STRATEGIES = click.Choice(["pkt-seq", "no-delay", "unusual", "flow-ir", "random"], case_sensitive=False)
_FOR_REPLAY = {"app", "config", "properties", "finding", "step", "mermaid", "as_json"}


@click.command()
@click.argument("app", metavar="APP.py", type=_FILE)
@click.option("-c", "--config", metavar="FILE", type=_FILE, help="The topology.  [default: veriproxy.yaml]")
@click.option(
    "--property",
    "properties",
    metavar="NAME",
    multiple=True,
    help="Check only this: loop, blackhole, direct_paths, strict_direct_paths, forgotten_packets, an "
    "invariant, or those in a FILE.py. Repeatable.",
)
@click.option("--pings", metavar="N", type=_COUNT, help="The first host pings the second N times at once.")
@click.option("--packets", metavar="N", type=_COUNT, help="Each host sends up to N discovered packets.")
@click.option("--concolic/--no-concolic", default=True, help="Discover packets and statistics with z3.")
@click.option("--reduce/--no-reduce", default=True, help="Use partial-order reduction.")
@click.option("--strategy", "strategies", type=_STRATEGIES, multiple=True, help="A heuristic. Repeatable.")
@click.option(
    "--burst", metavar="N", type=_COUNT, help="pkt-seq: a host's outstanding packets.  [default: 1]"
)
@click.option(
    "--same-flow", metavar="FILE.py", type=_FILE, help="flow-ir: a file that defines same_flow(a, b)."
)
@click.option("--walks", metavar="N", type=_COUNT, help="random: how many walks.  [default: 1000]")
@click.option("--seed", metavar="N", type=int, default=0, help="random: the seed.  [default: 0]")
@click.option("--first", is_flag=True, help="Stop at the first violation.")
@click.option("--all", "to_end", is_flag=True, help="Search to the end, whatever is found.")
@click.option("--max-seconds", "--time-limit", metavar="S", type=_POSITIVE, help="Stop after this long.")
@click.option(
    "--max-megabytes",
    "--memory-limit",
    metavar="MB",
    type=_POSITIVE,
    help="Stop when a process takes this much.  [default: 3/4 of the machine's]",
)
@click.option("--max-states", metavar="N", type=click.IntRange(1), help="Stop after this many states.")
@click.option(
    "--max-depth", metavar="N", type=click.IntRange(1), help="Cut runs off after N steps.  [default: 10000]"
)
@click.option("--workers", metavar="N", type=click.IntRange(1), default=1, help="Use N local processes.")
@click.option("--scheduler", metavar="ADDRESS", help="Use the workers of this Dask cluster.")
@click.option(
    "--save",
    metavar="DIR",
    default="veriproxy-findings",
    help="Where findings go, or off.  [default: veriproxy-findings]",
)
@click.option(
    "--replay", "finding", metavar="FINDING", type=_FILE, help="Take a saved finding's steps again."
)
@click.option("--step", is_flag=True, help="With --replay: stop after each step.")
@click.option("--mermaid", is_flag=True, help="Print each finding's diagram in Mermaid too.")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
def command(
    app: Path,
    config: Path | None,
    properties: tuple[str, ...],
    finding: Path | None,
    step: bool,
    mermaid: bool,
    as_json: bool,
    **options: Any,
) -> None:
    """Find a controller app's bugs before it is deployed.

    Runs an os-ken or Ryu app on a model of the configuration's network, in every order of events. The
    exit status is 0 if a complete search finds nothing, 1 for a violation, 2 for bad input, and 3 if the
    search hit a limit, used a heuristic or left something undecided.
    """
    _check_usage(finding, step, as_json)
    if not (find_spec("z3") and find_spec("greenlet")):
        raise InputError("`veriproxy explore` needs its extra: pip install 'veriproxy[explore]'")
    if finding:
        raise SystemExit(_replay(finding, app, config, properties, step, mermaid, as_json))

    from veriproxy.explore import explore

    first, to_end = options.pop("first"), options.pop("to_end")
    if first and to_end:
        raise click.UsageError("Give --first or --all, not both.")
    options["until"] = "first" if first else "end" if to_end else "soon"
    options["save"] = None if options["save"] == "off" else options["save"]
    with _progress() as progress, redirect_stdout(sys.stderr):  # a property or a plugin may print
        options["same_flow"] = options["same_flow"] and _same_flow(options["same_flow"])
        result = explore(app, config, properties=properties or None, progress=progress, **options)
    if as_json:
        click.echo(json.dumps(result.to_json()))
        raise SystemExit(result.exit_status)
    for violation in result.violations:
        click.echo(str(violation))
        if violation.file:
            words = [
                app,
                *(["-c", config] if config else []),
                *(w for p in properties for w in ("--property", p)),
            ]
            line = shlex.join(map(str, ["veriproxy", "explore", *words, "--replay", violation.file]))
            click.echo(f"  to see it again: {printable(line)} [--step]")
        click.echo(f"\n{violation.mermaid()}\n" if mermaid else "")
    click.echo(result.summary())
    raise SystemExit(result.exit_status)


def _check_usage(finding: Path | None, step: bool, as_json: bool) -> None:
    context = click.get_current_context()
    if step and (as_json or not finding):
        raise click.UsageError("--step needs --replay FINDING, and can't go with --json.")
    for option in context.command.params if finding else ():
        given = context.get_parameter_source(option.name or "") is ParameterSource.COMMANDLINE
        if given and option.name not in _FOR_REPLAY:
            raise click.UsageError(
                f"{option.opts[0]} is for a search; a replay takes its options from the finding."
            )


def _replay(
    finding: Path,
    app: Path,
    config: Path | None,
    properties: tuple[str, ...],
    step: bool,
    mermaid: bool,
    as_json: bool,
) -> int:
    from veriproxy.explore.api import plan_replay
    from veriproxy.explore.findings.playback import play_back
    from veriproxy.explore.findings.stepping import Quit, Stepper
    from veriproxy.explore.product import Product

    output = sys.stdout

    def ask(prompt: str) -> str | None:
        click.echo(prompt, output, nl=False)
        answer = sys.stdin.readline()
        if not (answer and sys.stdin.isatty()):
            click.echo(printable(answer.strip()), output)
        return answer or None

    with redirect_stdout(sys.stderr):
        plan, saved = plan_replay(finding, app, config, properties or None)
        product = Product(plan)
        stepper = (
            Stepper(product, len(saved.steps), ask, lambda text: click.echo(text, output)) if step else None
        )
        try:
            replay = play_back(product, plan, saved, stepper)
        except Quit:
            return ExitStatus.UNDECIDED
    if as_json:
        click.echo(json.dumps(replay.to_json()))
    elif step:
        click.echo(
            "\n".join(["", *([replay.violation.heading] if replay.violation else []), replay.summary()])
        )
    else:
        click.echo(str(replay))
    if mermaid and replay.violation and not as_json:
        click.echo(f"\n{replay.violation.mermaid()}")
    return replay.exit_status


def _same_flow(path: Path) -> object:
    from veriproxy.explore.properties.selection import load_module

    if not callable(function := getattr(load_module(path), "same_flow", None)):
        raise InputError("it defines no function same_flow(a, b)", str(path))
    return function


@contextmanager
def _progress() -> Iterator[Callable[[int, int, int], None]]:
    """One line that is redrawn on a terminal; elsewhere a line now and then, for logs."""
    stream, start = sys.stderr, monotonic()
    live = stream.isatty()
    due = start + (0.3 if live else 2)

    def show(states: int, transitions: int, violations: int) -> None:
        nonlocal due
        if (now := monotonic()) < due:
            return
        due = now + (0.2 if live else min(now - start, 30))
        rate = transitions / (now - start)
        counts = f"{states:,} states, {transitions:,} transitions ({rate:,.0f}/s)"
        line = f"{now - start:.0f} s: {counts}, {violations} found"
        stream.write(f"\r{line}\x1b[K" if live else f"{line}\n")
        stream.flush()

    try:
        yield show
    finally:
        if live:
            stream.write("\r\x1b[K")
            stream.flush()
