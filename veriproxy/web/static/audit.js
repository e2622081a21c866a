// The Audit tab: how much has been seen to work, and what has become of the evidence.
import { $, figures, h, render, table } from "./dom.js";
import { number } from "./format.js";

const OUTCOMES = {
  sound: "Agreed with the model",
  faulty: "Disagreed with every recent state of the model",
  checked: "Postcards that were compared with the model",
  undecided: "The model or the evidence says too little",
  unplaced: "From an ifIndex that is not known as a port",
  foreign: "From no switch of this network, or from another run",
  malformed: "Could not be read",
  overflow: "Came faster than the limit",
};

/** The share of the rules that is covered, rounded down so that 100% means all. */
export const share = ({ covered, rules }) => `${rules ? Math.floor((100 * covered) / rules) : 0}%`;

/** What an empty list of faults means. */
export const nothingFaulty = ({ sources }) =>
  h("p.empty", h("strong", "None found"), `Evidence: ${sources.join(", ")}.`);

export function showAudit({ sources, coverage, evidence }) {
  render($("audit"), [sources, coverage, evidence], () => [
    h(
      "p.bar.quiet",
      sources.length ? `On: ${sources.join(", ")}.` : "The audit is off.",
      coverage ? " Coverage is of the last ten minutes." : " Coverage needs postcards or probes.",
    ),
    coverage && h("dl.figures", figures(coverageFigures(coverage))),
    Object.keys(evidence).length > 0 && evidenceTable(evidence),
  ]);
}

function coverageFigures(coverage) {
  return [
    {
      name: "Rules covered",
      value: share(coverage),
      remark: `${number(coverage.covered)} of ${number(coverage.rules)}`,
    },
    { name: "By traffic", value: number(coverage.by_traffic) },
    { name: "By probes", value: number(coverage.by_probes) },
    { name: "With no probe", value: number(coverage.unreachable) },
    { name: "Paths", value: number(coverage.paths) },
    {
      name: "Probes",
      value: number(coverage.probes_sent),
      remark: coverage.probes_lost && `${number(coverage.probes_lost)} lost`,
    },
  ];
}

function evidenceTable(evidence) {
  const sources = Object.values(evidence);
  const rows = Object.entries(OUTCOMES)
    .filter(([outcome]) => sources.some((counts) => outcome in counts))
    .map(([outcome, meaning]) => [
      h("td", outcome),
      sources.map((counts) => h("td", outcome in counts ? number(counts[outcome]) : "–")),
      h("td.wide.quiet", meaning),
    ]);
  return table(["Evidence", ...Object.keys(evidence), "Meaning"], rows);
}
