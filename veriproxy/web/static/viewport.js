// Which part of the layout is in sight, and the mouse, touch and keys that move it.
import { $ } from "./dom.js";
import { bounds } from "./layout.js";

const MOST_STRETCH = 2.4; // of one axis over the other, to fill a wide or a tall window
const MOST_SCALE = 420; // pixels a link
const FITTED_SCALE = 210;

export class Viewport {
  #element;
  #changed;
  #whole = bounds([{ x: 0, y: 0 }]);
  #margin = { x: 0, y: 0 };
  #wanted = null; // the box to keep in sight, until the user moves the picture
  #centre = { x: 0, y: 0 };
  #zoom = 1;
  #base = { x: 1, y: 1 };
  width = 0;
  height = 0;
  dragged = false; // whether the latest press moved the picture

  constructor(element, changed) {
    this.#element = element;
    this.#changed = changed;
    new ResizeObserver(() => this.#measure()).observe(element.parentElement);
    element.addEventListener("pointerdown", (event) => this.#drag(event));
    element.addEventListener("wheel", (event) => this.#wheel(event), { passive: false });
    element.addEventListener("keydown", (event) => this.#key(event));
    $("zoom-in").addEventListener("click", () => this.#zoomBy(1.5));
    $("zoom-out").addEventListener("click", () => this.#zoomBy(1 / 1.5));
    $("zoom-fit").addEventListener("click", () => this.showAll());
    this.#wanted = this.#whole;
  }

  /** Pixels a unit, on each axis. */
  get scale() {
    return { x: this.#base.x * this.#zoom, y: this.#base.y * this.#zoom };
  }

  toScreen({ x, y }) {
    const scale = this.scale;
    return { x: (x - this.#centre.x) * scale.x + this.width / 2, y: (y - this.#centre.y) * scale.y + this.height / 2 };
  }

  /** `margin` is the room in pixels that what is drawn around a point needs. */
  setContent(points, margin) {
    const showedAll = this.#wanted === this.#whole;
    this.#whole = bounds(points.length ? points : [{ x: 0, y: 0 }]);
    this.#margin = margin;
    if (showedAll) this.#wanted = this.#whole;
    this.#measure();
  }

  showAll() {
    this.#wanted = this.#whole;
    this.#measure();
  }

  /** Closes in on some points, with `around` units of their surroundings. */
  show(points, around) {
    const { left, top, width, height } = bounds(points);
    this.#wanted = { left: left - around, top: top - around, width: width + 2 * around, height: height + 2 * around };
    this.#measure();
  }

  #fitting(box) {
    const room = (size, margin, extent) => Math.max(size - 2 * margin, size / 3, 1) / Math.max(extent, 0.01);
    return { x: room(this.width, this.#margin.x, box.width), y: room(this.height, this.#margin.y, box.height) };
  }

  #measure() {
    ({ width: this.width, height: this.height } = this.#element.getBoundingClientRect());
    const fit = this.#fitting(this.#whole);
    const most = MOST_STRETCH * Math.min(fit.x, fit.y, FITTED_SCALE);
    this.#base = { x: Math.min(fit.x, most, 1.4 * FITTED_SCALE), y: Math.min(fit.y, most, FITTED_SCALE) };
    if (this.#wanted) {
      const part = this.#fitting(this.#wanted);
      const zoom = Math.min(part.x / this.#base.x, part.y / this.#base.y, FITTED_SCALE / this.#base.y);
      const { left, top, width, height } = zoom > 1.15 ? this.#wanted : this.#whole;
      this.#zoom = zoom > 1.15 && this.#wanted !== this.#whole ? zoom : 1;
      this.#centre = { x: left + width / 2, y: top + height / 2 };
    }
    this.#changed();
  }

  #pan(dx, dy) {
    const { left, top, width, height } = this.#whole;
    const within = (value, least, size) => Math.min(Math.max(value, least - 1), least + size + 1);
    this.#centre = {
      x: within(this.#centre.x - dx / this.scale.x, left, width),
      y: within(this.#centre.y - dy / this.scale.y, top, height),
    };
    this.#wanted = null;
    this.#changed();
  }

  /** The point that is `dx` and `dy` from the middle stays where it is. */
  #zoomBy(factor, dx = 0, dy = 0) {
    const zoom = Math.min(Math.max(this.#zoom * factor, 0.5), MOST_SCALE / Math.min(this.#base.x, this.#base.y));
    const growth = zoom / this.#zoom - 1;
    this.#zoom = zoom;
    this.#pan(-dx * growth, -dy * growth);
  }

  #drag(first) {
    if (first.button !== 0 || !first.isPrimary) return;
    const held = new AbortController();
    let last = first;
    this.dragged = false;
    const move = (event) => {
      this.dragged ||= Math.hypot(event.clientX - first.clientX, event.clientY - first.clientY) > 4;
      if (!this.dragged || !event.isPrimary) return;
      this.#pan(event.clientX - last.clientX, event.clientY - last.clientY);
      last = event;
    };
    addEventListener("pointermove", move, { signal: held.signal });
    for (const end of ["pointerup", "pointercancel"])
      addEventListener(end, () => held.abort(), { signal: held.signal });
  }

  /** Where the page itself scrolls, the wheel is left to it until the picture has the focus. */
  #wheel(event) {
    const pageScrolls = document.documentElement.scrollHeight > innerHeight + 1;
    if (pageScrolls && !event.ctrlKey && document.activeElement !== this.#element) return;
    event.preventDefault();
    const box = this.#element.getBoundingClientRect();
    const factor = Math.exp(-event.deltaY * (event.deltaMode ? 0.05 : 0.002));
    this.#zoomBy(factor, event.clientX - box.left - box.width / 2, event.clientY - box.top - box.height / 2);
  }

  #key(event) {
    const action = {
      ArrowLeft: () => this.#pan(60, 0),
      ArrowRight: () => this.#pan(-60, 0),
      ArrowUp: () => this.#pan(0, 60),
      ArrowDown: () => this.#pan(0, -60),
      "+": () => this.#zoomBy(1.5),
      "=": () => this.#zoomBy(1.5),
      "-": () => this.#zoomBy(1 / 1.5),
      0: () => this.showAll(),
    }[event.key];
    if (!action || event.ctrlKey || event.metaKey || event.altKey) return;
    event.preventDefault();
    action();
  }
}
