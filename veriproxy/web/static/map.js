// The picture of the topology. Marks keep their size as it zooms, and detail appears where there is room:
// dots, then named boxes, then hosts and port numbers.
import { $, fill, h, place, render, svg } from "./dom.js";
import { byName, condition, counted, splitPort } from "./format.js";
import { Room, arrowhead, curve, leaving, shortened, textWidth } from "./geometry.js";
import { layOut } from "./layout.js";
import { drawRoutes } from "./routes.js";
import { Viewport } from "./viewport.js";

const FEW = 12; // switches; so many are drawn with their hosts even in a small window
const BOX_HEIGHT = 28;
const MOST_HOSTS = 6; // around one switch; the last then stands for the rest

export class TopologyMap {
  #element = $("map");
  #layers = { wires: svg("g"), details: svg("g"), switches: svg("g"), routes: svg("g"), captions: svg("g") };
  #view = new Viewport(this.#element, () => this.#redraw());
  #onChoose;
  #shape;
  #frame;
  #places = new Map();
  #pairs = new Set();
  #spacing = 1;
  #nodes = new Map();
  #wires = [];
  #routes = [];
  #chosen = null;

  /** `onChoose` gets the name of a switch that is clicked. */
  constructor(onChoose) {
    this.#onChoose = onChoose;
    fill(this.#element, Object.values(this.#layers));
  }

  update(network) {
    for (const device of network.switches) this.#nodes.get(device.name)?.describe(device);
    const shape = JSON.stringify([
      network.switches.map((device) => [device.name, condition(device), device.ports]),
      network.links,
      network.hosts,
    ]);
    if (shape === this.#shape) return;
    this.#shape = shape;
    const links = network.links.map((link) => ({ ...link, ends: link.ports.map(splitPort) }));
    this.#arrange(network.switches.map((device) => device.name).sort(byName), links);
    this.#nodes = new Map(network.switches.map((device) => [device.name, this.#node(device)]));
    for (const host of network.hosts) this.#nodes.get(splitPort(host.at)[0])?.hosts.push(host);
    this.#wires = this.#wire(links);
    fill(
      this.#layers.wires,
      this.#wires.map((wire) => wire.element),
    );
    fill(
      this.#layers.switches,
      [...this.#nodes.values()].map((node) => node.element),
    );
    const small = network.switches.length <= FEW,
      widest = Math.max(0, ...[...this.#nodes.values()].map((n) => n.width));
    const around = small && network.hosts.length ? 84 : network.switches.length <= 30 ? 36 : 24;
    this.#view.setContent([...this.#places.values()], { x: around + widest / 2 + 4, y: around });
    const down = links.filter((link) => !link.up).length;
    const summary = `${counted(this.#nodes.size, "switch")} and ${counted(links.length, "link")}, ${down} down`;
    this.#element.setAttribute("aria-label", `Topology of ${summary}`);
    $("map-empty").hidden = this.#nodes.size > 0;
    showLegend(network);
  }

  /** Draws these routes instead of the last. With `reveal`, the view moves to them. */
  showRoutes(routes, reveal) {
    this.#routes = routes;
    const points = routes.flatMap((route) => route.hops.map((hop) => this.#places.get(hop.switch))).filter(Boolean);
    if (reveal) this.#chosen = null;
    if (reveal && points.length && this.#nodes.size > 30) this.#view.show(points, 0.8);
    else if (reveal) this.#view.showAll();
    this.#redraw();
  }

  /** Marks a switch and its links. With `reveal`, the view closes in on it. */
  choose(name, reveal) {
    this.#chosen = name;
    if (reveal && this.#places.has(name) && this.#nodes.size > FEW) this.#view.show([this.#places.get(name)], 1.8);
    this.#redraw();
  }

  /** Switches move only when one comes or goes or two are first joined, so a link that flaps moves nothing. */
  #arrange(names, links) {
    const known = this.#pairs.size;
    for (const { ends } of links) this.#pairs.add([ends[0][0], ends[1][0]].sort().join(" "));
    const same = names.length === this.#places.size && names.every((name) => this.#places.has(name));
    if (same && known === this.#pairs.size) return;
    this.#places = layOut(
      names,
      [...this.#pairs].map((pair) => pair.split(" ")),
      this.#places,
    );
    const points = [...this.#places.values()].slice(0, 500);
    const nearest = points.map((a) => Math.min(...points.map((b) => (a === b ? 1 : Math.hypot(a.x - b.x, a.y - b.y)))));
    this.#spacing = Math.min(1, ...nearest);
  }

  #node(device) {
    const [tone] = condition(device),
      label = shortened(device.name);
    const rect = svg("rect"),
      text = svg("text", label),
      title = svg("title");
    const click = () => this.#view.dragged || this.#onChoose(device.name);
    const describe = (now) => fill(title, `${now.name}: ${condition(now)[1]}, ${counted(now.rules, "rule")}`);
    describe(device);
    return {
      name: device.name,
      tone,
      label,
      rect,
      text,
      describe,
      hosts: [],
      peers: [],
      down: new Set(device.ports.filter((port) => !port.up).map((port) => String(port.port))),
      width: Math.max(44, textWidth(label, 13) + 20),
      captionWidth: textWidth(label, 11) + 4,
      element: svg(`g.switch.${tone}`, { click }, title, rect, text),
    };
  }

  /** Links between the same two switches fan out. */
  #wire(links) {
    const bundles = new Map();
    for (const link of links) {
      const key = [link.ends[0][0], link.ends[1][0]].sort().join(" ");
      bundles.set(key, [...(bundles.get(key) ?? []), link]);
    }
    return [...bundles.values()].flatMap((bundle) =>
      bundle.map((link, index) => {
        const [from, to] = link.ends.map(([name]) => this.#nodes.get(name));
        from.peers.push(to);
        to.peers.push(from);
        const words = [link.up ? "up" : "down", link.discovered ? "discovered" : "configured"].join(", ");
        const title = svg("title", `${link.ports.join(link.one_way ? " → " : " ↔ ")}: ${words}`);
        const element = svg(`path.wire.${link.up ? "" : "down"}.${link.discovered ? "discovered" : ""}`, title);
        const bend = (index - (bundle.length - 1) / 2) * Math.min(22, 70 / bundle.length);
        return { ...link, from, to, element, bend: from.name < to.name ? bend : -bend };
      }),
    );
  }

  #redraw() {
    this.#frame ??= requestAnimationFrame(() => {
      this.#frame = null;
      this.#draw();
    });
  }

  #draw() {
    const view = this.#view,
      nodes = [...this.#nodes.values()],
      room = new Room(view.width, view.height);
    const apart = { x: this.#spacing * view.scale.x, y: this.#spacing * view.scale.y };
    const boxed = apart.y > BOX_HEIGHT + 16 && nodes.every((node) => node.width + 22 < apart.x);
    const roomy = boxed && Math.min(apart.x, apart.y) > (nodes.length <= FEW ? 60 : 110);
    const onPath = new Set(this.#routes.flatMap((route) => route.hops.map((hop) => hop.switch)));
    for (const element of [this.#element, $("legend")]) element.classList.toggle("dense", !boxed);
    this.#element.classList.toggle("tracing", onPath.size > 0);
    for (const node of nodes) {
      const dot =
        Math.min(Math.max(apart.y / 3, 6), 12) + Math.min(node.peers.length / 4, 4) + (node.tone === "good" ? 0 : 2);
      const width = boxed ? node.width : dot,
        height = boxed ? BOX_HEIGHT : dot;
      node.box = { ...view.toScreen(this.#places.get(node.name)), width, height };
      if (room.inSight(node.box, width)) room.take(node.box);
      place(node.element, { transform: `translate(${node.box.x} ${node.box.y})` });
      place(node.rect, { x: -width / 2, y: -height / 2, width, height, rx: boxed ? 6 : dot / 2 });
      place(node.text, { display: boxed ? "inline" : "none" });
      node.element.classList.toggle("on-path", onPath.has(node.name));
      node.element.classList.toggle("chosen", node.name === this.#chosen);
    }
    const details = [],
      captions = [],
      bends = new Map();
    for (const wire of this.#wires) {
      const bend = boxed ? wire.bend : wire.bend / 4,
        line = curve(wire.from.box, wire.to.box, bend);
      const near = [wire.from.name, wire.to.name].includes(this.#chosen);
      place(wire.element, { d: line.d });
      wire.element.classList.toggle("near", near);
      bends.set(wire.ports[0], bend).set(wire.ports[1], -bend);
      if (wire.one_way) details.push(arrowhead(line, boxed ? 10 : 7));
      [
        [wire.from, line.start],
        [wire.to, line.end],
      ].forEach(([node, point], end) => {
        const wanted = roomy && node.peers.length <= 8 && room.inSight(point);
        if (wanted) captions.push(portLabel(wire.ends[end][1], point, line.control, end ? -bend : bend, room));
      });
    }
    const withHosts = apart.y > 36 ? nodes.filter((node) => room.inSight(node.box, 80)) : [];
    details.push(withHosts.map((node) => drawHosts(node, room, roomy)));
    const boxes = new Map(nodes.map((node) => [node.name, node.box]));
    const bendOf = (hop) => bends.get(`${hop.switch}:${hop.out_port}`) ?? 0;
    fill(this.#layers.routes, drawRoutes(this.#routes, boxes, bendOf, room));
    fill(this.#layers.details, details);
    fill(this.#layers.captions, captions, boxed ? null : this.#captions(nodes, onPath, room));
  }

  /** As many names as fit: first those that matter now, then those with the most links. */
  #captions(nodes, onPath, room) {
    const matters = (node) => onPath.has(node.name) || node.name === this.#chosen;
    const rank = (node) => (matters(node) ? 2e6 : node.tone === "good" ? 0 : 1e6) + node.peers.length;
    const wanted = nodes
      .filter((node) => room.inSight(node.box))
      .sort((a, b) => rank(b) - rank(a))
      .slice(0, 300);
    return wanted.map((node) => {
      const strong = matters(node),
        box = strong ? { ...node.box, width: 20, height: 20 } : node.box;
      const spot =
        room.beside(box, node.captionWidth * (strong ? 1.1 : 1), 13, strong) ?? (strong && { x: box.x, y: box.y - 17 });
      return spot ? svg(`text.caption.${strong ? "on-path" : ""}`, { x: spot.x, y: spot.y }, node.label) : null;
    });
  }
}

/** A port's number, a little way along its link and to one side of it: the outer one, if the link is bent. */
function portLabel(port, from, towards, bend, room) {
  const text = shortened(port, 10),
    width = 7 * text.length;
  const length = Math.hypot(towards.x - from.x, towards.y - from.y) || 1;
  const dx = (towards.x - from.x) / length,
    dy = (towards.y - from.y) / length;
  const aside = (bend < 0 ? -1 : 1) * (7 + (Math.abs(dy) * width) / 2 + 3 * Math.abs(dx));
  const spots = [19, 33, 47].flatMap((way) =>
    [aside, -aside].map((side) => {
      const along = way + (Math.abs(dx) * width) / 2;
      return { x: from.x + dx * along - dy * side, y: from.y + dy * along + dx * side, width, height: 12 };
    }),
  );
  const spot = room.firstFree(spots);
  return spot && svg("text.port", { x: spot.x, y: spot.y }, text);
}

/** A switch's hosts fan out in the widest angle between its links. They have names only if it is `roomy`. */
function drawHosts({ box, hosts, peers, down }, room, roomy) {
  const reach = roomy ? 34 : 13;
  const angles = peers.map((peer) => Math.atan2(peer.box.y - box.y, peer.box.x - box.x)).sort((a, b) => a - b);
  const gaps = angles.map((angle, index) => [angle, (angles[index + 1] ?? angles[0] + 2 * Math.PI) - angle]);
  const [start, size] = gaps.sort((a, b) => b[1] - a[1])[0] ?? [-Math.PI / 2, 2 * Math.PI];
  const shown = hosts.slice(0, MOST_HOSTS);
  return shown.map((host, index) => {
    const angle = start + size / 2 + (index - (shown.length - 1) / 2) * Math.min(size / (shown.length + 1), 0.75);
    const cos = Math.cos(angle),
      sin = Math.sin(angle);
    const at = { x: box.x + cos * (box.width / 2 + reach), y: box.y + sin * (box.height / 2 + reach) };
    const rest = index === MOST_HOSTS - 1 ? hosts.length - index : 1;
    const label = rest > 1 ? `${rest} more` : shortened(host.name, 14),
      width = textWidth(label, 11);
    const spot = roomy && room.take({ x: at.x + cos * (10 + width / 2), y: at.y + sin * 16, width, height: 13 });
    const edge = leaving(box, at);
    room.take({ ...at, width: 12, height: 12 });
    return svg(
      `g.host.${rest === 1 && down.has(splitPort(host.at)[1]) ? "down" : ""}`,
      svg(
        "title",
        hosts
          .slice(index, index + rest)
          .map((one) => `${one.name} at ${one.at} ${one.ip ?? ""}`)
          .join("\n"),
      ),
      svg("line", { x1: edge.x, y1: edge.y, x2: at.x, y2: at.y }),
      svg("circle", { cx: at.x, cy: at.y, r: roomy ? 5 : 3.5 }),
      spot && svg("text.caption", { x: spot.x, y: spot.y }, label),
    );
  });
}

/** Only what the picture has is explained. */
function showLegend({ switches, links, hosts }) {
  const counts = new Map();
  const count = (key) => counts.set(key, (counts.get(key) ?? 0) + 1);
  for (const device of switches) count(`switch.${condition(device).join(":")}`);
  for (const { up, discovered } of links) {
    count(!up ? "wire.down:link down" : discovered ? "wire.discovered:discovered link" : "wire:configured link");
  }
  hosts.forEach(() => count("host:host"));
  const marks = {
    switch: (classes) => svg(`g.${classes}`, svg("rect", { x: 3, y: 2, width: 16, height: 10, rx: 3 })),
    wire: (classes) => svg(`path.${classes}`, { d: "M1 7H21" }),
    host: (classes) => svg(`g.${classes}`, svg("circle", { cx: 11, cy: 7, r: 4.5 })),
  };
  const kinds = Object.keys(marks),
    kindOf = (key) => key.split(/[.:]/)[0];
  const entries = [...counts].sort(([a], [b]) => kinds.indexOf(kindOf(a)) - kinds.indexOf(kindOf(b)));
  render($("legend"), entries, () =>
    entries.map(([key, total]) => {
      const [classes, words] = key.split(":");
      return h("li", svg("svg", { "aria-hidden": true }, marks[kindOf(key)](classes)), `${words} (${total})`);
    }),
  );
}
