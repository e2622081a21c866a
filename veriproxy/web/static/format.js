// Numbers, times and rules as the page spells them.
import { h } from "./dom.js";

export const number = (value) => value.toLocaleString("en");

export function counted(count, noun) {
  return `${number(count)} ${noun}${count === 1 ? "" : noun.endsWith("ch") ? "es" : "s"}`;
}

export function duration(microseconds) {
  const [unit, size] = microseconds >= 1e6 ? ["s", 1e6] : microseconds >= 1e3 ? ["ms", 1e3] : ["µs", 1];
  const value = microseconds / size;
  return `${Number(value.toPrecision(value < 100 ? 2 : 3))} ${unit}`;
}

/** The local time of day, with the date if that is not today's. */
export function clock(time, { date = false } = {}) {
  const moment = new Date(time);
  const two = (value) => String(value).padStart(2, "0");
  const day = `${moment.getFullYear()}-${two(moment.getMonth() + 1)}-${two(moment.getDate())} `;
  const today = moment.toDateString() === new Date().toDateString();
  return (date || !today ? day : "") + [moment.getHours(), moment.getMinutes(), moment.getSeconds()].map(two).join(":");
}

/** A rule, a match or a change. It wraps after a comma, and its actions stand out. */
export function spelt(text) {
  const wrapped = (part) => part.split(/(?<=,)/).flatMap((piece) => [piece, h("wbr")]);
  const at = text.includes("actions=") ? text.indexOf("actions=") : text.length;
  return h("code", wrapped(text.slice(0, at)), h("span.actions", wrapped(text.slice(at))));
}

export const byName = new Intl.Collator("en", { numeric: true }).compare;

/** A port is SWITCH:PORT, and only the port's name may have more colons. */
export function splitPort(text) {
  const at = text.indexOf(":");
  return [text.slice(0, at), text.slice(at + 1)];
}

/** How a switch is doing: a tone and a word. */
export function condition(device) {
  if (device.state === "unseen") return ["idle", "not seen yet"];
  if (device.connections?.length === 0) return ["bad", "disconnected"];
  if (device.state === "uncertain") return ["doubt", "uncertain"];
  return ["good", device.connections ? "connected" : "known"];
}
