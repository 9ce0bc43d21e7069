// @ts-check
// Draws /status. Everything from outside is set as text, never as markup.
"use strict";

/**
 * @typedef {{address: string, host: string, state: string, weight: number, backup: boolean,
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
const DAY_MS = 86_400_000;

/** @param {string} id */
const part = (id) => /** @type {HTMLInputElement} */ (document.getElementById(id));

/** @param {string} tag @param {string} className @param {...(string | Node)} children */
function element(tag, className, ...children) {
  const node = document.createElement(tag);
  node.className = className;
  node.append(...children);
  return node;
}

/** @param {string} text @param {string} state */
function badge(text, state = text) {
  const tone = { up: "good", down: "bad" }[state] ?? "warn";
  return element("span", `badge ${tone}`, text);
}

/**
 * A heading that ends in `#` is for numbers.
 * @param {string[]} headings @param {Cell[][]} rows
 */
function table(headings, rows) {
  /** @param {string} tag @param {Cell[]} cells */
  const row = (tag, cells) =>
    element("tr", "", ...cells.map((cell, at) =>
      element(tag, headings[at].endsWith("#") ? "number" : "", typeof cell === "number" ? cell.toLocaleString() : cell)));
  const head = row("th", headings.map((heading) => heading.replace(/#$/, "")));
  return element("table", "", head, ...rows.map((cells) => row("td", cells)));
}

/** @param {string} time */
const local = (time) => new Date(time).toLocaleString();

/** @param {Upstream} upstream @returns {Cell[][]} */
function upstreamRows(upstream) {
  const about = [upstream.protocol, upstream.servers.length > 1 && upstream.balance, upstream.description !== upstream.name && upstream.description];
  const title = element("div", "", element("strong", "", upstream.name), element("div", "quiet", about.filter(Boolean).join(" · ")));
  const blanks = Array(6).fill("–");
  /** @type {Cell[][]} */
  const rows = upstream.servers.map((server) => [
    [server.address, !server.address.includes(server.host) && server.host, server.weight !== 1 && `weight ${server.weight}`, server.backup && "backup"].filter(Boolean).join(" · "),
    badge(server.state),
    server.connections,
    server.active,
    server.waiting,
    server.requests,
    server.failures,
    server.latency_seconds === null || server.state !== "up" ? "–" : `${(server.latency_seconds * 1000).toFixed(1)} ms`,
    server.last_error ?? "–",
  ]);
  rows.push(...upstream.dns_errors.map((error) => ["DNS", badge("failing"), ...blanks, error]));
  if (rows.length === 0) {
    rows.push([upstream.balance ? "no address yet" : "local", badge(upstream.state), ...blanks, upstream.error ?? "–"]);
  }
  return rows.map((cells, at) => [at === 0 ? title : "", ...cells]);
}

/** @param {Route} route @param {number} at @returns {Cell[]} */
function routeRow(route, at) {
  const conditions = Object.entries({ ...route.when, listener: route.listeners, client: route.clients })
    .filter(([, values]) => values.length > 0)
    .map(([name, values]) => `${name} is ${values.join(" or ")}`);
  return [at + 1, route.relation ?? route.topic ?? "", conditions.join("\n") || "always", route.to.join(", ")];
}

/** @param {Status} status */
function summary(status) {
  const troubled = status.upstreams.filter((upstream) => upstream.state !== "up").length;
  const total = status.upstreams.length;
  if (status.draining) return badge("Shutting down", "down");
  return troubled ? badge(`${total - troubled} of ${total} upstreams fully up`) : badge("All upstreams up", "up");
}

/**
 * Leaves alone what the operator has typed or chosen.
 * @param {Status} status
 */
function prepareTrial(status) {
  part("trial").hidden = !status.queries;
  part("off").hidden = status.queries;
  const names = [...new Set(status.listeners.map((listener) => listener.name))];
  if (part("listener").textContent !== names.join("")) {
    part("listener").replaceChildren(...names.map((name) => new Option(name)));
  }
  part("attributes").textContent = status.relations.map((own) => `${own.name}: ${own.attributes.join(", ")}`).join(" — ");
  const [first] = status.relations;
  part("sql").defaultValue ||= `select * from ${first.name} where ${first.common_name} = "ok*"`;
}

/** @param {string | null} text */
function warn(text) {
  part("alert").hidden = !text;
  part("alert").textContent = text;
}

/** @param {Status} status */
function draw(status) {
  document.title = `${status.name} · nomengate`;
  part("name").textContent = status.name;
  part("summary").replaceChildren(summary(status));
  part("about").textContent = `nomengate ${status.version} · started ${local(status.started)} · configuration loaded ${local(status.reload.loaded)}`;
  warn(status.reload.error && `The last reload failed, and the earlier configuration is still running.\n${status.reload.error}`);
  const headings = ["Upstream", "Server", "State", "Connections#", "Active#", "Waiting#", "Requests#", "Failures#", "Latency#", "Last error"];
  part("upstreams").replaceChildren(table(headings, status.upstreams.flatMap(upstreamRows)));
  part("routes").replaceChildren(table(["#", "Relation or topic", "When", "To"], status.routes.map(routeRow)));
  part("listeners").replaceChildren(table(
    ["Name", "Protocol", "Address", "Connections#"],
    status.listeners.map((own) => [own.name, own.protocol + (own.tls ? " over TLS" : ""), own.address, own.connections]),
  ));
  part("certificate-section").hidden = status.certificates.length === 0;
  part("certificates").replaceChildren(table(["File", "Expires", "Left"], status.certificates.map(({ file, expires }) => {
    const days = Math.floor((Date.parse(expires) - Date.now()) / DAY_MS);
    return [file, local(expires), days < 0 ? badge("expired", "down") : badge(`${days} days`, days < 14 ? "soon" : "up")];
  })));
  prepareTrial(status);
}

async function refresh() {
  const patience = new AbortController();
  setTimeout(() => patience.abort(), 5 * REFRESH_MS);
  try {
    draw(await (await fetch("status", { signal: patience.signal })).json());
  } catch {
    part("summary").replaceChildren(badge("Not answering", "down"));
    warn("The gateway does not answer. What is shown here is the last that was seen.");
  }
  setTimeout(refresh, REFRESH_MS);
}

/** @param {Answer} answer */
function answerParts(answer) {
  if (answer.error) return [element("p", "bad", answer.error)];
  const shown = answer.rows.length < answer.matches ? `, of which the first ${answer.rows.length} are shown` : "";
  const count = `${answer.matches} ${answer.matches === 1 ? "record" : "records"}${shown}.`;
  return [
    element("p", "", answer.faults.length ? badge("Partial") : badge("Complete", "up"), ` ${count}`),
    ...answer.faults.map((fault) => element("p", "warn", fault)),
    ...(answer.rows.length ? [table(answer.attributes, answer.rows.map((row) => row.map((value) => value || "–")))] : []),
  ];
}

part("trial").addEventListener("submit", async (event) => {
  event.preventDefault();
  part("answer").replaceChildren(element("p", "quiet", "Searching…"));
  const body = JSON.stringify({ sql: part("sql").value, listener: part("listener").value, by_words: part("by-words").checked });
  try {
    const response = await fetch("query", { method: "POST", headers: { "Content-Type": "application/json" }, body });
    part("answer").replaceChildren(...answerParts(await response.json()));
  } catch {
    part("answer").replaceChildren(element("p", "bad", "The gateway did not answer the query."));
  }
});

refresh();
