// Whatever comes from the API goes into the page as text, never as markup.
"use strict";

const COLOURS = ["#1d2733", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#7a5195"];
const SPACING = 150;
const HOSTS_SHOWN = 4;
const EVENTS_KEPT = 100;

const byId = (id) => document.getElementById(id);
const switchOf = (port) => port.split(":")[0];
const milliseconds = (value) => `${value.toFixed(value < 10 ? 2 : 1)} ms`;

let latest = null;
let chosen = null;
let layout = { key: null, places: new Map() };

function element(tag, attributes = {}, ...children) {
  const isShape = ["g", "line", "circle", "text", "title"].includes(tag);
  const made = document.createElementNS(`http://www.w3.org/${isShape ? "2000/svg" : "1999/xhtml"}`, tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.append(...children);
  return made;
}

async function ask(path) {
  const token = sessionStorage.getItem("token");
  const response = await fetch(`api/${path}`, { headers: token ? { Authorization: `Bearer ${token}` } : {} });
  byId("login").hidden = response.status !== 401;
  if (!response.ok) throw new Error((await response.json()).error);
  return response;
}

function switchName(dpid) {
  return latest?.topology.switches.find((each) => each.dpid === dpid)?.name || dpid.replace(/^0+(?=.)/, "");
}

const portName = (port) => `${switchName(switchOf(port))}:${port.split(":")[1]}`;

/** Makes distances on the page like those in hops, by descending their stress. */
function arrange({ switches, links }) {
  const key = JSON.stringify([switches.map((each) => each.dpid), links.map((link) => [link.from, link.to])]);
  if (key === layout.key) return layout.places;
  const index = new Map(switches.map((each, number) => [each.dpid, number]));
  const neighbours = switches.map(() => []);
  for (const link of links) {
    const [a, b] = [link.from, link.to].map((port) => index.get(switchOf(port)));
    if (a === undefined || b === undefined) continue;
    neighbours[a].push(b);
    neighbours[b].push(a);
  }
  const springs = [];
  switches.forEach((_, source) => {
    const hops = new Map([[source, 0]]);
    for (const [node, count] of hops) for (const next of neighbours[node]) if (!hops.has(next)) hops.set(next, count + 1);
    for (let other = 0; other < source; other++) springs.push([source, other, hops.get(other) ?? Math.sqrt(switches.length) + 1]);
  });
  let seed = 1;
  const random = () => (seed = (seed * 16807) % 2147483647) / 2147483647;
  // Switches that were there stay about where they were.
  const isFresh = !switches.every((each) => layout.places.has(each.dpid));
  const points = switches.map((each) => (isFresh ? [random(), random()] : layout.places.get(each.dpid).map((value) => value / SPACING)));
  const first = isFresh ? switches.length ** 2 : 1;
  for (let round = 0; round < 30; round++) {
    const rate = first * (0.02 / first) ** (round / 29);
    for (let turn = 0; turn < springs.length; turn++) {
      const pick = turn + Math.floor(random() * (springs.length - turn));
      [springs[turn], springs[pick]] = [springs[pick], springs[turn]];
      const [a, b, hops] = springs[turn];
      const gap = [0, 1].map((axis) => points[a][axis] - points[b][axis]);
      const length = Math.hypot(...gap) || 1;
      const step = (Math.min(1, rate / hops ** 2) * (hops - length)) / 2 / length;
      gap.forEach((part, axis) => ([points[a][axis], points[b][axis]] = [points[a][axis] + step * part, points[b][axis] - step * part]));
    }
  }
  layout = { key, places: new Map(switches.map((each, number) => [each.dpid, points[number].map((value) => value * SPACING)])) };
  return layout.places;
}

/** The direction from a switch in which it has the most room. */
function freeAngle(dpid, links, places) {
  const [x, y] = places.get(dpid);
  const others = links.map((link) => [link.from, link.to].map(switchOf)).filter((ends) => ends.includes(dpid));
  const angles = others.map((ends) => places.get(ends.find((end) => end !== dpid))).filter(Boolean).map(([u, v]) => Math.atan2(v - y, u - x));
  angles.sort((a, b) => a - b);
  const gaps = angles.map((angle, number) => [(angles[number + 1] ?? angles[0] + 2 * Math.PI) - angle, angle]);
  const [width, start] = gaps.reduce((widest, gap) => (gap[0] > widest[0] ? gap : widest), [0, -Math.PI / 2]);
  return start + width / 2;
}

function drawMap({ topology, cluster }, route) {
  const places = arrange(topology);
  const line = ([x1, y1], [x2, y2], kind, ...title) => element("line", { x1, y1, x2, y2, class: kind }, ...title);
  const across = ({ from, to }, ...rest) => {
    const ends = [from, to].map((port) => places.get(switchOf(port)));
    return ends.every(Boolean) ? line(...ends, ...rest) : "";
  };
  const shapes = topology.links.map((link) =>
    across(link, "link", element("title", {}, `${portName(link.from)} to ${portName(link.to)}, ${milliseconds(link.delay_ms)}`)));
  for (const role of ["backup", "primary"]) shapes.push(...(route?.[role] ?? []).flatMap((path) => path.links).map((link) => across(link, role)));
  const hostsOf = Map.groupBy(topology.hosts, (host) => switchOf(host.at));
  for (const { dpid, master, backup, connected } of topology.switches) {
    const [x, y] = places.get(dpid);
    const [all, angle] = [hostsOf.get(dpid) ?? [], freeAngle(dpid, topology.links, places)];
    const hosts = all.slice(0, HOSTS_SHOWN);
    hosts.forEach((host, number) => {
      const turn = angle + (number - (hosts.length - 1) / 2) * 0.9;
      const [cx, cy] = [x + 58 * Math.cos(turn), y + 58 * Math.sin(turn)];
      const name = number + 1 === HOSTS_SHOWN && all.length > HOSTS_SHOWN ? `${all.length - number} more` : host.addresses[0] ?? host.mac;
      shapes.push(line([x, y], [cx, cy], "access"), element("circle", { cx, cy, r: 5, class: "host" }, element("title", {}, [host.mac, ...host.addresses].join(" "))));
      shapes.push(element("text", { x: cx, y: cy + (cy < y ? -14 : 14), class: "small" }, name));
    });
    const fill = COLOURS[cluster.instances.findIndex((each) => each.name === master) % COLOURS.length] ?? "white";
    const title = element("title", {}, `${dpid}; master: ${master ?? "none"}; backup: ${backup ?? "none"}`);
    shapes.push(element("circle", { cx: x, cy: y, r: 13, fill, class: connected ? "switch" : "lost" }, title));
    const side = hosts.length ? (Math.sin(angle) < 0 ? 1 : -1) : Math.sin(angle) < 0 ? -1 : 1;
    shapes.push(element("text", { x, y: y + 24 * side }, switchName(dpid) + (cluster.etcd === null ? "" : ` (${master ?? "no master"})`)));
  }
  const [xs, ys] = [0, 1].map((axis) => [...places.values()].map((place) => place[axis]));
  const span = (values) => {
    const [low, high] = values.length ? [Math.min(...values), Math.max(...values)] : [0, 0];
    const size = Math.max(high - low + 220, 520);
    return [(low + high - size) / 2, size];
  };
  const [[left, width], [top, height]] = [xs, ys].map(span);
  byId("map").setAttribute("viewBox", `${left} ${top} ${width} ${height}`);
  byId("map").replaceChildren(element("g", {}, ...shapes));
}

/** Each row has its `cells`, and may have the `id` of a route and be `bad`. */
function fillTable(id, headings, rows) {
  const focused = document.activeElement?.dataset.route;
  const row = ({ cells, id: route, bad }) => {
    const made = element("tr", { class: `${route && route === chosen ? "chosen" : ""} ${bad ? "bad" : ""}` }, ...cells.map((cell) => element("td", {}, String(cell))));
    if (route) Object.assign(made, { tabIndex: 0, onfocus: () => chosen !== route && draw((chosen = route)) }).dataset.route = route;
    return made;
  };
  const hadFocus = byId(id).contains(document.activeElement);
  const made = rows.map(row);
  byId(id).replaceChildren(element("tr", {}, ...headings.map((heading) => element("th", {}, heading))), ...made);
  byId(id).parentElement.hidden = rows.length === 0;
  if (hadFocus) made.find((each) => each.dataset.route === focused)?.focus({ preventScroll: true });
}

function routeName(id) {
  const [kind, ...parts] = id.split("/");
  const address = (mac) => latest.topology.hosts.find((host) => host.mac === mac)?.addresses[0] ?? mac;
  return kind === "hosts" ? parts.map(address).join(" to ") : `${parts.join("/")}${kind === "flow" ? "" : `, ${kind}`}`;
}

function draw() {
  const { status, streams, routes, cluster, domains } = latest;
  const route = routes.find((each) => each.id === chosen) ?? streams.find((stream) => stream.route)?.route ?? routes[0];
  chosen = route?.id ?? null;
  const health = (route) => (route.state !== "active" ? route.state : route.protected ? "protected" : "unprotected");
  const way = (paths) => paths.map((path) => path.switches.map(switchName).join(" > ")).join(" and ") || "none";
  byId("summary").textContent = `${status.name}: ${status.switches} switches, ${status.links} links, ${status.hosts} hosts, ${status.routes} routes`;
  byId("trouble").textContent = cluster.etcd === false ? "etcd cannot be reached" : "";
  byId("legend").textContent = route ? `${routeName(route.id)}. Primary, solid: ${way(route.primary)}. Backup, dashed: ${way(route.backup)}.` : "";
  drawMap(latest, route);
  fillTable("streams", ["Name", "Deadline", "Passed", "Late", "Missing", "Lateness", "Moves", "State"], streams.map(({ name, route, counts, ...stream }) => ({
    id: route?.id,
    bad: !route?.protected,
    cells: [name, milliseconds(stream.deadline_ns / 1e6), counts.passed, counts.late, counts.missing, counts.late ? milliseconds(counts.lateness_ns / 1e6) : "-", stream.moves, route ? health(route) : stream.reason ?? "waiting"],
  })));
  fillTable("routes", ["For", "Primary", "State"], routes.map((each) => ({ id: each.id, bad: !each.protected, cells: [routeName(each.id), way(each.primary), health(each)] })));
  fillTable("instances", ["Name", "Master of", "State"], (cluster.etcd === null ? [] : cluster.instances).map(({ name, switches, alive, draining }) => ({
    bad: !alive,
    cells: [name, switches.map(switchName).join(" "), !alive ? "silent" : draining ? "drained" : "alive"],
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
  const paths = { status: "status", topology: "topology", streams: "streams", routes: "routes?limit=200", cluster: "cluster", domains: "domains" };
  latest = Object.fromEntries(await Promise.all(Object.entries(paths).map(async ([key, path]) => [key, await (await ask(path)).json()])));
  draw();
}

async function forever(work) {
  for (;;) {
    await work().catch((error) => (byId("trouble").textContent = error instanceof TypeError ? "The controller does not answer" : error.message));
    await new Promise((resolve) => setTimeout(resolve, 1000));
  }
}

byId("token").oninput = ({ target }) => sessionStorage.setItem("token", target.value.trim());
forever(refresh);
forever(followEvents);
