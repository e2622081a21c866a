// Draws paths over the topology: an arrow for each link crossed, the hops' numbers, and how each ends.
// A route is {hops, backAt, tone, ending}. Several may be drawn at once, and each then bends further out.
// One that forks has `steps` too: pairs of a hop and what comes next. An `unnumbered` one has no numbers.
import { svg } from "./dom.js";
import { along, arrowhead, curve, textWidth } from "./geometry.js";

/** `boxes` has each switch's box. `bendOf(hop)` is how far the link that a hop leaves by is bent. */
export function drawRoutes(routes, boxes, bendOf, room) {
  return routes.map((route, order) => {
    const hops = route.hops.filter((hop) => boxes.has(hop.switch));
    const steps = route.steps ?? hops.map((hop, index) => [hop, hops[index + 1] ?? route.hops[route.backAt]]);
    const legs = new Map(
      steps
        .filter(([hop, next]) => boxes.has(hop.switch) && boxes.has(next?.switch))
        .map(([hop, next]) => [`${hop.switch}:${hop.out_port} ${next.switch}`, [hop, next]]),
    );
    const pairs = new Set([...legs.values()].map(([hop, next]) => `${hop.switch} ${next.switch}`));
    const ends = [];
    const arrows = [...legs.values()].map(([hop, next]) => {
      const bothWays = pairs.has(`${next.switch} ${hop.switch}`);
      const leg = curve(
        boxes.get(hop.switch),
        boxes.get(next.switch),
        bendOf(hop) + (bothWays ? 11 : 0) + 14 * order,
        4,
      );
      ends.push(leg.start, leg.end);
      for (let share = 0.15; share < 0.9; share += 0.1) room.take({ ...along(leg, share), width: 6, height: 6 });
      return [svg("path.leg", { d: leg.d }), arrowhead(leg, 12)];
    });
    const visits = new Map();
    hops.forEach((hop, index) => visits.set(hop.switch, [...(visits.get(hop.switch) ?? []), index + 1]));
    const numbers = (route.unnumbered ? [] : [...visits]).map(([name, list]) => {
      const box = boxes.get(name),
        text = list.slice(0, 3).join(", ") + (list.length > 3 ? "…" : "");
      const corner = box.width > 24 ? clearest(box, ends) : box;
      return pill(text, room.take({ x: corner.x, y: corner.y, width: pillWidth(text), height: 18 }));
    });
    const last = boxes.get(hops.at(-1)?.switch);
    const place = last && route.ending && room.beside(last, pillWidth(route.ending), 18, true, 10);
    return svg(`g.route.${route.tone}`, arrows, numbers, place ? pill(route.ending, place) : null);
  });
}

/** The corner of a box that is farthest from the arrows. */
function clearest({ x, y, width, height }, ends) {
  const corners = [
    [-1, -1],
    [1, -1],
    [-1, 1],
    [1, 1],
  ].map(([i, j]) => ({ x: x + (i * width) / 2, y: y + (j * height) / 2 }));
  const clearance = (corner) => Math.min(30, ...ends.map((end) => Math.hypot(end.x - corner.x, end.y - corner.y)));
  return corners.reduce((best, corner) => (clearance(corner) > clearance(best) ? corner : best));
}

const pillWidth = (text) => Math.max(18, textWidth(text, 11) + 11);

function pill(text, { x, y, width, height }) {
  const shape = svg("rect", { x: x - width / 2, y: y - height / 2, width, height, rx: height / 2 });
  return svg("g.pill", shape, svg("text", { x, y }, text));
}
