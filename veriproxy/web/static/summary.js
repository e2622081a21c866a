// The top of the page: the main figures, whether they are current, and the window's title.
import { share } from "./audit.js";
import { $, figures, h, render, setText } from "./dom.js";
import { clock, condition, counted, number } from "./format.js";
import { source } from "./source.js";

export class Summary {
  #last = null; // when the figures were last current, and how many changes there had been

  update(status, { switches, links }, { total, uncertain }, audit) {
    const certain = total - uncertain,
      down = links.filter((link) => !link.up).length;
    const well = switches.filter((device) => condition(device)[0] === "good").length;
    const list = [
      {
        name: status.baseline ? "New violations" : "Violations",
        value: number(certain),
        tone: certain ? "bad" : uncertain ? "doubt" : well === switches.length && well && !status.unverified ? "good" : "",
        remark: uncertain && `and ${number(uncertain)} uncertain`,
      },
      ...(audit?.total ? [{ name: "Faults", value: number(audit.total), tone: "bad" }] : []),
      {
        name: "Switches",
        value: number(switches.length),
        remark: well < switches.length && `${number(switches.length - well)} in doubt`,
      },
      { name: "Links", value: number(links.length), remark: down && `${number(down)} down` },
      { name: "Rules", value: number(status.rules), remark: audit?.coverage && `${share(audit.coverage)} covered` },
      ...(source.live ? this.#traffic(status) : []),
    ];
    render($("figures"), list, () => figures(list));
    const news = [certain && counted(certain, "violation"), audit?.total && counted(audit.total, "fault")];
    document.title = [...news.filter(Boolean), "veriproxy"].join(" · ");
    const mode = status.observe ? ", only observing" : "";
    const origin = `${status.source}${status.baseline ? ` against ${status.baseline}` : ""}`;
    if (source.live) show("good", `Live, since ${clock(status.started)}${mode}`, "");
    else show("", `${origin}, checked ${clock(status.started, { date: true })}`, errorsOf(status));
  }

  /** Says that what is shown is no longer current. */
  fail(failure) {
    const busy = failure.status === 503;
    const what = busy
      ? "The proxy is busy"
      : failure.status
        ? "The proxy refuses the page"
        : "The proxy is unreachable";
    const age = this.#last ? ` What you see is from ${clock(this.#last.time)}.` : "";
    show("bad", "Not live", `${what}${failure.status ? `: ${failure.message}` : ""}.${age} The page keeps trying.`);
    document.title = "Not live · veriproxy";
  }

  #traffic({ changes, held, overruns, unverified }) {
    const now = { time: Date.now(), total: changes.pass + changes.alarm + changes.block };
    const rate = this.#last
      ? Math.round((1000 * (now.total - this.#last.total)) / (now.time - this.#last.time || 1))
      : 0;
    this.#last = now;
    return [
      { name: "Changes", value: number(now.total), remark: rate > 0 && `${number(rate)} a second` },
      { name: "Blocked", value: number(changes.block) },
      held > 0 && { name: "Held", value: number(held), tone: "warn" },
      unverified > 0 && { name: "Not yet verified", value: number(unverified), tone: "warn" },
      overruns > 0 && { name: "Over budget", value: number(overruns), tone: "warn" },
    ].filter(Boolean);
  }
}

function show(tone, state, notice) {
  $("state").className = `state ${tone}`;
  setText($("state"), state);
  setText($("notice"), notice);
  $("notice").hidden = !notice;
  document.body.classList.toggle("stale", tone === "bad");
}

function errorsOf({ errors }) {
  return Object.entries(errors)
    .map(([name, count]) => `${name} failed with an error ${counted(count, "time")}.`)
    .join(" ");
}

/** What an empty list of violations means. It is good news only as far as anything could be checked. */
export function nothingViolated({ invariants, baseline, unverified }, { switches, links }) {
  if (!invariants.length)
    return h("p.empty", h("strong", "Nothing is checked"), "The configuration has no invariants.");
  const doubted = switches.filter((device) => device.state !== "known").length;
  const names = invariants
    .slice(0, 8)
    .map(({ name }) => name)
    .join(", ");
  const caveat = !switches.length
    ? " There is no switch yet."
    : doubted
      ? ` The rules of ${counted(doubted, "switch")} are not known for certain.`
      : unverified
        ? ` Not yet verified: ${counted(unverified, "change")} that went out over the budget.`
        : switches.length > 1 && !links.length
          ? " No links are known, so each switch is checked alone."
          : "";
  const more = invariants.length > 8 ? ` and ${number(invariants.length - 8)} more` : "";
  return h(
    `p.empty.${caveat ? "" : "good"}`,
    h("strong", baseline ? "None is new" : "None"),
    `Checked: ${names}${more}.${caveat}`,
  );
}
