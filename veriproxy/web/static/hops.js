// A path as a table: each hop's switch, ports and rules. And the parts that go around such a table.
import { h, link, table, tag } from "./dom.js";
import { spelt } from "./format.js";

/** `page` has `portName(switch, port)` and `openRules(switch)`. `cause` is a finding, whose change is marked.
 *  It may have `noRule`, to say for a hop that lists none, and a `key` that tells this table from another. */
export function hopTable(page, hops, backAt, cause = {}) {
  const noRule = cause.noRule ?? "no rule matches";
  const port = (label, hop, value) =>
    h("td", { "data-label": label }, value === null ? "–" : page.portName(hop.switch, value));
  const rule = (hop, text) => {
    const made = hop.switch === cause.switch && /^(add|modify)/.test(cause.change) && cause.change.endsWith(` ${text}`);
    return h("div", spelt(text), made && tag("accent", "this change"));
  };
  const rows = hops.map((hop, index) => [
    h("td.quiet", index + 1),
    h(
      "td",
      link(`${cause.key ?? "hop"} ${index}`, hop.switch, () => page.openRules(hop.switch)),
    ),
    port("in", hop, hop.in_port),
    port("out", hop, hop.out_port),
    h("td.wide", hop.rules.length ? hop.rules.map((text) => rule(hop, text)) : h("span.quiet", noRule)),
  ]);
  if (backAt != null) rows.push([h("td"), h("td.wide.quiet", { colspan: 4 }, `and back to hop ${backAt + 1}`)]);
  return hops.length > 0 && h("div.hops", table(["Hop", "Switch", "In", "Out", "Rules matched"], rows));
}

/** Pairs of a name and its value. One with no value is left out. */
export function facts(...pairs) {
  return h(
    "dl.facts",
    pairs.map(([name, value]) => (value ? [h("dt", name), h("dd", value)] : null)),
  );
}

export const packet = (text) => (text ? spelt(text) : h("span.quiet", "every field is zero"));
