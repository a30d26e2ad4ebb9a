// Whatever comes from the API goes into the page as text, never as markup.
"use strict";

const EVENTS_KEPT = 15;
const ROWS_SHOWN = 15;
const PROBLEMS_SHOWN = 6;
const NAMES_SHOWN = 8;
const PATIENCE_MS = 5000;

const byId = (id) => document.getElementById(id);
const switchOf = (port) => port.split(":")[0];
const milliseconds = (value) => `${value.toFixed(value < 10 ? 2 : 1)} ms`;

let latest = null;
let chosen = null;
let switchNames = new Map();
let hostNames = new Map();
let shownHealth = null;

function element(tag, attributes = {}, ...children) {
  const isShape = ["g", "line", "circle", "text", "title"].includes(tag);
  const made = document.createElementNS(`http://www.w3.org/${isShape ? "2000/svg" : "1999/xhtml"}`, tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.append(...children);
  return made;
}

async function ask(path, signal) {
  const token = sessionStorage.getItem("token");
  const response = await fetch(`api/${path}`, { signal, headers: token ? { Authorization: `Bearer ${token}` } : {} });
  byId("login").hidden = response.status !== 401;
  if (!response.ok) throw new Error((await response.json()).error);
  return response;
}

function switchName(dpid) {
  return switchNames.get(dpid) || dpid.replace(/^0+(?=.)/, "");
}

const portName = (port) => `${switchName(switchOf(port))}:${port.split(":")[1]}`;

const wanted = () => byId("find").value.trim().toLowerCase();

/** Only an answer that has just come says that nothing is wrong. */
function showHealth(verdict, problems, isStale) {
  const key = JSON.stringify([verdict, problems]);
  if (key === shownHealth) return;
  shownHealth = key;
  document.body.classList.toggle("stale", isStale);
  document.title = problems.length ? `(${problems.length}) Tidegate` : "Tidegate";
  byId("trouble").className = problems.length ? "bad" : "good";
  byId("verdict").textContent = verdict;
  const items = problems.map((problem) => element("li", {}, problem));
  const rest = items.splice(PROBLEMS_SHOWN);
  const more = element("details", {}, element("summary", {}, `${rest.length} more`), ...rest);
  more.open = byId("problems").querySelector("details")?.open;
  byId("problems").replaceChildren(...items, rest.length ? more : "");
}

/** Each row has its `cells`, and may have the `id` of a route and be `bad`. Those come first. */
function fillTable(id, headings, rows) {
  const focused = document.activeElement?.dataset.route;
  const row = ({ cells, id: route, bad }) => {
    const made = element("tr", { class: `${route && route === chosen ? "chosen" : ""} ${bad ? "bad" : ""}` }, ...cells.map((cell) => element("td", { class: /^[\d.]+( ms)?$|^[a-z]{1,12}$/.test(cell) ? "figure" : "" }, String(cell))));
    if (route) Object.assign(made, { tabIndex: 0, onfocus: () => chosen !== route && draw((chosen = route)) }).dataset.route = route;
    return made;
  };
  const hadFocus = byId(id).contains(document.activeElement);
  const found = rows.filter(({ cells }) => cells.join(" ").toLowerCase().includes(wanted())).sort((a, b) => b.bad - a.bad);
  const made = found.slice(0, ROWS_SHOWN).map(row);
  const note = made.length < rows.length ? element("caption", {}, `${made.length} of ${rows.length} are shown. Use Find to see others.`) : "";
  byId(id).replaceChildren(note, element("tr", {}, ...headings.map((heading) => element("th", {}, heading))), ...made);
  byId(id).parentElement.hidden = rows.length === 0;
  if (hadFocus) made.find((each) => each.dataset.route === focused)?.focus({ preventScroll: true });
}

function routeName(id) {
  const [kind, ...parts] = id.split("/");
  const address = (mac) => hostNames.get(mac) ?? mac;
  return kind === "hosts" ? parts.map(address).join(" to ") : `${parts.join("/")}${kind === "flow" ? "" : `, ${kind}`}`;
}

function draw() {
  const { status, streams, flows, routes, cluster, domains } = latest;
  const route = [...routes, ...[...streams, ...flows].map((each) => each.route)].find((each) => each?.id === chosen) ?? streams.find((stream) => stream.route)?.route ?? routes[0];
  chosen = route?.id ?? null;
  const health = (route) => (route.state !== "active" ? route.state : route.protected ? "protected" : "unprotected");
  const isBad = (route) => route?.state !== "active" || (!route.protected && route.protection !== "none");
  const standing = ({ route, state, reason }) => [route ? health({ ...route, state }) : state, reason].filter(Boolean).join(": ");
  const way = (paths) => paths.map((path) => path.switches.map(switchName).join(" > ")).join(" and ") || "none";
  byId("summary").textContent = `${status.name}: ${status.switches} switches, ${status.links} links, ${status.hosts} hosts, ${status.routes} routes`;
  byId("legend").textContent = route ? `${routeName(route.id)}. Primary, solid: ${way(route.primary)}. Backup, dashed: ${way(route.backup)}.` : "";
  drawMap(latest, route);
  fillTable("streams", ["Name", "Deadline", "Passed", "Late", "Missing", "Lateness", "Moves", "State"], streams.map(({ name, route, counts, ...stream }) => ({
    id: route?.id,
    bad: isBad(route),
    cells: [name, milliseconds(stream.deadline_ns / 1e6), counts.passed, counts.late, counts.missing, counts.late ? milliseconds(counts.lateness_ns / 1e6) : "-", stream.moves, standing({ route, ...stream })],
  })));
  fillTable("flows", ["Name", "From", "To", "State"], flows.map((flow) => ({ id: flow.route?.id, bad: isBad(flow.route), cells: [flow.name, flow.from, flow.to, standing(flow)] })));
  fillTable("routes", ["For", "Primary", "State"], routes.map((each) => ({ id: each.id, bad: isBad(each), cells: [routeName(each.id), way(each.primary), health(each)] })));
  fillTable("instances", ["Name", "Master of", "State"], (cluster.etcd === null ? [] : cluster.instances).map(({ name, switches, alive, draining }) => ({
    bad: !alive,
    cells: [name, switches.length > NAMES_SHOWN ? `${switches.length} switches` : switches.map(switchName).join(" "), !alive ? "silent" : draining ? "drained" : "alive"],
  })));
  fillTable("domains", ["Peer", "Prefixes", "State"], domains.peers.map(({ name, summary, problem }) => ({
    bad: !summary,
    cells: [name, summary?.prefixes.join(" ") ?? "", summary ? "connected" : problem ?? "not connected"],
  })));
}

const TELL = {
  switch: (event) => `Switch ${switchName(event.switch)} ${event.connected ? "has connected" : "is gone"}`,
  link: (event) => `The link from ${portName(event.from)} to ${portName(event.to)} is ${event.up ? "up" : "down"}`,
  host: (event) => `Host ${event.addresses[0] ?? event.mac} ${event.at ? `is at ${portName(event.at)}` : "is forgotten"}`,
  loss: (event) => `${event.stream}: ${event.count} ${event.reason} at ${portName(event.at)}`,
  moved: (event) => `${event.stream} was late at ${portName(event.congested)}, and moves to its backup`,
  master: (event) => `${event.instance} is master of ${switchName(event.switch)}`,
  instance: (event) => `Instance ${event.name} is ${event.alive ? "alive" : "silent"}`,
  domain: (event) => `Domain ${event.name} is ${event.connected ? "connected" : "gone"}`,
  warning: (event) => event.message,
};

async function followEvents() {
  const reader = (await ask("events")).body.pipeThrough(new TextDecoderStream()).getReader();
  for (let rest = "", chunk; !(chunk = await reader.read()).done; ) {
    const lines = (rest + chunk.value).split("\n");
    rest = lines.pop();
    for (const event of lines.filter((line) => line.startsWith("data:")).map((line) => JSON.parse(line.slice(5)))) {
      if (!Object.hasOwn(TELL, event.type)) continue;
      const kind = ["loss", "warning"].includes(event.type) ? "bad" : "";
      byId("events").prepend(element("li", { class: kind }, `${new Date().toTimeString().slice(0, 8)} ${TELL[event.type](event)}`));
      byId("events").children[EVENTS_KEPT]?.remove();
    }
  }
}

async function refresh() {
  const paths = { status: "status", topology: "topology", streams: "streams", flows: "flows", routes: "routes", cluster: "cluster", domains: "domains" };
  const signal = AbortSignal.timeout(PATIENCE_MS);
  latest = Object.fromEntries(await Promise.all(Object.entries(paths).map(async ([key, path]) => [key, await (await ask(path, signal)).json()])));
  switchNames = new Map(latest.topology.switches.map((each) => [each.dpid, each.name]));
  hostNames = new Map(latest.topology.hosts.map((each) => [each.mac, each.addresses[0]]));
  const { healthy, problems } = latest.status;
  showHealth(healthy ? "Nothing is known to be wrong" : "What is wrong", problems, false);
  draw();
}

function showFailure(error) {
  const isSilent = ["TypeError", "TimeoutError", "AbortError"].includes(error.name);
  showHealth("The state of the network is unknown", [isSilent ? "The controller does not answer" : error.message], true);
}

async function forever(work, fail) {
  for (;;) {
    await work().catch(fail);
    await new Promise((resolve) => setTimeout(resolve, 1000));
  }
}

byId("find").oninput = () => latest && draw(zoomTo(wanted(), latest.topology));
enableZoom(() => latest && draw());
byId("token").oninput = ({ target }) => sessionStorage.setItem("token", target.value.trim());
forever(refresh, showFailure);
// Whatever ends the feed also fails the next refresh.
forever(followEvents, () => {});
