// Places the switches so that distances in the picture follow distances in hops (stress majorization).
// Nothing is random, so one network always gives one picture. A link is about one unit long.

const GAP = 0.62; // the least distance between two switches
const WORK = 3e7; // pairs of switches looked at, over all rounds
const LARGEST = 2500; // switches in one part; more than that are put on a grid

/** Returns each name's {x, y}. `earlier` is the last result, which the new one is turned to resemble. */
export function layOut(names, pairs, earlier = new Map()) {
  const neighbours = new Map(names.map((name) => [name, new Set()]));
  for (const [one, other] of pairs) {
    neighbours.get(one)?.add(other);
    neighbours.get(other)?.add(one);
  }
  const order = new Map(names.map((name, index) => [name, index]));
  const seen = new Set();
  const parts = [];
  for (const name of names) {
    if (seen.has(name)) continue;
    const members = [...hopsFrom(name, neighbours).keys()].sort((a, b) => order.get(a) - order.get(b));
    members.forEach((member) => seen.add(member));
    const points = members.length > LARGEST ? grid(members.length) : spread(members, neighbours);
    mirror(members, points, earlier);
    parts.push({ members, points });
  }
  return pack(parts);
}

function hopsFrom(start, neighbours) {
  const hops = new Map([[start, 0]]);
  for (const [name, count] of hops) {
    for (const next of neighbours.get(name)) if (!hops.has(next) && neighbours.has(next)) hops.set(next, count + 1);
  }
  return hops;
}

function grid(count) {
  const columns = Math.ceil(Math.sqrt(2 * count));
  return Array.from({ length: count }, (_, index) => ({ x: index % columns, y: Math.floor(index / columns) }));
}

function spread(members, neighbours) {
  const count = members.length;
  if (count < 3) return grid(count);
  const distances = members.map((name) => {
    const hops = hopsFrom(name, neighbours);
    return Float32Array.from(members, (other) => hops.get(other));
  });
  const points = firstGuess(distances);
  const rounds = Math.max(4, Math.min(300, Math.floor(WORK / count ** 2)));
  for (let round = 0; round < rounds; round++) points.forEach((_, index) => relax(points, index, distances[index]));
  for (let round = 0; round < rounds / 2 && separate(points); round++);
  level(points);
  return points;
}

/** Each axis is how much nearer a switch is to one of two far-apart switches than to the other. */
function firstGuess(distances) {
  const farthest = (score) => distances.reduce((best, _, index) => (score(index) > score(best) ? index : best), 0);
  const west = distances[farthest((i) => distances[0][i])];
  const east = distances[farthest((i) => west[i])];
  const north = distances[farthest((i) => Math.min(west[i], east[i]))];
  const south = distances[farthest((i) => Math.min(west[i], east[i], north[i]) + north[i])];
  return distances.map((_, i) => ({
    x: (west[i] - east[i]) / 2 + 0.2 * Math.cos(2.4 * i), // twins must not start on one spot
    y: (north[i] - south[i]) / 2 + 0.2 * Math.sin(2.4 * i),
  }));
}

function relax(points, index, distances) {
  const point = points[index];
  let x = 0,
    y = 0,
    total = 0;
  for (let other = 0; other < points.length; other++) {
    if (other === index) continue;
    const dx = point.x - points[other].x,
      dy = point.y - points[other].y;
    const weight = 1 / (distances[other] * distances[other]);
    const stretch = distances[other] / (Math.sqrt(dx * dx + dy * dy) || 1);
    x += weight * (points[other].x + dx * stretch);
    y += weight * (points[other].y + dy * stretch);
    total += weight;
  }
  point.x = x / total;
  point.y = y / total;
}

/** Pushes apart those that are too close, and says whether any were. */
function separate(points) {
  let moved = false;
  points.forEach((a, index) => {
    for (let other = 0; other < index; other++) {
      const b = points[other];
      const dx = a.x - b.x || 0.001,
        dy = a.y - b.y;
      if (dx * dx + dy * dy >= 0.95 * GAP * GAP) continue;
      const push = (GAP / Math.hypot(dx, dy) - 1) / 2;
      a.x += dx * push;
      a.y += dy * push;
      b.x -= dx * push;
      b.y -= dy * push;
      moved = true;
    }
  });
  return moved;
}

/** Centres the points, and turns their long axis sideways. Where there is none, the first two lie level. */
function level(points) {
  const mean = (value) => points.reduce((sum, point) => sum + value(point), 0) / points.length;
  const cx = mean((p) => p.x),
    cy = mean((p) => p.y);
  for (const point of points) Object.assign(point, { x: point.x - cx, y: point.y - cy });
  const skew = 2 * mean((p) => p.x * p.y),
    excess = mean((p) => p.x ** 2 - p.y ** 2);
  const round = Math.hypot(skew, excess) < 0.03 * mean((p) => p.x ** 2 + p.y ** 2);
  const angle = round ? Math.atan2(points[1].y - points[0].y, points[1].x - points[0].x) : Math.atan2(skew, excess) / 2;
  const cos = Math.cos(angle),
    sin = Math.sin(angle);
  for (const p of points) Object.assign(p, { x: p.x * cos + p.y * sin, y: p.y * cos - p.x * sin });
}

/** Flips each axis to agree with the earlier picture, or else to put the first switch at the top left. */
function mirror(members, points, earlier) {
  if (members.length < 3) return;
  const known = members.flatMap((name, index) => (earlier.has(name) ? [[earlier.get(name), points[index]]] : []));
  for (const axis of ["x", "y"]) {
    const centre = known.reduce((sum, [old]) => sum + old[axis], 0) / known.length;
    const agreement = known.reduce((sum, [old, point]) => sum + (old[axis] - centre) * point[axis], 0);
    if (Math.abs(agreement) > 1e-6 ? agreement < 0 : points[0][axis] > 0) points.forEach((p) => (p[axis] = -p[axis]));
  }
}

/** The smallest box around some points. */
export function bounds(points) {
  const xs = points.map((point) => point.x),
    ys = points.map((point) => point.y);
  const left = Math.min(...xs),
    top = Math.min(...ys);
  return { left, top, width: Math.max(...xs) - left, height: Math.max(...ys) - top };
}

/** Sets the parts that no link joins side by side, in rows, the largest first. */
function pack(parts) {
  const boxes = parts.map((part) => ({ ...part, ...bounds(part.points) }));
  boxes.sort((a, b) => b.members.length - a.members.length);
  const rowWidth = Math.sqrt(2.5 * boxes.reduce((sum, box) => sum + (box.width + 1) * (box.height + 1), 0));
  const places = new Map();
  let x = 0,
    y = 0,
    rowHeight = 0;
  for (const { members, points, left, top, width, height } of boxes) {
    if (x > 0 && x + width > rowWidth) [x, y, rowHeight] = [0, y + rowHeight + 1, 0];
    members.forEach((name, i) => places.set(name, { x: x + points[i].x - left, y: y + points[i].y - top }));
    x += width + 1;
    rowHeight = Math.max(rowHeight, height);
  }
  return places;
}
