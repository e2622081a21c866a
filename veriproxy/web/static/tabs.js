// The tabs under the picture.
import { $ } from "./dom.js";

export class Tabs {
  current = null;
  #buttons;
  #onShow;

  /** `onShow` gets the id of each panel as it comes into sight. */
  constructor(onShow) {
    this.#onShow = onShow;
    this.#buttons = [...$("tabs").children].filter((button) => button.offsetParent);
    this.#buttons.forEach((button, index) => {
      button.addEventListener("click", () => this.show(button.getAttribute("aria-controls")));
      button.addEventListener("keydown", (event) => {
        const next = { ArrowLeft: index - 1, ArrowRight: index + 1, Home: 0, End: -1 }[event.key];
        if (next === undefined || event.altKey) return;
        event.preventDefault();
        const other = this.#buttons.at(next % this.#buttons.length);
        other.focus();
        other.click();
      });
    });
  }

  show(id) {
    this.current = id;
    for (const button of this.#buttons) {
      const panel = $(button.getAttribute("aria-controls"));
      panel.hidden = panel.id !== id;
      button.setAttribute("aria-selected", !panel.hidden);
      button.tabIndex = panel.hidden ? -1 : 0;
    }
    this.#onShow(id);
  }
}
