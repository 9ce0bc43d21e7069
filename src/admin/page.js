// @ts-check
// The status page. It polls /status and renders it, and sends the query form to /query.
// Everything from outside is set as text, never as markup.
"use strict";

/**
 * @typedef {{address: string, host: string, state: string, health: string, weight: number, backup: boolean,
 *   connections: number, active: number, waiting: number, requests: number, failures: number,
 *   latency_seconds: number | null, last_error: string | null}} Server
 * @typedef {{name: string, description: string, protocol: string, state: string,
 *   balance: string | null, servers: Server[], dns_errors: string[], error?: string | null}} Upstream
 * @typedef {{relation?: string, topic?: string, when: Record<string, string[]>, listeners: string[],
 *   clients: string[], to: string[]}} Route
 * @typedef {{name: string, protocol: string, address: string, tls: boolean, connections: number}} Listener
 * @typedef {{name: string, version: string, started: string, draining: boolean, queries: boolean,
 *   reload: {error: string | null, loaded: string}, listeners: Listener[], routes: Route[],
 *   upstreams: Upstream[], certificates: {file: string, expires: string}[],
 *   relations: {name: string, attributes: string[], common_name: string}[]}} Status
 * @typedef {{error?: string, attributes: string[], matches: number, rows: string[][], faults: string[]}} Answer
 * @typedef {string | number | Node} Cell
 */

const REFRESH_MS = 2000;
const FETCH_TIMEOUT_MS = 5 * REFRESH_MS;
const DAY_MS = 86_400_000;

/** @param {string} id */
const byId = (id) => /** @type {HTMLInputElement} */ (document.getElementById(id));

/** @param {string} tag @param {string} className @param {...(string | Node)} children */
function element(tag, className, ...children) {
  const node = document.createElement(tag);
  node.className = className;
  node.append(...children);
  return node;
}

/**
 * Makes a label that is coloured for `state`: good for "up", bad for "down", or else a warning.
 * @param {string} text @param {string} state
 */
function badge(text, state = text) {
  const tone = { up: "good", down: "bad", full: "bad" }[state] ?? "warn";
  return element("span", `badge ${tone}`, text);
}

/**
 * Makes a table. A heading that ends in `#` marks a column of numbers.
 * @param {string[]} headings @param {Cell[][]} rows
 */
function table(headings, rows) {
  /** @param {string} tag @param {Cell[]} cells */
  function row(tag, cells) {
    const children = cells.map((cell, column) => {
      const className = headings[column].endsWith("#") ? "number" : "";
      return element(tag, className, typeof cell === "number" ? cell.toLocaleString() : cell);
    });
    return element("tr", "", ...children);
  }
  const head = row("th", headings.map((heading) => heading.replace(/#$/, "")));
  return element("table", "", head, ...rows.map((cells) => row("td", cells)));
}

/** @param {string} time */
const localTime = (time) => new Date(time).toLocaleString();

/** @param {Upstream} upstream */
function upstreamTitle(upstream) {
  const details = [upstream.protocol];
  if (upstream.servers.length > 1 && upstream.balance) details.push(upstream.balance);
  if (upstream.description && upstream.description !== upstream.name) details.push(upstream.description);
  return element("div", "", element("strong", "", upstream.name), element("div", "quiet", details.join(" · ")));
}

/** @param {Server} server */
function serverLabel(server) {
  const details = [server.address];
  if (!server.address.includes(server.host)) details.push(server.host);
  if (server.weight !== 1) details.push(`weight ${server.weight}`);
  if (server.backup) details.push("backup");
  return details.join(" · ");
}

/**
 * Returns a row for each server and each DNS error, or one row for an upstream that has neither.
 * @param {Upstream} upstream @returns {Cell[][]}
 */
function upstreamRows(upstream) {
  const blanks = Array(6).fill("–");
  /** @type {Cell[][]} */
  const rows = upstream.servers.map((server) => [
    serverLabel(server),
    badge(server.state === "drained" ? `drained, ${server.health}` : server.state),
    server.connections,
    server.active,
    server.waiting,
    server.requests,
    server.failures,
    server.latency_seconds === null || server.state !== "up" ? "–" : `${(server.latency_seconds * 1000).toFixed(1)} ms`,
    server.last_error ?? "–",
  ]);
  for (const error of upstream.dns_errors) {
    rows.push(["DNS", badge("failing"), ...blanks, error]);
  }
  if (rows.length === 0) {
    rows.push([upstream.balance ? "no address yet" : "local", badge(upstream.state), ...blanks, upstream.error ?? "–"]);
  }
  return rows.map((cells, index) => [index === 0 ? upstreamTitle(upstream) : "", ...cells]);
}

/** @param {Route} route @param {number} index @returns {Cell[]} */
function routeRow(route, index) {
  const conditions = Object.entries({ ...route.when, listener: route.listeners, client: route.clients })
    .filter(([, values]) => values.length > 0)
    .map(([name, values]) => `${name} is ${values.join(" or ")}`);
  return [index + 1, route.relation ?? route.topic ?? "", conditions.join("\n") || "always", route.to.join(", ")];
}

/** @param {Listener} listener @returns {Cell[]} */
function listenerRow(listener) {
  const protocol = listener.tls ? `${listener.protocol} over TLS` : listener.protocol;
  return [listener.name, protocol, listener.address, listener.connections];
}

/** @param {{file: string, expires: string}} certificate @returns {Cell[]} */
function certificateRow({ file, expires }) {
  const days = Math.floor((Date.parse(expires) - Date.now()) / DAY_MS);
  const timeLeft = days < 0 ? badge("expired", "down") : badge(`${days} days`, days < 14 ? "soon" : "up");
  return [file, localTime(expires), timeLeft];
}

/** @param {Status} status */
function summary(status) {
  if (status.draining) return badge("Shutting down", "down");
  const up = status.upstreams.filter((upstream) => upstream.state === "up").length;
  const total = status.upstreams.length;
  return up < total ? badge(`${up} of ${total} upstreams fully up`) : badge("All upstreams up", "up");
}

/**
 * Updates the query form, but leaves alone what the operator has typed or chosen.
 * @param {Status} status
 */
function updateQueryForm(status) {
  byId("query-form").hidden = !status.queries;
  byId("off").hidden = status.queries;
  const names = [...new Set(status.listeners.map((listener) => listener.name))];
  if (byId("listener").textContent !== names.join("")) {
    byId("listener").replaceChildren(...names.map((name) => new Option(name)));
  }
  byId("attributes").textContent = status.relations.map((relation) => `${relation.name}: ${relation.attributes.join(", ")}`).join(" — ");
  const [first] = status.relations;
  // A gateway that only serves SMQP has no relation.
  if (first) {
    byId("sql").defaultValue ||= `select * from ${first.name} where ${first.common_name} = "ok*"`;
  }
}

/** @param {string | null} text */
function setAlert(text) {
  byId("alert").hidden = !text;
  byId("alert").textContent = text;
}

/** @param {Status} status */
function render(status) {
  document.title = `${status.name} · nomengate`;
  byId("name").textContent = status.name;
  byId("summary").replaceChildren(summary(status));
  byId("about").textContent = `nomengate ${status.version} · started ${localTime(status.started)} · configuration loaded ${localTime(status.reload.loaded)}`;
  setAlert(status.reload.error && `The last reload failed, and the earlier configuration is still running.\n${status.reload.error}`);
  const headings = ["Upstream", "Server", "State", "Connections#", "Active#", "Waiting#", "Requests#", "Failures#", "Latency#", "Last error"];
  byId("upstreams").replaceChildren(table(headings, status.upstreams.flatMap(upstreamRows)));
  byId("routes").replaceChildren(table(["#", "Relation or topic", "When", "To"], status.routes.map(routeRow)));
  byId("listeners").replaceChildren(table(
    ["Name", "Protocol", "Address", "Connections#"],
    status.listeners.map(listenerRow),
  ));
  byId("certificate-section").hidden = status.certificates.length === 0;
  byId("certificates").replaceChildren(table(["File", "Expires", "Left"], status.certificates.map(certificateRow)));
  updateQueryForm(status);
}

async function refresh() {
  const controller = new AbortController();
  setTimeout(() => controller.abort(), FETCH_TIMEOUT_MS);
  try {
    const response = await fetch("status", { signal: controller.signal });
    render(await response.json());
  } catch {
    byId("summary").replaceChildren(badge("Not answering", "down"));
    setAlert("The gateway does not answer. What is shown here is the last that was seen.");
  }
  setTimeout(refresh, REFRESH_MS);
}

/** @param {Answer} answer */
function answerElements(answer) {
  if (answer.error) return [element("p", "bad", answer.error)];
  const shown = answer.rows.length < answer.matches ? `, of which the first ${answer.rows.length} are shown` : "";
  const count = `${answer.matches} ${answer.matches === 1 ? "record" : "records"}${shown}.`;
  const completeness = answer.faults.length > 0 ? badge("Partial") : badge("Complete", "up");
  const elements = [element("p", "", completeness, ` ${count}`)];
  for (const fault of answer.faults) {
    elements.push(element("p", "warn", fault));
  }
  if (answer.rows.length > 0) {
    elements.push(table(answer.attributes, answer.rows.map((row) => row.map((value) => value || "–"))));
  }
  return elements;
}

byId("query-form").addEventListener("submit", async (event) => {
  event.preventDefault();
  byId("answer").replaceChildren(element("p", "quiet", "Searching…"));
  const body = JSON.stringify({ sql: byId("sql").value, listener: byId("listener").value, by_words: byId("by-words").checked });
  try {
    const response = await fetch("query", { method: "POST", headers: { "Content-Type": "application/json" }, body });
    byId("answer").replaceChildren(...answerElements(await response.json()));
  } catch {
    byId("answer").replaceChildren(element("p", "bad", "The gateway did not answer the query."));
  }
});

refresh();
