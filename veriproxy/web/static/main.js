// Joins the parts of the page, and keeps them current while it is in sight.
import { nothingFaulty, showAudit } from "./audit.js";
import { ChangesPanel } from "./changes.js";
import { $, h, setText } from "./dom.js";
import { FaultSubject } from "./fault.js";
import { FindingList } from "./findings.js";
import { counted } from "./format.js";
import { showLatency } from "./latency.js";
import { TopologyMap } from "./map.js";
import { PathPanel } from "./path.js";
import { RulesPanel } from "./rules.js";
import { Failure, source } from "./source.js";
import { Summary, nothingViolated } from "./summary.js";
import { SwitchesPanel } from "./switches.js";
import { Tabs } from "./tabs.js";
import { TraceBox, TraceSubject } from "./trace.js";
import { ViolationSubject } from "./violation.js";

const POLL = 1000; // ms from one answer to the next question
const POLL_UNSEEN = 15000; // in a tab that is out of sight, for its title

document.body.classList.toggle("saved", !source.live);

/** What the parts may ask of the whole. */
const page = {
  status: null,
  network: null,
  listed: (kind) => lists[kind].answer,
  showAgain: () => path.draw(true),
  portName(name, port) {
    const known = page.network.switches.find((device) => device.name === name)?.ports.find((one) => one.port === port);
    return known?.name && known.name !== port ? `${port} (${known.name})` : String(port);
  },
  openRules(name, reveal = true) {
    const fromPanel = $(tabs.current).contains(document.activeElement);
    map.choose(name, reveal);
    rules.choose(name);
    tabs.show("rules");
    if (fromPanel) $("rules-search").focus();
  },
  trace(from, packet) {
    traceBox.show(from, packet);
    open(new TraceSubject(page, from, packet));
  },
};

const choose = (kind, id) =>
  open(kind === "faults" ? new FaultSubject(page, id) : new ViolationSubject(page, kind, id));
const summary = new Summary();
const map = new TopologyMap((name) => page.openRules(name, false));
const path = new PathPanel(map, () => open(null));
const traceBox = new TraceBox(page);
const rules = new RulesPanel((name) => map.choose(name, true));
const changes = new ChangesPanel();
const switches = new SwitchesPanel(page);
const lists = {
  violations: new FindingList("violations", choose, () => nothingViolated(page.status, page.network)),
  ...(source.live && {
    faults: new FindingList("faults", choose, () => nothingFaulty(lists.faults.answer)),
    refusals: new FindingList("refusals", choose, () => h("p.empty", "No change has been blocked.")),
  }),
};
const tabs = new Tabs((id) => {
  if (!page.network) return;
  if (id === "rules") rules.search();
  else refreshPanel().catch(report);
});

async function open(subject) {
  for (const list of Object.values(lists)) list.mark(subject?.kind, subject?.id);
  const shown = path.open(subject);
  if (subject) tabs.show("path");
  setText($("announcer"), await shown);
  if (subject) $("map").scrollIntoView({ block: "nearest" });
}

async function refreshPanel() {
  if (tabs.current === "changes") await changes.refresh(page.status);
  if (tabs.current === "switches") switches.update(page.network);
}

async function refresh() {
  const [status, network] = await Promise.all([source.get("status"), source.get("network")]);
  const before = page.status,
    standing = lists.violations.answer?.total,
    faulty = lists.faults?.answer?.total;
  if (before && before.started !== status.started) open(null); // another proxy, whose ids start again
  Object.assign(page, { status, network });
  for (const part of [map, traceBox, rules]) part.update(network);
  await Promise.all([...Object.values(lists).map((list) => list.refresh()), refreshPanel()]);
  await path.refresh();
  summary.update(status, network, lists.violations.answer, lists.faults?.answer);
  if (source.live) {
    const audit = lists.faults.answer;
    $("faults-card").hidden = !audit.total && audit.sources.every((name) => name === "tables");
    showAudit(audit);
    showLatency(status.latency);
  }
  const { total } = lists.violations.answer;
  if (before && total !== standing) setText($("announcer"), `${counted(total, "standing violation")} now`);
  else if (before && lists.faults.answer.total !== faulty) {
    setText($("announcer"), `${counted(lists.faults.answer.total, "fault")} now`);
  } else if (before && status.changes.block > before.changes.block) {
    setText($("announcer"), `${counted(lists.refusals.answer.total, "blocked change")} now`);
  }
}

function report(error) {
  summary.fail(error);
  if (!(error instanceof Failure)) console.error(error);
}

function pause() {
  return new Promise((resume) => {
    setTimeout(resume, document.hidden ? POLL_UNSEEN : POLL);
    document.onvisibilitychange = resume;
  });
}

async function start() {
  $("enlarge").addEventListener("click", () =>
    $("enlarge").setAttribute("aria-pressed", document.body.classList.toggle("tall")),
  );
  addEventListener(
    "keydown",
    (event) => event.key === "Escape" && !event.target.matches("input, select") && open(null),
  );
  tabs.show(source.live ? "changes" : "path");
  await refresh().catch(report);
  const [first] = source.live ? [] : lists.violations.answer.violations;
  if (first) choose("violations", first.id);
  while (source.live) {
    await pause();
    await refresh().catch(report);
  }
}

start();
