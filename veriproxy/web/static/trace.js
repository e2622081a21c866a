// The box that traces a packet, and the result as a subject of the Path tab.
import { $, h, render, tag } from "./dom.js";
import { clock, spelt } from "./format.js";
import { facts, hopTable, packet } from "./hops.js";
import { source } from "./source.js";

const TONES = { exit: "good", controller: "accent", drop: "warn", blackhole: "bad", loop: "bad", unknown: "doubt" };
const MOST_PLACES = 500; // that the box offers

const place = (outcome) => (outcome.port === null ? outcome.switch : `${outcome.switch}:${outcome.port}`);

export class TraceSubject {
  state = null;
  #page;
  #from;
  #packet;

  constructor(page, from, text) {
    this.#page = page;
    this.#from = from;
    this.#packet = text;
  }

  /** A trace is of one moment, so it is made only once. */
  async refresh() {
    if (this.state) return;
    for (const name of ["from", "packet"]) $(`trace-${name}`).removeAttribute("aria-invalid");
    try {
      const answer = source.live ? await source.get("trace", { from: this.#from, packet: this.#packet }) : {};
      // Of several copies, one that goes wrong is shown first.
      const wrong = answer.outcomes?.findIndex(({ fate }) => TONES[fate] === "bad") ?? 0;
      this.state = { ...answer, copy: Math.max(wrong, 0), time: Date.now() };
    } catch (failure) {
      if (failure.status === 400) $(`trace-${failure.message.split(":")[0]}`)?.setAttribute("aria-invalid", true);
      throw failure;
    }
  }

  routes() {
    const outcome = this.state.outcomes?.[this.state.copy];
    if (!outcome) return [];
    const ending = outcome.fate === "exit" ? `exit at port ${outcome.port}` : outcome.fate;
    return [{ hops: outcome.hops, backAt: outcome.back_at, tone: TONES[outcome.fate], ending }];
  }

  heading() {
    const when = source.live && h("span.quiet", `as of ${clock(this.state.time)}`);
    return [tag("accent", "trace"), h("h3", `from ${this.#from}`), spelt(this.#packet), when];
  }

  body() {
    const { outcomes, copy, truncated } = this.state;
    if (!outcomes) return this.#command();
    const outcome = outcomes[copy];
    const about = facts(
      ["Fate", [tag(TONES[outcome.fate], outcome.fate), ` at ${place(outcome)}`, !outcome.certain && " (uncertain)"]],
      ["Why", outcome.cause && h("span.message", outcome.cause)],
      ["Header", packet(outcome.header)],
      ["Note", truncated && "There is more than the page shows. Download a snapshot and use veriproxy trace."],
    );
    const copies = outcomes.map((one, index) => {
      const click = () => {
        this.state.copy = index;
        this.#page.showAgain();
      };
      return h(
        "button",
        { "data-key": `copy ${index}`, "aria-pressed": index === copy, click },
        `${one.fate} at ${place(one)}`,
      );
    });
    return [
      copies.length > 1 && h("div.copies", { role: "group", "aria-label": "The packet's copies" }, copies),
      h("div.story", about, hopTable(this.#page, outcome.hops, outcome.back_at)),
    ];
  }

  #command() {
    const quoted = (word) => (/^[\w@%+=:,./-]+$/.test(word) ? word : `'${word.replaceAll("'", "'\\''")}'`);
    const words = [this.#page.status.source, this.#from, this.#packet].map(quoted).join(" ");
    return h("p.empty", "A saved page can't trace. This command does:", h("br"), h("code", `veriproxy trace ${words}`));
  }
}

export class TraceBox {
  #hosts = [];

  constructor(page) {
    $("trace").addEventListener("submit", (event) => {
      event.preventDefault();
      page.trace($("trace-from").value.trim(), this.#spelt($("trace-packet").value.trim()));
    });
  }

  show(from, text) {
    $("trace-from").value = from;
    $("trace-packet").value = text;
  }

  /** Offers the hosts and the edge ports. */
  update({ switches, links, hosts }) {
    this.#hosts = hosts;
    const linked = new Set(links.flatMap((link) => link.ports));
    const ports = switches.flatMap(({ name, ports }) =>
      ports.filter((p) => p.port !== "LOCAL").map((p) => `${name}:${p.port}`),
    );
    const places = [...hosts.map((host) => host.name), ...ports.filter((port) => !linked.has(port))].slice(
      0,
      MOST_PLACES,
    );
    render($("trace-places"), places, () => places.map((value) => h("option", { value })));
    $("trace-from").placeholder = places[0] ?? "s1:1";
  }

  /** An address or a host's name alone stands for a packet to it. */
  #spelt(text) {
    const address = this.#hosts.find((host) => host.name === text)?.ip ?? text;
    if (/^\d+(\.\d+){3}$/.test(address)) return `ip,nw_dst=${address},nw_ttl=64`;
    return /^[\da-f:]*::[\da-f:]*$|^([\da-f]+:){7}[\da-f]+$/i.test(address)
      ? `ipv6,ipv6_dst=${address},nw_ttl=64`
      : text;
  }
}
