// The map of the network: where its switches go, and what is drawn at each zoom.
"use strict";

const COLOURS = ["#1d2733", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#7a5195"];
const SPACING = 150;
const HOSTS_SHOWN = 4;
/** With more switches in view, their names and hosts could not be read, and are left out. */
const DETAILED = 60;
/** In a larger network, a switch is placed by its neighbours and by `PIVOTS` others alone. */
const ALL_PAIRS = 600;
const PIVOTS = 50;

let layout = { key: null, places: new Map() };
/** The part that the user has chosen, as `{ x, y, width, height }`; or null for all. */
let view = null;

/** Each as two switches and the hops between them. */
function springsOf(neighbours) {
  const count = neighbours.length;
  const springs = [];
  neighbours.forEach((_, source) => {
    const hops = new Int32Array(count).fill(-1);
    hops[source] = 0;
    const queue = [source];
    for (const node of queue) {
      for (const next of neighbours[node]) {
        if (hops[next] >= 0) continue;
        hops[next] = hops[node] + 1;
        queue.push(next);
      }
    }
    const isPivot = count <= ALL_PAIRS || source % Math.ceil(count / PIVOTS) === 0;
    for (let other = 0; other < (count <= ALL_PAIRS ? source : count); other++) {
      if (other !== source && (isPivot || hops[other] === 1)) springs.push([source, other, hops[other] < 0 ? Math.sqrt(count) + 1 : hops[other]]);
    }
  });
  return springs;
}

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
  let seed = 1;
  const random = () => (seed = (seed * 16807) % 2147483647) / 2147483647;
  const springs = springsOf(neighbours);
  // In random order, and in one block of memory.
  const flat = new Float32Array(3 * springs.length);
  for (let left = springs.length; left > 0; left--) {
    const pick = Math.floor(random() * left);
    flat.set(springs[pick], 3 * (left - 1));
    springs[pick] = springs[left - 1];
  }
  // Switches that were there stay about where they were.
  const isFresh = !switches.every((each) => layout.places.has(each.dpid));
  const [xs, ys] = [0, 1].map((axis) => Float64Array.from(switches, (each) => (isFresh ? random() : layout.places.get(each.dpid)[axis] / SPACING)));
  const first = isFresh ? switches.length ** 2 : 1;
  for (let round = 0; round < 30; round++) descend(flat, xs, ys, first * (0.02 / first) ** (round / 29));
  layout = { key, places: new Map(switches.map((each, number) => [each.dpid, [xs[number] * SPACING, ys[number] * SPACING]])) };
  return layout.places;
}

function descend(springs, xs, ys, rate) {
  for (let at = 0; at < springs.length; at += 3) {
    const a = springs[at];
    const b = springs[at + 1];
    const hops = springs[at + 2];
    const across = xs[a] - xs[b];
    const down = ys[a] - ys[b];
    const length = Math.sqrt(across * across + down * down) || 1;
    const step = (Math.min(1, rate / (hops * hops)) * (hops - length)) / 2 / length;
    xs[a] += step * across;
    ys[a] += step * down;
    xs[b] -= step * across;
    ys[b] -= step * down;
  }
}

/** The direction from a switch in which it has the most room. */
function freeAngle(dpid, links, places) {
  const [x, y] = places.get(dpid);
  const others = links.filter(({ from, to }) => from.startsWith(dpid) || to.startsWith(dpid)).map(({ from, to }) => switchOf(from.startsWith(dpid) ? to : from));
  const angles = others.map((other) => places.get(other)).filter(Boolean).map(([u, v]) => Math.atan2(v - y, u - x));
  angles.sort((a, b) => a - b);
  const gaps = angles.map((angle, number) => [(angles[number + 1] ?? angles[0] + 2 * Math.PI) - angle, angle]);
  const [width, start] = gaps.reduce((widest, gap) => (gap[0] > widest[0] ? gap : widest), [0, -Math.PI / 2]);
  return start + width / 2;
}

const line = ([x1, y1], [x2, y2], kind, ...title) => element("line", { x1, y1, x2, y2, class: kind }, ...title);

/** A switch's name and its hosts. */
function details([x, y], label, all, angle) {
  const hosts = all.slice(0, HOSTS_SHOWN);
  const shapes = hosts.flatMap((host, number) => {
    const turn = angle + (number - (hosts.length - 1) / 2) * 0.9;
    const [cx, cy] = [x + 58 * Math.cos(turn), y + 58 * Math.sin(turn)];
    const name = number + 1 === HOSTS_SHOWN && all.length > HOSTS_SHOWN ? `${all.length - number} more` : host.addresses[0] ?? host.mac;
    const dot = element("circle", { cx, cy, r: 5, class: "host" }, element("title", {}, [host.mac, ...host.addresses].join(" ")));
    return [line([x, y], [cx, cy], "access"), dot, element("text", { x: cx, y: cy + (cy < y ? -14 : 14), class: "small" }, name)];
  });
  const side = Math.sin(angle) < 0 === hosts.length > 0 ? 1 : -1;
  return [...shapes, element("text", { x, y: y + 24 * side }, label)];
}

function drawMap({ topology, cluster }, route) {
  const places = arrange(topology);
  const across = ({ from, to }, ...rest) => {
    const ends = [from, to].map((port) => places.get(switchOf(port)));
    return ends.every(Boolean) ? line(...ends, ...rest) : "";
  };
  const drawing = element("g");
  for (const link of topology.links) drawing.append(across(link, "link", element("title", {}, `${portName(link.from)} to ${portName(link.to)}, ${milliseconds(link.delay_ms)}`)));
  for (const role of ["backup", "primary"]) drawing.append(...(route?.[role] ?? []).flatMap((path) => path.links).map((link) => across(link, role)));
  const isInView = ([x, y]) => !view || (x >= view.x && x <= view.x + view.width && y >= view.y && y <= view.y + view.height);
  const isDetailed = [...places.values()].filter(isInView).length <= DETAILED;
  const hostsOf = Map.groupBy(topology.hosts, (host) => switchOf(host.at));
  for (const { dpid, master, backup, connected } of topology.switches) {
    const place = places.get(dpid);
    if (isDetailed && isInView(place)) {
      const label = switchName(dpid) + (cluster.etcd === null ? "" : ` (${master ?? "no master"})`);
      drawing.append(...details(place, label, hostsOf.get(dpid) ?? [], freeAngle(dpid, topology.links, places)));
    }
    const fill = COLOURS[cluster.instances.findIndex((each) => each.name === master) % COLOURS.length] ?? "white";
    const title = element("title", {}, `${switchName(dpid)}, ${dpid}; master: ${master ?? "none"}; backup: ${backup ?? "none"}`);
    drawing.append(element("circle", { cx: place[0], cy: place[1], r: isDetailed ? 13 : 40, fill, class: connected ? "switch" : "lost" }, title));
  }
  byId("map").replaceChildren(drawing);
  const { x, y, width, height } = view ?? around(drawing.getBBox());
  byId("map").setAttribute("viewBox", `${x} ${y} ${width} ${height}`);
}

/** A view with a margin, and of the map's own shape. */
function around({ x, y, width, height }) {
  const frame = byId("map").getBoundingClientRect();
  const scale = Math.max((width + 60) / frame.width, (height + 60) / frame.height, 0.9);
  return { x: x + (width - scale * frame.width) / 2, y: y + (height - scale * frame.height) / 2, width: scale * frame.width, height: scale * frame.height };
}

/** Shows the switch that has this name or datapath id, or the host with this address; or else all. */
function zoomTo(text, { switches, hosts }) {
  const host = hosts.find((each) => each.mac === text || each.addresses.includes(text));
  const found = switches.find(({ dpid }) => (host ? dpid === switchOf(host.at) : dpid === text || switchName(dpid).toLowerCase() === text));
  const place = layout.places.get(found?.dpid);
  view = place ? around({ x: place[0] - SPACING, y: place[1] - SPACING, width: 2 * SPACING, height: 2 * SPACING }) : null;
}

function enableZoom(redraw) {
  const map = byId("map");
  let timer;
  // The view moves at once, and its details follow when it rests.
  const show = (next) => {
    view = next;
    map.setAttribute("viewBox", `${view.x} ${view.y} ${view.width} ${view.height}`);
    clearTimeout(timer);
    timer = setTimeout(redraw, 100);
  };
  map.addEventListener("wheel", (event) => {
    event.preventDefault();
    const { x, y, width, height } = map.viewBox.baseVal;
    const pointer = new DOMPoint(event.clientX, event.clientY).matrixTransform(map.getScreenCTM().inverse());
    const factor = event.deltaY > 0 ? 1.25 : 0.8;
    show({ x: pointer.x + (x - pointer.x) * factor, y: pointer.y + (y - pointer.y) * factor, width: width * factor, height: height * factor });
  }, { passive: false });
  map.onpointermove = ({ buttons, movementX, movementY }) => {
    if (buttons !== 1) return;
    const { x, y, width, height } = map.viewBox.baseVal;
    const scale = map.getScreenCTM().a;
    show({ x: x - movementX / scale, y: y - movementY / scale, width, height });
  };
  byId("whole").onclick = () => redraw((view = null));
}
