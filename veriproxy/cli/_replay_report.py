"""What `replay` prints at its end, as text or as JSON."""

from dataclasses import dataclass, fields

import click

from veriproxy.cli import _offline
from veriproxy.cli._offline import counted
from veriproxy.formats.mrt import MrtFile
from veriproxy.replay.bgp import BgpTrace
from veriproxy.replay.run import Result
from veriproxy.replay.source import Trace
from veriproxy.report.escape import printable


@dataclass(frozen=True, slots=True)
class Report:
    trace: Trace
    result: Result
    starting_rules: int
    peak_rss_mb: float
    through: bool  # a proxy judged the updates

    @property
    def noun(self) -> str:
        """What one transaction is."""
        return "FIB change" if isinstance(self.trace, BgpTrace) else "update"

    def json(self) -> dict[str, object]:
        trace, result = self.trace, self.result
        times = ("mean_us", "p50_us", "p99_us", "p9999_us", "max_us", "settle_us")
        keys: dict[str, object] = {
            "updates": result.updates,
            **{key: round(getattr(result, key), 3) for key in times},
            "peak_rss_mb": round(self.peak_rss_mb, 1),
            "starting_rules": self.starting_rules,
            "blocked": result.blocked,
            "transient": result.passing,
            "errors": result.errors,
        }
        if isinstance(trace, BgpTrace):
            keys["bgp"] = {
                "updates": trace.bgp_updates,
                "mean_us": round(self._mean_us(trace.bgp_updates), 3),
                "routers": len(trace.switches),
                "links": len(trace.links) // 2,
                "peers": len(trace.rib.peers),
                "starting_prefixes": len(trace.rib),
                "files": [_file_json(file) for file in trace.files],
            }
        return keys | {"violations": _offline.findings_json(result.violations, trace.names)}

    def echo(self) -> None:
        trace, result = self.trace, self.result
        _offline.echo_findings(result.first_blocked, trace.names, blocked=True)
        _offline.echo_findings(result.first_passing, trace.names)
        _offline.echo_resolved(result.first_resolved, result.resolved)
        _offline.echo_findings(result.violations, trace.names)
        if isinstance(trace, BgpTrace):
            for file in trace.files:
                click.echo(_file_text(file))
            click.echo(
                f"{counted(len(trace.switches), 'router')}, {counted(len(trace.links) // 2, 'link')}, "
                f"{counted(len(trace.rib.peers), 'peer')}; "
                f"{counted(self.starting_rules, 'rule')} at the start\n"
                f"{counted(trace.bgp_updates, 'BGP update')}; "
                f"microseconds each: mean {self._mean_us(trace.bgp_updates):.2f}"
            )
        resolved = f"; {counted(result.resolved, 'violation')} resolved on the way"
        settling = f"settling once after the last: {result.settle_us:,.0f} microseconds, in the mean only\n"
        click.echo(
            f"{counted(result.updates, self.noun)}, {result.blocked:,} blocked"
            f"{' by the proxy; times are round trips through it' if self.through else resolved}\n"
            f"microseconds each: mean {result.mean_us:.2f}, median {result.p50_us:.2f}, "
            f"99% {result.p99_us:,.2f}, 99.99% {result.p9999_us:,.0f}, most {result.max_us:,.0f}; "
            f"peak memory {self.peak_rss_mb:.0f} MB\n"
            f"{'' if self.through else settling}"
            f"at the end: {_offline.summary(result.violations)}"
        )
        if result.passing:
            click.echo(f"on the way: {counted(result.passing, 'alarm')} about a change itself")
        _offline.echo_errors(result.errors)

    def _mean_us(self, count: int) -> float:
        return self.result.mean_us * self.result.updates / count if count else 0.0


def _file_json(file: MrtFile) -> dict[str, object]:
    contents = file.contents
    keys = {field.name: getattr(contents, field.name) for field in fields(contents)}
    return {"path": str(file.path), **keys}


def _file_text(file: MrtFile) -> str:
    contents = file.contents
    counts = {
        "table route": contents.entries,
        "announcement": contents.announcements,
        "withdrawal": contents.withdrawals,
        "state change": contents.state_changes,
    }
    text = ", ".join(counted(count, noun) for noun, count in counts.items() if count)
    multicast = f" ({contents.multicast:,} for multicast, which change no FIB)" if contents.multicast else ""
    return f"{printable(file.path.name)}: {text}{multicast}"
