// One violation or blocked change, as a subject of the Path tab.
import { h, link, tag } from "./dom.js";
import { verdictOf } from "./findings.js";
import { clock, counted, number, spelt } from "./format.js";
import { facts, hopTable, packet } from "./hops.js";
import { source } from "./source.js";

const SHOWN = 4; // of a list, until it is opened

export class ViolationSubject {
  state = null; // what is shown; the panel draws anew when it changes
  #page;
  #opened = false;

  constructor(page, kind, id) {
    this.#page = page;
    this.kind = kind;
    this.id = id;
  }

  /** One that has ended stays on the page, and says so. */
  async refresh() {
    const { total, [this.kind]: listed } = this.#page.listed(this.kind);
    if (this.state?.ended) return;
    try {
      const gone = this.state && total === listed.length && !listed.some((finding) => finding.id === this.id);
      this.state = gone ? { ...this.state, ended: true } : await source.get(`${this.kind}/${this.id}`);
    } catch (failure) {
      if (failure.status !== 404 || !this.state) throw failure;
      this.state = { ...this.state, ended: true };
    }
  }

  get #resolved() {
    return this.kind === "violations" && this.state.ended;
  }

  routes() {
    const { path, back_at: backAt, invariant } = this.state;
    const ending = backAt === null ? invariant.slice(0, 24) : null;
    return this.#resolved ? [] : [{ hops: path, backAt, tone: verdictOf(this.kind, this.state)[0], ending }];
  }

  heading() {
    const verdict = this.#resolved ? ["good", "resolved"] : verdictOf(this.kind, this.state);
    return [tag(...verdict), h("h3", this.state.invariant), h("span.quiet", this.when())];
  }

  body() {
    const finding = this.state,
      [first] = finding.path;
    const entry = first && first.in_port !== null && `${first.switch}:${first.in_port}`;
    const canTrace = entry && source.live && this.kind === "violations" && typeof first.in_port === "number";
    const about = facts(
      ["Why", h("span.message", finding.message + (finding.certain ? "" : " (uncertain)"))],
      ["Change", finding.change && spelt(`${finding.switch}: ${finding.change}`)],
      ["Packets", finding.packets.length > 0 && this.packets(finding.packets)],
      ["From", finding.entries.length > 0 && this.#entries(finding.entries)],
      [
        "Example",
        [
          packet(finding.example),
          canTrace && link("trace", "Trace it", () => this.#page.trace(entry, finding.example)),
        ],
      ],
      ["Note", finding.truncated && "This is cut short. The events file and check --json have all of it."],
    );
    return h("div.story", about, hopTable(this.#page, finding.path, finding.back_at, finding));
  }

  when() {
    const { since, last, count } = this.state;
    const dated = (time) => clock(time, { date: true });
    if (count > 1) return `${counted(count, "time")}, ${since ? `from ${dated(since)} to` : "last at"} ${clock(last)}`;
    return since && `${count ? "at" : "began at"} ${dated(since)}`;
  }

  #entries(ports) {
    const more = ports.length > 3 * SHOWN && h("span.quiet", { title: ports.join(", ") }, " and more");
    return [h("code", ports.slice(0, 3 * SHOWN).join(", ")), more];
  }

  packets(terms) {
    const lines = terms.flatMap((term) => [
      h("div", term.match ? spelt(term.match) : "all packets"),
      ...term.except.map((exception) => h("div", h("span.quiet", "except "), spelt(exception))),
    ]);
    if (lines.length <= SHOWN + 1) return lines;
    const toggle = (event) => (this.#opened = event.target.open);
    const summary = h("summary.quiet", { "data-key": "packets" }, `${number(lines.length - SHOWN)} more lines`);
    return [
      lines.slice(0, SHOWN),
      h("details", { open: this.#opened ? "" : null, toggle }, summary, lines.slice(SHOWN)),
    ];
  }
}
