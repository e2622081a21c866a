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
@click.option("--save", metavar="SNAPSHOT", type=_PATH, help="Save the final state in this new folder.")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
def command(
    path: Path,
    config_path: Path | None,
    invariants: tuple[str, ...],
    stop_after: int | None,
    save: Path | None,
    as_json: bool,
) -> None:
    """Verify a recorded trace one change at a time, and measure it.

    TRACE is a file with a change on each line, or a folder in APKeep's format. The exit status is about the
    violations that stand at the end.
    """
    from veriproxy.cli import _offline
    from veriproxy.formats.save import check_destination
    from veriproxy.replay.run import peak_rss_mb, replay, start_verifier
    from veriproxy.replay.source import choose_policies, open_trace
    from veriproxy.replay.state import save_state

    if save is not None:
        check_destination(save)
    trace, config = open_trace(path, config_path)
    config = choose_policies(config, invariants)
    verifier = start_verifier(trace, config)
    _offline.warn_if_unlinked(config.topology)
    result = replay(trace, verifier, stop_after)
    memory = peak_rss_mb()
    if save is not None:
        save_state(verifier, config, trace.names, save)

    if as_json:
        times = {key: round(getattr(result, key), 3) for key in ("mean_us", "p50_us", "p99_us", "max_us")}
        report = {
            "updates": result.updates,
            **times,
            "peak_rss_mb": round(memory, 1),
            "blocked": result.blocked,
            "violations": _offline.findings_json(result.violations, trace.names),
        }
        click.echo(json.dumps(report))
    else:
        _offline.echo_findings(result.first_blocked, trace.names, blocked=True)
        _offline.echo_resolved(result.first_resolved, result.resolved)
        _offline.echo_findings(result.violations, trace.names)
        click.echo(
            f"{_offline.counted(result.updates, 'update')}, {result.blocked:,} blocked; "
            f"{_offline.counted(result.resolved, 'violation')} resolved on the way\n"
            f"microseconds an update: mean {result.mean_us:.2f}, median {result.p50_us:.2f}, "
            f"99th percentile {result.p99_us:.2f}, most {result.max_us:,.0f}; peak memory {memory:.0f} MB\n"
            f"at the end: {_offline.summary(result.violations)}"
        )
    raise SystemExit(_offline.status(result.violations))
