// Where the page's facts come from: the proxy's API, or the data in a file that `check --html` wrote.
import { $ } from "./dom.js";

const PATIENCE = 15000; // ms; the proxy gives up on a busy model well before

export class Failure extends Error {
  /** `status` is 0 where there was no answer. */
  constructor(message, status) {
    super(message);
    this.status = status;
  }
}

class Api {
  live = true;

  async get(path, parameters = {}, signal = AbortSignal.timeout(PATIENCE)) {
    const query = new URLSearchParams(Object.entries(parameters).filter(([, value]) => value != null));
    // The origin has no user name in it, which fetch would refuse.
    const url = new URL(`api/${path}?${query}`, location.origin + location.pathname);
    let response, text;
    try {
      response = await fetch(url, { signal });
      text = await response.text();
    } catch {
      throw new Failure("the proxy doesn't answer", 0);
    }
    const isJson = response.headers.get("Content-Type")?.startsWith("application/json");
    if (response.ok && isJson) return JSON.parse(text);
    throw new Failure(isJson ? JSON.parse(text).error : `the answer was HTTP ${response.status}`, response.status);
  }
}

class Saved {
  live = false;

  constructor(data) {
    this.data = data;
    this.tables = new Map(data.tables);
  }

  async get(path, parameters = {}) {
    const { violations } = this.data;
    const [name, id] = path.split("/");
    if (id) return violations.find((violation) => violation.id === Number(id));
    if (name === "rules") return this.rules(parameters);
    if (name !== "violations") return this.data[name];
    return {
      total: violations.length,
      uncertain: violations.filter((violation) => !violation.certain).length,
      violations: violations.slice(parameters.offset, parameters.offset + parameters.limit),
    };
  }

  /** A file has no engine, so it looks for the words as text. */
  rules({ switch: name, search, after, limit }) {
    const words = search.toLowerCase().split(/[\s,]+/);
    const saved = this.tables.get(name);
    const found = saved.filter((rule) => words.every((word) => rule.toLowerCase().includes(word)));
    const offset = after ?? 0;
    const next = offset + limit < found.length ? offset + limit : null;
    return { total: found.length, offset, rules: found.slice(offset, offset + limit), next, saved: saved.length };
  }
}

export const source = $("data") ? new Saved(JSON.parse($("data").textContent)) : new Api();
