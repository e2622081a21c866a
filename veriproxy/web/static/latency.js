// How long verification takes: four figures, and a histogram on a logarithmic axis.
import { $, figures, h, render, svg } from "./dom.js";
import { counted, duration } from "./format.js";

const BARS = 6; // in each power of ten
const FLOOR = 78; // percent of the height; the labels are below

export function showLatency(latency) {
  render($("latency"), latency, () => {
    if (!latency.count) return h("p.empty", "No change has been verified yet.");
    const named = { Median: latency.p50_us, Mean: latency.mean_us, "99%": latency.p99_us, Longest: latency.max_us };
    const list = Object.entries(named).map(([name, value]) => ({ name, value: duration(value) }));
    return [h("dl.figures", figures(list)), histogram(latency)];
  });
}

function histogram({ buckets, count, max_us: longest }) {
  const powerOf = (microseconds) => Math.log10(Math.max(microseconds, 0.1));
  const first = Math.min(Math.floor(powerOf(buckets[0][0])), 0);
  const powers = Math.max(Math.floor(powerOf(longest)) + 1, 3) - first;
  const bars = new Array(powers * BARS).fill(0);
  for (const [bound, changes] of buckets) bars[Math.floor((powerOf(bound) - first) * BARS)] += changes;
  const across = (bar) => `${(100 * bar) / bars.length}%`,
    edge = (bar) => duration(10 ** (first + bar / BARS));
  const tallest = Math.max(...bars);
  const columns = bars.map((changes, bar) => {
    const height = Math.max((FLOOR * changes) / tallest, 3); // the rare slow change is what one looks for
    const shape = { x: across(bar + 0.08), width: across(0.84), y: `${FLOOR - height}%`, height: `${height}%`, rx: 1 };
    return (
      changes > 0 &&
      svg(
        height > 3 ? "rect" : "rect.rare",
        shape,
        svg("title", `${counted(changes, "check")}: ${edge(bar)} to ${edge(bar + 1)}`),
      )
    );
  });
  const ticks = Array.from({ length: powers + 1 }, (_, power) => {
    const x = across(power * BARS),
      anchor = power === 0 ? "start" : power === powers ? "end" : "middle";
    return [
      svg("line", { x1: x, x2: x, y1: 0, y2: `${FLOOR}%` }),
      (powers <= 5 || power % 2 === 0) && svg("text", { x, y: "98%", "text-anchor": anchor }, edge(power * BARS)),
    ];
  });
  const label = `Histogram of the times of ${counted(count, "check")}`;
  const axis = svg("line", { x1: 0, x2: "100%", y1: `${FLOOR}%`, y2: `${FLOOR}%` });
  return svg("svg.histogram", { role: "img", "aria-label": label }, ticks, axis, columns);
}
