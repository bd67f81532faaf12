// @ts-check
// The status page. Names come from the wire, so all that is shown is set as text, never as markup.

/**
 * @typedef {{calls: number, seconds: number}} Times
 * @typedef {{origin: string, interface: string, operation: string, outcomes: Record<string, number>,
 *   hits: Times, forwarded: Times, reads: number, shadow_reads: number, shadow_hits: number, wrong: number}} Row
 * @typedef {{name: string, addresses: string[], served_at: string, is_up: ?boolean}} Origin
 * @typedef {{origin: string, home: ?string, is_home: boolean, is_leased: boolean, lease_seconds: ?number, holdings: number}} Home
 * @typedef {{name: string, address: string, is_up: ?boolean, disagrees_on: ?string, is_neighbour: boolean,
 *   round_trip_seconds: ?number}} Member
 * @typedef {{version: string, uptime_seconds: number, entries: number, bytes: number, operations: Row[], total: Row,
 *   origins: Origin[], mesh: ?{node: string, homes: Home[], nodes: Member[]}}} Status
 * @typedef {{at: number, ratio: number, shadow: number, hit: number, forwarded: number, rate: number}} Point
 * @typedef {string | {bad: string}} Cell
 */

const CHART_SECONDS = 120;
/** @type {Point[]} */
let points = [];
/** @type {?Status} */
let previous = null;

const byId = (/** @type {string} */ id) => /** @type {HTMLElement} */ (document.getElementById(id));
const count = (/** @type {number} */ n) => Math.round(n).toLocaleString("en");
const percent = (/** @type {number} */ share) => (Number.isFinite(share) ? `${(share * 100).toFixed(1)}%` : "-");
const mean = (/** @type {Times} */ times) => times.seconds / times.calls;
const calls = (/** @type {Row} */ row) => row.hits.calls + row.forwarded.calls;

/** @param {number} seconds */
function time(seconds) {
  if (!Number.isFinite(seconds)) return "-";
  /** @type {[number, string][]} */
  const units = [[86400, "d"], [3600, "h"], [60, "min"], [1, "s"], [1e-3, "ms"]];
  const [size, unit] = units.find(([size]) => seconds >= size) ?? [1e-6, "µs"];
  return `${Number((seconds / size).toPrecision(3))} ${unit}`;
}

/** @param {string} tag @param {Cell} content @param {string} [kind] */
function element(tag, content, kind = "") {
  const made = document.createElement(tag);
  made.textContent = typeof content === "string" ? content : content.bad;
  made.className = typeof content === "string" ? kind : `${kind} bad`;
  return made;
}

/** A head that begins with `#` is that of a column of numbers.
 * @param {string} id @param {string[]} heads @param {Cell[][]} rows */
function table(id, heads, rows) {
  const line = (/** @type {string} */ tag, /** @type {Cell[]} */ cells) => {
    const row = element("tr", "");
    row.append(...cells.map((cell, at) => element(tag, cell, heads[at].startsWith("#") ? "number" : "")));
    return row;
  };
  byId(id).replaceChildren(line("th", heads.map((head) => head.replace("#", ""))), ...rows.map((row) => line("td", row)));
}

/** `height` takes a value to 0 at the bottom and 1 at the top.
 * @param {string} id @param {[number, string][]} ticks @param {(value: number) => number} height
 * @param {Record<string, (point: Point) => number>} lines */
function chart(id, ticks, height, lines) {
  const shape = (/** @type {string} */ tag, /** @type {object} */ attributes, text = "") => {
    const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
    for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
    made.textContent = text;
    return made;
  };
  const now = points.at(-1)?.at ?? 0;
  const span = Math.max(10, now - (points[0]?.at ?? 0));
  const y = (/** @type {number} */ value) => 130 - 122 * Math.min(1, Math.max(0, height(value)));
  const grid = ticks.flatMap(([value, label]) => [
    shape("line", { x1: 46, x2: 556, y1: y(value), y2: y(value) }),
    shape("text", { x: 40, y: y(value) + 3, "text-anchor": "end" }, label),
  ]);
  const paths = Object.entries(lines).map(([kind, value]) => {
    // A second with no such calls leaves a gap.
    const steps = points.map((point, at) => {
      const place = `${556 - (510 * (now - point.at)) / span} ${y(value(point))}`;
      if (!Number.isFinite(value(point))) return "";
      return at > 0 && Number.isFinite(value(points[at - 1])) ? `L${place}` : `M${place}h0`;
    });
    return shape("path", { class: kind, d: steps.join("") });
  });
  const ends = [shape("text", { x: 46, y: 146 }, `${Math.round(span)} s ago`), shape("text", { x: 556, y: 146, "text-anchor": "end" }, "now")];
  byId(id).replaceChildren(...grid, ...ends, ...paths);
}

/** Adds what has happened since the last status to the charts. @param {Status} status */
function record(status) {
  const at = status.uptime_seconds;
  if (previous && at > previous.uptime_seconds) {
    const before = previous.total;
    const since = (/** @type {(row: Row) => number} */ value) => value(status.total) - value(before);
    points.push({
      at,
      ratio: since((it) => it.hits.calls) / since((it) => it.reads),
      shadow: since((it) => it.shadow_hits) / since((it) => it.shadow_reads),
      hit: since((it) => it.hits.seconds) / since((it) => it.hits.calls),
      forwarded: since((it) => it.forwarded.seconds) / since((it) => it.forwarded.calls),
      rate: since(calls) / (at - previous.uptime_seconds),
    });
  }
  points = points.filter((point) => point.at <= at && point.at > at - CHART_SECONDS);
  previous = status;
}

/** @param {Status} status */
function showFigures({ total, entries, bytes }) {
  const wrong = (/** @type {number} */ n) => (n > 0 ? { bad: count(n) } : "0");
  /** @type {[Cell, string][]} */
  const figures = [
    [percent(total.hits.calls / total.reads), "of reads have hit"],
    [count(points.at(-1)?.rate ?? 0), "calls a second"],
    [count(calls(total)), "calls"],
    [count(entries), `entries in ${(bytes / 2 ** 20).toFixed(1)} MiB`],
    [wrong(total.wrong), "hits found wrong"],
  ];
  byId("figures").replaceChildren(...figures.map(([value, label]) => {
    const card = element("div", label);
    card.prepend(element("b", value));
    return card;
  }));
  const shares = [0, 0.25, 0.5, 0.75, 1].map((share) => /** @type {[number, string]} */ ([share, `${share * 100}%`]));
  chart("ratio", shares, (share) => share, { shadow: (it) => it.shadow, hits: (it) => it.ratio });
  const times = [1e-6, 1e-5, 1e-4, 1e-3, 0.01, 0.1, 1].map((it) => /** @type {[number, string]} */ ([it, time(it)]));
  chart("latency", times, (seconds) => Math.log10(seconds) / 6 + 1, { forwarded: (it) => it.forwarded, hits: (it) => it.hit });
}

/** @param {Row[]} operations */
function showOperations(operations) {
  const heads = ["Origin", "Interface", "Operation", "#Calls", "#Hit ratio", "#In shadow", "#Wrong", "#Hit", "#Forwarded", "Outcomes"];
  table("operations", heads, operations.sort((a, b) => calls(b) - calls(a)).map((row) => [
    row.origin, row.interface, row.operation, count(calls(row)), percent(row.hits.calls / row.reads),
    percent(row.shadow_hits / row.shadow_reads), row.wrong > 0 ? { bad: count(row.wrong) } : "-",
    time(mean(row.hits)), time(mean(row.forwarded)),
    Object.entries(row.outcomes).sort((a, b) => b[1] - a[1]).map(([name, n]) => `${name} ${count(n)}`).join(", "),
  ]));
}

/** @param {Status} status */
function showServers({ origins, mesh }) {
  const state = (/** @type {?boolean} */ isUp) => (isUp === null ? "not called" : isUp ? "up" : { bad: "down" });
  const lease = (/** @type {Home} */ it) =>
    it.is_home ? `${count(it.holdings)} registered` : it.is_leased ? `${time(it.lease_seconds ?? 0)} left` : { bad: "none" };
  table("origins", ["Name", "Server", "Served at", "State", ...(mesh ? ["Home", "Lease"] : [])], origins.map((origin) => {
    const home = mesh?.homes.find((it) => it.origin === origin.name);
    const cells = [origin.name, origin.addresses.join(", "), origin.served_at, state(origin.is_up)];
    return home ? [...cells, home.home ?? { bad: "none" }, lease(home)] : cells;
  }));
  byId("mesh").hidden = !mesh;
  table("nodes", ["Node", "Address", "State", "Link", "#Round trip"], (mesh?.nodes ?? []).map((node) => [
    node.name, node.address,
    node.name === mesh?.node ? "this node" : node.disagrees_on ? { bad: `other ${node.disagrees_on}` } : state(node.is_up),
    node.is_neighbour ? "neighbour" : "-", time(node.round_trip_seconds ?? NaN),
  ]));
}

/** @param {string} path */
async function get(path) {
  const token = sessionStorage.getItem("token");
  const response = await fetch(path, { headers: token ? { Authorization: `Bearer ${token}` } : {} });
  byId("login").hidden = response.status !== 401;
  return response;
}

async function showStatus() {
  try {
    const response = await get("status");
    if (!response.ok) throw new Error(await response.text());
    /** @type {Status} */
    const status = await response.json();
    record(status);
    byId("about").textContent = `${status.version}${status.mesh ? `, node ${status.mesh.node}` : ""}, up for ${time(status.uptime_seconds)}`;
    byId("trouble").textContent = "";
    showFigures(status);
    showOperations(status.operations);
    showServers(status);
    document.querySelector("main")?.removeAttribute("hidden");
  } catch (error) {
    byId("trouble").textContent = error instanceof TypeError ? "The gateway does not answer." : String(error);
  }
}

async function showAdvice() {
  byId("advice").textContent = await get("advice").then((response) => response.text(), () => "");
}

/** @param {() => Promise<void>} show @param {number} seconds */
async function repeat(show, seconds) {
  if (!document.hidden) await show();
  setTimeout(repeat, seconds * 1000, show, seconds);
}

byId("login").addEventListener("submit", (event) => {
  event.preventDefault();
  sessionStorage.setItem("token", /** @type {HTMLInputElement} */ (byId("token")).value.replace(/[^!-~]/g, ""));
  showAdvice();
});
repeat(showStatus, 1);
repeat(showAdvice, 15);
