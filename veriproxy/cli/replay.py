"""`veriproxy replay`: runs a recorded trace through the Verifier, and measures it."""

import json
from pathlib import Path

import click

_PATH = click.Path(path_type=Path)


@click.command()
@click.argument("path", metavar="TRACE", type=_PATH)
@click.option(
    "-c",
    "--config",
    "config_path",
    metavar="FILE",
    type=_PATH,
    help="The configuration. Default: the veriproxy.yaml beside the trace.",
)
@click.option(
    "--invariant", "invariants", metavar="NAME", multiple=True, help="Run only this one. Repeatable."
)
@click.option(
    "--stop-after", metavar="N", type=click.IntRange(min=0), help="Replay only the first N updates."
)
@click.option("--topology", metavar="FILE", type=_PATH, help="For MRT: a Rocketfuel or GraphML map.")
@click.option(
    "--rib",
    "ribs",
    metavar="FILE",
    type=_PATH,
    multiple=True,
    help="For MRT: the starting table. Repeatable.",
)
@click.option(
    "--prefixes", metavar="N", type=click.IntRange(min=0), help="Take a sample of N prefixes from --rib."
)
@click.option(
    "--seed", metavar="N", type=int, help="For MRT: picks the peers' routers and the sample. Default: 0."
)
@click.option("--save", metavar="SNAPSHOT", type=_PATH, help="Save the final state in this new folder.")
@click.option(
    "--plot", metavar="FILE", type=_PATH, help="Draw latencies and affected classes: .png, .svg or .pdf."
)
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
def command(
    path: Path,
    config_path: Path | None,
    invariants: tuple[str, ...],
    stop_after: int | None,
    topology: Path | None,
    ribs: tuple[Path, ...],
    prefixes: int | None,
    seed: int | None,
    save: Path | None,
    plot: Path | None,
    as_json: bool,
) -> None:
    """Verify a recorded trace one change at a time, and measure it.

    TRACE is a file with a change on each line, a folder in APKeep's format, or BGP updates in MRT with
    --topology. The exit status is about the violations that stand at the end.
    """
    from veriproxy.cli import _offline, _replay_report
    from veriproxy.formats.save import check_destination
    from veriproxy.replay.bgp import BgpSetup
    from veriproxy.replay.plot import check_plot, draw
    from veriproxy.replay.progress import progress_bar
    from veriproxy.replay.run import peak_rss_mb, replay, start_verifier
    from veriproxy.replay.source import choose_policies, open_trace
    from veriproxy.replay.state import save_state

    if topology is None and (ribs or seed is not None):
        raise click.UsageError("--rib and --seed are for MRT, which needs --topology too.")
    if prefixes is not None and not ribs:
        raise click.UsageError("--prefixes limits the starting table, so it needs --rib.")
    if save is not None:
        check_destination(save)
    if plot is not None:
        check_plot(plot)
    bgp = None if topology is None else BgpSetup(topology, ribs, seed or 0, prefixes)
    with progress_bar() as meter:
        trace, config = open_trace(path, config_path, bgp, meter)
        config = choose_policies(config, invariants)
        verifier = start_verifier(trace, config, meter)
        _offline.warn_if_unlinked(config.topology)
        rules = verifier.rule_count
        result = replay(trace, verifier, stop_after, meter=meter, count_classes=plot is not None)
    report = _replay_report.Report(trace, result, rules, peak_rss_mb())
    if as_json:
        click.echo(json.dumps(report.json()))
    else:
        report.echo()
    if save is not None:
        save_state(verifier, config, trace.names, save)
    if plot is not None:
        draw(result, path.resolve().name, report.noun, plot)
    raise SystemExit(_offline.status(result.violations))
