// The Switches tab: what the picture shows, as a table.
import { $, h, link, render, setText, table, tag } from "./dom.js";
import { byName, condition, counted, number } from "./format.js";

const MOST_ROWS = 200;
const MOST_PORTS = 48; // of one switch

export class SwitchesPanel {
  #page;
  #network = { switches: [], links: [], hosts: [] };

  constructor(page) {
    this.#page = page;
    $("switches-search").addEventListener("input", () => this.update(this.#network));
  }

  /** Those in trouble come first. */
  update(network) {
    this.#network = network;
    const peers = peersOf(network),
      wanted = $("switches-search").value.trim().toLowerCase();
    const described = network.switches.map((device) => ({
      ...device,
      ports: device.ports.map((port) => ({ ...port, peers: peers.get(`${device.name}:${port.port}`) ?? [] })),
    }));
    const words = (device) => [
      device.name,
      device.datapath_id,
      condition(device)[1],
      ...device.ports.flatMap((port) => [
        port.name,
        port.up ? "" : "down",
        ...port.peers.filter((peer) => !peer.includes(":")),
      ]),
    ];
    const found = described.filter((device) => words(device).some((word) => word?.toLowerCase().includes(wanted)));
    const well = (device) => condition(device)[0] === "good";
    const shown = found.sort((a, b) => well(a) - well(b) || byName(a.name, b.name)).slice(0, MOST_ROWS);
    setText(
      $("switches-note"),
      (shown.length < found.length ? `${MOST_ROWS} of ` : "") + counted(found.length, "switch"),
    );
    render($("switches-list"), shown, () =>
      table(
        ["Switch", "State", "Rules", "Ports and connections"],
        shown.map((device) => this.#row(device)),
      ),
    );
  }

  #row(device) {
    const ports = device.ports
      .slice(0, MOST_PORTS)
      .map((port, index) => [
        index > 0 && h("span.quiet", " · "),
        this.#page.portName(device.name, port.port),
        port.peers.length > 0 && h("span.quiet", ` to ${port.peers.join(", ")}`),
        !port.up && [" ", tag("bad", "down")],
      ]);
    const controllers = (device.connections ?? [])
      .filter((one) => !one.auxiliary)
      .map((one) => `controller ${one.controller} (${one.role}, OpenFlow ${one.version})`);
    const about = [device.datapath_id && `datapath ${device.datapath_id}`, ...controllers].filter(Boolean).join(" · ");
    const more = device.ports.length - MOST_PORTS;
    return [
      h(
        "td",
        link(device.name, device.name, () => this.#page.openRules(device.name)),
      ),
      h("td", tag(...condition(device))),
      h("td", { "data-label": "rules" }, number(device.rules)),
      h(
        "td.wide",
        device.cause && h("div.message", `In doubt: ${device.cause}`),
        h("div", ports, more > 0 && ` and ${number(more)} more`),
        h("div.quiet", about),
      ),
    ];
  }
}

/** For each port, the ports and the hosts that it leads to. */
function peersOf({ links, hosts }) {
  const peers = new Map();
  const add = (port, peer) => peers.set(port, [...(peers.get(port) ?? []), peer]);
  for (const {
    ports: [one, other],
    one_way: oneWay,
    discovered,
  } of links) {
    const remark = discovered ? " (discovered)" : "";
    add(one, other + remark);
    if (!oneWay) add(other, one + remark);
  }
  for (const host of hosts) add(host.at, host.name);
  return peers;
}
