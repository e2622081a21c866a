"""Draws a replay's latencies, and the equivalence classes that its updates affect."""

import io
import os
from bisect import bisect_left
from collections import Counter
from importlib.util import find_spec
from itertools import accumulate
from pathlib import Path
from typing import TYPE_CHECKING

from veriproxy.errors import InputError
from veriproxy.replay.run import Result
from veriproxy.report.escape import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FORMATS = (".png", ".svg", ".pdf")
_BAR_LIMITS = (0, 1, 2, 4, 9, 99)
_BAR_LABELS = ("0", "1", "2", "3-4", "5-9", "10-99", "100+")
_COLOUR = "#1f5fa8"


def check_plot(path: Path) -> None:
    """Raises now what `draw` would raise later. Loading matplotlib would add to the peak memory."""
    if path.suffix.lower() not in _FORMATS:
        raise InputError("a plot's name ends in .png, .svg or .pdf", str(path))
    if os.path.isdir(path) or not os.path.isdir(path.parent) or not os.access(path.parent, os.W_OK):
        raise InputError("can't write it: name a file in a folder that you may write to", str(path))
    if find_spec("matplotlib") is None:
        raise InputError("it needs matplotlib: pip install 'veriproxy[plot]'", "--plot")


def draw(result: Result, title: str, noun: str, path: Path) -> None:
    """`noun` is what one update is."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 4), dpi=130, layout="constrained")
    figure.suptitle(f"{printable(title)}: {result.updates:,} {noun}s", parse_math=False)
    _latencies(figure.add_subplot(1, 2, 1), result, noun)
    _classes(figure.add_subplot(1, 2, 2), result, noun)
    for axes in figure.axes:
        axes.set_axisbelow(True)
        axes.set_ylim(0, 105)
        axes.spines[["top", "right"]].set_visible(False)
    picture = io.BytesIO()
    figure.savefig(picture, format=path.suffix[1:].lower())
    try:
        path.write_bytes(picture.getvalue())
    except OSError as error:
        raise InputError(f"can't write it: {error.strerror}", str(path)) from None


def _latencies(axes: "Axes", result: Result, noun: str) -> None:
    buckets = [(max(bound, 1) / 1000, count) for bound, count in result.latencies if count]
    times, seen = [time for time, _ in buckets], list(accumulate(count for _, count in buckets))
    if buckets:
        axes.step([times[0], *times], [0, *(100 * n / seen[-1] for n in seen)], where="post", color=_COLOUR)
        axes.set_xscale("log")
        axes.xaxis.set_major_formatter("{x:,g}")
    figures = {"median": result.p50_us, "mean": result.mean_us, "99%": result.p99_us, "most": result.max_us}
    if result.settle_us > result.max_us:
        figures["final settling, in the mean only:"] = result.settle_us
    text = "\n".join(f"{name} {value:,.2f} µs" for name, value in figures.items())
    axes.text(0.98, 0.05, text, transform=axes.transAxes, horizontalalignment="right")
    axes.set(title="Latency", xlabel="Time (µs)", ylabel=f"% of {noun}s within it")
    axes.grid(color="0.9")


def _classes(axes: "Axes", result: Result, noun: str) -> None:
    counts = Counter(bisect_left(_BAR_LIMITS, count) for count in result.classes)
    shares = [100 * counts[bar] / (len(result.classes) or 1) for bar in range(len(_BAR_LABELS))]
    bars = axes.bar(range(len(shares)), shares, tick_label=_BAR_LABELS, color=_COLOUR)
    axes.bar_label(bars, [f"{share:.1f}" if share else "" for share in shares])
    most = max(result.classes, default=0)
    title = f"Classes affected (sample of {len(result.classes):,}; at most {most:,})"
    axes.set(title=title, xlabel="Equivalence classes", ylabel=f"% of {noun}s")
    axes.grid(axis="y", color="0.9")
