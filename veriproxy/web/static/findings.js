// A list of findings to choose from: the standing violations, the faults, or the blocked changes.
import { $, h, render, setText, tag } from "./dom.js";
import { clock, number } from "./format.js";
import { source } from "./source.js";

const PAGE = 50;

/** A finding's tone and word. `kind` is the name of its list in the API. */
export function verdictOf(kind, finding) {
  if (kind === "refusals") return ["bad", "blocked"];
  if (kind === "faults") return ["bad", "fault"];
  if (finding.would) return ["bad", `would ${finding.would}`];
  if (!finding.certain) return ["doubt", "uncertain"];
  return source.live ? ["warn", "alarm"] : ["bad", "violation"];
}

function detailOf({ source: evidence, switch: name, change, example }) {
  return evidence ? `from ${evidence}${example && `: ${example}`}` : change ? `${name}: ${change}` : example;
}

export class FindingList {
  answer = null; // the API's latest
  #kind;
  #element;
  #onChoose;
  #empty;
  #offset = 0;
  #chosen = null;
  #resting = null;

  /** `empty()` is what to show when there is nothing. */
  constructor(kind, onChoose, empty) {
    this.#kind = kind;
    this.#element = $(kind);
    this.#onChoose = onChoose;
    this.#empty = empty;
    this.#element.tabIndex = -1;
    this.#element.addEventListener("keydown", (event) => this.#key(event));
  }

  async refresh() {
    this.answer = await source.get(this.#kind, { offset: this.#offset, limit: PAGE, brief: true });
    if (this.#offset && this.#offset >= this.answer.total) await this.#turnTo(0);
    else this.#show();
  }

  /** Marks the finding that the page shows, if it is one of these. */
  mark(kind, id) {
    this.#chosen = kind === this.#kind ? id : null;
    this.#resting = this.#chosen ?? this.#resting;
    if (this.answer) this.#show();
  }

  async #turnTo(offset) {
    this.#offset = offset;
    this.#element.scrollTop = 0;
    await this.refresh();
  }

  #show() {
    const { total, [this.#kind]: findings } = this.answer;
    const empty = total ? null : this.#empty();
    setText($(`${this.#kind}-count`), total ? number(total) : "");
    render(this.#element, [this.answer, this.#chosen, empty?.textContent], () => {
      // The list is one stop for the Tab key, and the arrow keys move within it.
      const stop = findings.find((finding) => finding.id === this.#resting) ?? findings[0];
      return (
        empty ?? [
          h(
            "ul",
            findings.map((one) => h("li", this.#item(one, one === stop))),
          ),
          this.#paging(total),
        ]
      );
    });
  }

  #item(finding, isStop) {
    const attributes = {
      "data-key": finding.id,
      "aria-current": finding.id === this.#chosen,
      tabindex: isStop ? 0 : -1,
      click: () => this.#onChoose(this.#kind, finding.id),
    };
    const time = finding.last ?? finding.since;
    return h(
      "button.finding",
      attributes,
      h(
        "span.line",
        tag(...verdictOf(this.#kind, finding)),
        h("strong", finding.invariant ?? finding.kind),
        finding.count > 1 && tag("", `${number(finding.count)} times`),
        time && h("span.quiet", clock(time)),
      ),
      h("span.clamp", finding.message.split("\n")[0]),
      h("code.clamp", detailOf(finding)),
    );
  }

  #paging(total) {
    const turn = (text, offset) => {
      const possible = offset >= 0 && offset < total;
      const click = () => possible && this.#turnTo(offset).catch(() => {}); // the next poll reports it
      return h("button", { "data-key": text, "aria-disabled": !possible, click }, text);
    };
    const range = `${number(this.#offset + 1)}–${number(Math.min(this.#offset + PAGE, total))}`;
    return (
      total > PAGE &&
      h("div.paging", turn("Previous", this.#offset - PAGE), h("span.quiet", range), turn("Next", this.#offset + PAGE))
    );
  }

  #key(event) {
    const items = [...this.#element.querySelectorAll(".finding")],
      at = items.indexOf(event.target);
    const next = items[{ ArrowUp: at - 1, ArrowDown: at + 1, Home: 0, End: items.length - 1 }[event.key]];
    if (at < 0 || !next) return;
    event.preventDefault();
    this.#resting = Number(next.dataset.key);
    for (const item of items) item.tabIndex = item === next ? 0 : -1;
    next.focus();
  }
}
