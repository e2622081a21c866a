// Makes elements. Whatever is not an element becomes a text node, so no name or message can be markup.

export const $ = (id) => document.getElementById(id);

function build(element, classes, attributes, children) {
  if (classes.length) element.setAttribute("class", classes.join(" "));
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") element.addEventListener(name, value);
    else if (value !== null && value !== undefined) element.setAttribute(name, value);
  }
  return fill(element, children);
}

function maker(create) {
  return (selector, ...children) => {
    const [tag, ...classes] = selector.split(".").filter(Boolean);
    const attributes = children[0]?.constructor === Object ? children.shift() : {};
    return build(create(tag), classes, attributes, children);
  };
}

/** h("p.quiet", {title: "a", click: handler}, "text", child). The attributes may be left out. */
export const h = maker((tag) => document.createElement(tag));
export const svg = maker((tag) => document.createElementNS("http://www.w3.org/2000/svg", tag));

/** Replaces an element's children. Null and false are left out. */
export function fill(element, ...children) {
  element.replaceChildren(...children.flat(Infinity).filter((child) => child !== false && child != null));
  return element;
}

export function place(element, attributes) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
}

export function setText(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

const shown = new WeakMap();

/** Fills an element anew only if `value` has changed, and keeps the focus on the same `data-key`. */
export function render(element, value, draw) {
  const text = JSON.stringify(value);
  if (shown.get(element) === text) return;
  shown.set(element, text);
  const focused = element !== document.activeElement && element.contains(document.activeElement);
  const key = document.activeElement?.dataset.key;
  fill(element, draw());
  if (!focused) return;
  const keyed = [...element.querySelectorAll("[data-key]")];
  (keyed.find((other) => other.dataset.key === key) ?? keyed[0] ?? element).focus({ preventScroll: true });
}

export const tag = (tone, text) => h(`span.tag.${tone}`, text);

export const link = (key, text, click) => h("button.link", { type: "button", "data-key": key, click }, text);

/** A button that keeps the focus when it has nothing to do. */
export function setEnabled(button, enabled) {
  button.setAttribute("aria-disabled", !enabled);
}

export function table(columns, rows) {
  const head = h(
    "tr",
    columns.map((name) => h("th", { scope: "col" }, name)),
  );
  return h(
    "table",
    h("thead", head),
    h(
      "tbody",
      rows.map((cells) => h("tr", cells)),
    ),
  );
}

/** A row of figures: each is a name, a value, and perhaps a tone and a remark. */
export function figures(list) {
  return list.map(({ name, value, tone = "", remark }) =>
    h("div", h("dt", name), h(`dd.${tone}`, value, remark ? h("small", remark) : null)),
  );
}
