// Curves, arrowheads and free room in the picture, in pixels. A box is its middle, a width and a height.
import { svg } from "./dom.js";

const ruler = document.createElement("canvas").getContext("2d");

export function textWidth(text, size) {
  ruler.font = `600 ${size}px ${getComputedStyle(document.body).fontFamily}`;
  return ruler.measureText(text).width;
}

/** A long name keeps its start and its end, and a datapath id loses its leading zeros. */
export function shortened(name, most = 18) {
  const letters = [...name.replace(/^0+(?=[0-9a-f]+$)(?=.{2})/, (zeros) => (name.length === 16 ? "…" : zeros))];
  return letters.length <= most
    ? letters.join("")
    : `${letters.slice(0, most - 7).join("")}…${letters.slice(-6).join("")}`;
}

/** Where the line from a box's middle towards a point is `gap` outside the box. */
export function leaving(box, towards, gap = 0) {
  const dx = towards.x - box.x,
    dy = towards.y - box.y;
  const share = Math.min((box.width / 2 + gap) / Math.abs(dx), (box.height / 2 + gap) / Math.abs(dy), 1);
  return { x: box.x + dx * share, y: box.y + dy * share };
}

/** From one box to another, bent `bend` to its right. Returns the path, and the points that make it. */
export function curve(from, to, bend, gap = 0) {
  if (from === to) {
    const y = from.y - from.height / 2,
      control = { x: from.x, y: y - 56 - Math.abs(bend) };
    const start = { x: from.x - 6, y },
      end = { x: from.x + 6, y };
    return {
      start,
      control,
      end,
      d: `M${start.x} ${y}C${from.x - 40} ${control.y} ${from.x + 40} ${control.y} ${end.x} ${y}`,
    };
  }
  const dx = to.x - from.x,
    dy = to.y - from.y,
    length = Math.hypot(dx, dy) || 1;
  const control = { x: from.x + dx / 2 - (2 * bend * dy) / length, y: from.y + dy / 2 + (2 * bend * dx) / length };
  const start = leaving(from, control, gap),
    end = leaving(to, control, gap);
  return { start, control, end, d: `M${start.x} ${start.y}Q${control.x} ${control.y} ${end.x} ${end.y}` };
}

/** The point that is a share of the way along a curve. */
export function along({ start, control, end }, share) {
  const mix = (axis) =>
    (1 - share) ** 2 * start[axis] + 2 * share * (1 - share) * control[axis] + share ** 2 * end[axis];
  return { x: mix("x"), y: mix("y") };
}

export function arrowhead({ control, end }, size) {
  const angle = (Math.atan2(end.y - control.y, end.x - control.x) * 180) / Math.PI;
  const d = `M2 0L${2 - size} ${size / 2.2}V${-size / 2.2}Z`;
  return svg("path.tip", { d, transform: `translate(${end.x} ${end.y}) rotate(${angle})` });
}

/** Hands out places that overlap nothing that has one already. */
export class Room {
  #taken = [];

  constructor(width, height) {
    this.width = width;
    this.height = height;
  }

  take(box) {
    this.#taken.push(box);
    return box;
  }

  /** A free place of this size next to `box`, or undefined. The `corners` are less plainly the box's own. */
  beside(box, width, height, corners, gap = 1) {
    const dx = (box.width + width) / 2 + gap,
      dy = (box.height + height) / 2 + gap;
    const offsets = [
      [0, -dy],
      [0, dy],
      [dx, 0],
      [-dx, 0],
      [dx, -dy],
      [-dx, -dy],
      [dx, dy],
      [-dx, dy],
    ].slice(0, corners ? 8 : 4);
    return this.firstFree(offsets.map(([x, y]) => ({ x: box.x + x, y: box.y + y, width, height })));
  }

  firstFree(boxes) {
    const free = boxes.find((box) => this.#isFree(box));
    return free && this.take(free);
  }

  inSight({ x, y }, margin = 0) {
    return x > -margin && y > -margin && x < this.width + margin && y < this.height + margin;
  }

  #isFree(box) {
    const { x, y, width, height } = box;
    const inside = x > width / 2 && y > height / 2 && x < this.width - width / 2 && y < this.height - height / 2;
    return (
      inside &&
      this.#taken.every(
        (other) =>
          2 * Math.abs(other.x - x) >= other.width + width || 2 * Math.abs(other.y - y) >= other.height + height,
      )
    );
  }
}
