// The tab of recent changes.
import { $, h, render, setText, table, tag } from "./dom.js";
import { clock, number, spelt } from "./format.js";
import { source } from "./source.js";

const SHOWN = 50;
const TONES = { pass: "good", alarm: "warn", block: "bad" };
const ORIGINS = { forced: "controller, unblockable", report: "the switch", reading: "a reading", proxy: "the proxy" };

export class ChangesPanel {
  #paused = false;

  constructor() {
    $("changes-pause").addEventListener("click", () => {
      this.#paused = !this.#paused;
      $("changes-pause").setAttribute("aria-pressed", this.#paused);
    });
  }

  async refresh({ changes: counts }) {
    if (this.#paused) return;
    const { changes } = await source.get("changes", { limit: SHOWN });
    const totals = `${number(counts.pass)} passed, ${number(counts.alarm)} alarmed and ${number(counts.block)} blocked`;
    setText($("changes-note"), `The latest first. Of the controllers' changes, ${totals}.`);
    render($("changes-list"), changes, () =>
      changes.length
        ? table(["Time", "Verdict", "Switch", "Change", "From"], changes.map(row))
        : h("p.empty", "Nothing has changed yet."),
    );
  }
}

function row(change) {
  const remarks = [change.invariants.join(", "), change.truncated && "one of many"].filter(Boolean);
  return [
    h("td.quiet", clock(change.time)),
    h("td", tag(TONES[change.verdict], change.verdict)),
    h("td", change.switch),
    h("td.wide", spelt(change.change), remarks.length > 0 && h("span.quiet", `(${remarks.join("; ")})`)),
    h("td.quiet", ORIGINS[change.origin] ?? change.controller ?? change.origin),
  ];
}
