// The Rules tab: one switch's table, searched and read a page at a time.
import { $, fill, h, render, setEnabled, setText } from "./dom.js";
import { byName, number, spelt } from "./format.js";
import { source } from "./source.js";

const PAGE = 100;
const TYPING = 300; // ms without a key, after which the search starts

export class RulesPanel {
  #starts = [null]; // the `after` of each page so far
  #next = null;
  #running = null;
  #timer;
  #sizes = new Map();
  #searched = null;

  constructor(onChoose) {
    $("rules-search").placeholder = source.live ? "10.0.3.1, or tcp,tp_dst=22, or table=2, or output:3" : "any text";
    $("rules-form").addEventListener("submit", (event) => {
      event.preventDefault();
      this.search();
    });
    $("rules-search").addEventListener("input", () => {
      clearTimeout(this.#timer);
      this.#timer = setTimeout(() => this.search(), TYPING);
    });
    $("rules-switch").addEventListener("change", () => {
      onChoose($("rules-switch").value);
      this.search();
    });
    $("rules-next").addEventListener("click", () => this.#next !== null && this.#load([...this.#starts, this.#next]));
    $("rules-previous").addEventListener(
      "click",
      () => this.#starts.length > 1 && this.#load(this.#starts.slice(0, -1)),
    );
  }

  update({ switches }) {
    const select = $("rules-switch"),
      chosen = select.value,
      names = switches.map(({ name }) => name).sort(byName);
    this.#sizes = new Map(switches.map(({ name, rules }) => [name, rules]));
    render(select, names, () => names.map((value) => h("option", { value }, value)));
    if (this.#sizes.has(chosen) && select.value !== chosen) select.value = chosen;
    // A search costs the proxy a pass over its rules, so the page never repeats one by itself.
    const outdated = this.#searched && this.#searched.size !== this.#sizes.get(select.value);
    if (outdated && !this.#running) setText($("rules-note"), `${this.#searched.note}; the table has changed since`);
  }

  choose(name) {
    $("rules-switch").value = name;
  }

  search() {
    return this.#load([null]);
  }

  async #load(starts) {
    clearTimeout(this.#timer);
    this.#running?.abort();
    const name = $("rules-switch").value,
      list = $("rules-list"),
      size = this.#sizes.get(name);
    if (!name) return fill(list, h("p.empty", "There is no switch yet."));
    const running = (this.#running = new AbortController());
    const parameters = { switch: name, search: $("rules-search").value, after: starts.at(-1), limit: PAGE };
    const slow = setTimeout(() => running.signal.aborted || setText($("rules-note"), "Searching…"), 200);
    const page = await source.get("rules", parameters, running.signal).catch((failure) => ({ failure }));
    clearTimeout(slow);
    if (running.signal.aborted) return;
    const { failure, rules = [], total, offset, next = null, saved = size } = page;
    [this.#running, this.#starts, this.#next] = [null, starts, next];
    const range = rules.length ? `${number(offset + 1)}–${number(offset + rules.length)} of ${number(total)}` : "";
    const note = range + (saved < size ? ` (this file has the first ${number(saved)} of ${number(size)})` : "");
    this.#searched = failure ? null : { size, note: note || "none" };
    setText($("rules-note"), note);
    $("rules-search").setAttribute("aria-invalid", failure?.status === 400);
    setEnabled($("rules-previous"), starts.length > 1);
    setEnabled($("rules-next"), next !== null);
    list.scrollTop = 0;
    if (failure) fill(list, h("p.error", { role: "alert" }, failure.message));
    else if (rules.length)
      fill(
        list,
        h(
          "ul.rule-list",
          rules.map((rule) => h("li", spelt(rule))),
        ),
      );
    else fill(list, h("p.empty", parameters.search ? `No rule of ${name} fits.` : `${name} has no rules.`));
  }
}
