// One fault, as a subject of the Path tab: what the model expects, beside what the switch was seen to do.
import { h, link, tag } from "./dom.js";
import { spelt, splitPort } from "./format.js";
import { facts, hopTable, packet } from "./hops.js";
import { ViolationSubject } from "./violation.js";

export class FaultSubject extends ViolationSubject {
  #page;

  constructor(page, id) {
    super(page, "faults", id);
    this.#page = page;
  }

  routes() {
    const { ended, source, switches, expected, observed } = this.state;
    if (ended) return [];
    const ending = switches.length > 1 ? "suspect" : "fault";
    const suspects = switches.map((name) => ({ hops: [{ switch: name }], tone: "bad", ending, unnumbered: true }));
    if (source === "tables") return suspects;
    return [
      { ...this.#tree(expected), tone: "good", unnumbered: true },
      { ...this.#tree(observed), tone: "bad" },
      ...suspects,
    ];
  }

  /** Copies fork, so a hop leads wherever its port's link does, and not to the hop that is listed next. */
  #tree(hops) {
    const links = this.#page.network.links.flatMap(({ ports, one_way: oneWay }) =>
      oneWay ? [ports] : [ports, ports.toReversed()],
    );
    const steps = hops.flatMap((hop) =>
      links
        .filter(([from]) => from === `${hop.switch}:${hop.out_port}`)
        .map(([, to]) => [hop, { switch: splitPort(to)[0] }]),
    );
    return { hops, steps };
  }

  heading() {
    const { ended, kind, switches } = this.state;
    return [
      ended ? tag("good", "resolved") : tag("bad", "fault"),
      h("h3", `${kind} at ${switches.join(" or ")}`),
      h("span.quiet", this.when()),
    ];
  }

  body() {
    const { source, message, packets, example, expected, observed, truncated } = this.state;
    const [first] = expected;
    const entry = typeof first?.in_port === "number" && `${first.switch}:${first.in_port}`;
    const about = facts(
      ["Why", h("span.message", message)],
      ["Found by", source],
      ["Packets", packets?.length > 0 && this.packets(packets)],
      [
        "Example",
        (example || source !== "tables") && [
          packet(example),
          entry && link("trace", "Trace it", () => this.#page.trace(entry, example)),
        ],
      ],
      ["Note", truncated && "This is cut short. The events file has all of it."],
    );
    const hasRules = [...expected, ...observed].some((hop) => hop.rules.length); // a group's fault has none
    const side = (tone, name, hops, noRule) => {
      const rules = hops.flatMap((hop) => hop.rules).map(spelt);
      const title = h(`h4.${tone}`, name);
      if (source === "tables") return hasRules && [title, h("p", rules.length ? rules : "no such rule")];
      return [title, hopTable(this.#page, hops, null, { noRule, key: name }) || h("p", "nothing")];
    };
    const sides = [side("good", "Expected", expected), side("bad", "Observed", observed, "not known")];
    return h("div.story", about, h("div.sides", sides.filter(Boolean)));
  }
}
