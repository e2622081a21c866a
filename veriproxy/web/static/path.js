// The Path tab, which shows one subject and has the picture draw its routes.
// A subject has `state`, `refresh()`, `heading()`, `body()` and `routes()`; see violation.js and trace.js.
import { $, h, render } from "./dom.js";

export class PathPanel {
  subject = null;
  #map;
  #onClose;
  #turn = 0;

  constructor(map, onClose) {
    this.#map = map;
    this.#onClose = onClose;
    this.draw();
  }

  /** Shows a subject, or none. Returns what to tell someone who can't see it. */
  async open(subject) {
    const turn = ++this.#turn;
    this.subject = null;
    let problem = null;
    try {
      await subject?.refresh();
    } catch (failure) {
      problem = failure.message;
    }
    if (turn !== this.#turn) return "";
    this.subject = problem ? null : subject;
    this.draw(true, problem);
    $("path").scrollTop = 0;
    return this.subject ? `The Path tab shows ${$("path").querySelector("h3").textContent}` : "";
  }

  async refresh() {
    const { subject } = this;
    await subject?.refresh();
    if (subject && subject === this.subject) this.draw();
  }

  draw(reveal = false, problem = null) {
    const { subject } = this;
    render($("path"), [this.#turn, subject?.state], () => {
      this.#map.showRoutes(subject?.routes() ?? [], reveal);
      if (problem) return h("p.error", { role: "alert" }, problem);
      if (!subject)
        return h("p.empty", "Choose a violation, or trace a packet, to see its path and the rules that it meets.");
      const close = h("button.link", { "data-key": "close", title: "Escape", click: this.#onClose }, "Clear");
      return [h("div.heading", subject.heading(), h("span.grow"), close), subject.body()];
    });
  }
}
