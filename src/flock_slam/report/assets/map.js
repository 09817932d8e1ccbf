// The 3D view: an orbiting pinhole camera drawn on a 2D canvas, so that it needs no WebGL.
"use strict";

const canvas = document.querySelector("#map canvas");
const pen = canvas.getContext("2d");
const INK = { truth: "#e8edf4", merge: "#ff5c7a", loop: "#ffe066", grid: "#202937" };
const HEIGHT_INKS = ["#4b5f86", "#567399", "#6389a9", "#78a0b6", "#93b6c2", "#b4cdd0"];
const OBLIQUE_RAD = 0.6;
const TOP_RAD = Math.PI / 2;

let maps = [];
let vehicles = []; // of the live page: where each UAV is now
let map, view, gridStep, pointBands;
let following = true; // the view fits itself to a growing map, until the user moves it
let pickedId = null;
let drawPending = false;

// Positions come as a flat list of numbers, or as float32 in base64.
function triples(packed = []) {
  const flat = typeof packed === "string" ? new Float32Array(Uint8Array.from(atob(packed), (c) => c.charCodeAt(0)).buffer) : packed;
  return Array.from({ length: flat.length / 3 }, (_, i) => [flat[3 * i], flat[3 * i + 1], flat[3 * i + 2]]);
}

const shown = (layer) => document.querySelector(`#map-layers input[value=${layer}]`)?.checked;
const dot = (a, b) => a[0] * b[0] + a[1] * b[1] + a[2] * b[2];
const quantile = (values, share) => Float64Array.from(values).sort()[Math.floor(share * (values.length - 1))];

function showMaps(scene) {
  for (const each of scene) {
    each.points = triples(each.points);
    for (const agent of each.agents) {
      for (const layer of ["final", "live", "truth", "keyframes"]) agent[layer] = triples(agent[layer]);
    }
  }
  const ids = (some) => some.map((each) => each.id).join();
  if (ids(scene) !== ids(maps)) {
    const pick = ({ id }) => Object.assign(button(`Map ${id}`, () => choose((pickedId = id))), { value: id });
    mapChoice.replaceChildren(...(scene.length > 1 ? scene.map(pick) : []));
  }
  maps = scene;
  choose(pickedId);
}

function showVehicles(uavs) {
  const before = JSON.stringify(vehicles);
  vehicles = uavs.map(({ name, colour, map, present, trail }) => ({ name, colour, map, present, trail: triples(trail) }));
  if (JSON.stringify(vehicles) !== before) redraw();
}

// The camera's right, up and forward axes in the map frame.
function axes() {
  const [cy, sy, cp, sp] = [Math.cos(view.yaw), Math.sin(view.yaw), Math.cos(view.pitch), Math.sin(view.pitch)];
  return [[cy, sy, 0], [-sy * sp, cy * sp, cp], [-sy * cp, cy * cp, -sp]];
}

const focalPixels = () => 1.6 * canvas.clientHeight;

// A function from a position to canvas pixels, or to null behind the camera.
function projector() {
  const [right, up, forward] = axes();
  const [focal, x0, y0] = [focalPixels(), canvas.clientWidth / 2, canvas.clientHeight / 2];
  const { target, distance } = view;
  return (p) => {
    const d = [p[0] - target[0], p[1] - target[1], p[2] - target[2]];
    const depth = dot(d, forward) + distance;
    if (depth < 0.02 * distance) return null;
    return [x0 + (focal * dot(d, right)) / depth, y0 - (focal * dot(d, up)) / depth];
  };
}

// Frame every trajectory and the bulk of the points, with the flights' long side across the page.
function frame(pitch, keptYaw) {
  const flown = map?.agents.flatMap((agent) => agent.final) ?? [];
  if (!flown.length) return redraw();
  following = true;
  const mean = [0, 1, 2].map((k) => flown.reduce((sum, p) => sum + p[k], 0) / (flown.length || 1));
  const moment = (a, b) => flown.reduce((sum, p) => sum + (p[a] - mean[a]) * (p[b] - mean[b]), 0);
  const yaw = 0.5 * Math.atan2(2 * moment(0, 1), moment(0, 0) - moment(1, 1));
  view = { yaw: keptYaw ?? (pitch === TOP_RAD ? yaw : yaw - 0.3), pitch };
  const directions = axes();
  const spans = directions.map((axis) => {
    const along = (positions) => positions.map((p) => dot(p, axis));
    const [path, cloud] = [along(flown), along(map.points)];
    const ends = [quantile(path, 0), quantile(path, 1), quantile(cloud, 0.1), quantile(cloud, 0.9)];
    const known = ends.filter(Number.isFinite);
    return [Math.min(...known), Math.max(...known)];
  });
  const [middle, size] = [spans.map(([a, b]) => (a + b) / 2), spans.map(([a, b]) => Math.max(b - a, 1))];
  view.target = [0, 1, 2].map((k) => dot(middle, directions.map((axis) => axis[k])));
  const across = Math.max(size[0] / canvas.clientWidth, size[1] / canvas.clientHeight);
  view.distance = 1.15 * focalPixels() * across + 0.3 * size[2];
  const reach = Math.max(...size);
  gridStep = 10 ** Math.round(Math.log10(reach / 12));
  const floor = Math.min(quantile(flown.map((p) => p[2]), 0), quantile(map.points.map((p) => p[2]), 0.05) ?? Infinity);
  view.grid = { x: view.target[0], y: view.target[1], z: floor, cells: Math.ceil((0.9 * reach) / gridStep) };
  const how = matchMedia("(pointer: coarse)").matches ? "two fingers to move and zoom" : "Shift-drag to move, Ctrl-scroll to zoom";
  document.getElementById("map-hint").textContent = `Grid ${gridStep} ${map.metric ? "m" : "(no scale)"} · drag to turn, ${how}`;
  redraw();
}

function stroke(project, positions, colour, width, dash = []) {
  pen.beginPath();
  let joined = false;
  for (const position of positions) {
    const pixel = project(position);
    if (pixel) joined ? pen.lineTo(...pixel) : pen.moveTo(...pixel);
    joined = pixel !== null;
  }
  Object.assign(pen, { strokeStyle: colour, lineWidth: width, lineJoin: "round" });
  pen.setLineDash(dash);
  pen.stroke();
  pen.setLineDash([]);
}

function specks(project, positions, colour, size) {
  pen.fillStyle = colour;
  for (const position of positions) {
    const pixel = project(position);
    if (pixel) pen.fillRect(pixel[0] - size / 2, pixel[1] - size / 2, size, size);
  }
}

// A regular polygon: 4 corners make a diamond, many a ring.
function marker(pixel, radius, corners, colour, filled) {
  if (!pixel) return;
  pen.beginPath();
  for (let i = 0; i < corners; i++) {
    const angle = (2 * Math.PI * i) / corners;
    pen.lineTo(pixel[0] + radius * Math.cos(angle), pixel[1] + radius * Math.sin(angle));
  }
  pen.closePath();
  Object.assign(pen, { strokeStyle: colour, fillStyle: colour, lineWidth: 2 });
  filled ? pen.fill() : pen.stroke();
}

function drawGrid(project) {
  const { x, y, z, cells } = view.grid;
  const steps = Array.from({ length: 2 * cells + 1 }, (_, i) => (i - cells) * gridStep);
  for (const a of steps) {
    stroke(project, steps.map((b) => [x + a, y + b, z]), INK.grid, 1);
    stroke(project, steps.map((b) => [x + b, y + a, z]), INK.grid, 1);
  }
}

function draw() {
  drawPending = false;
  const ratio = window.devicePixelRatio || 1;
  [canvas.width, canvas.height] = [ratio * canvas.clientWidth, ratio * canvas.clientHeight];
  pen.scale(ratio, ratio);
  if (!view) return;
  const project = projector();
  drawGrid(project);
  const speck = map.points.length > 15000 ? 1.2 : 1.7;
  if (shown("points")) pointBands.forEach((band, i) => specks(project, band, HEIGHT_INKS[i], speck));
  for (const agent of map.agents) {
    if (shown("live")) stroke(project, agent.live, agent.colour, 1);
    if (shown("final")) stroke(project, agent.final, agent.colour, 2.8);
    if (shown("truth")) stroke(project, agent.truth, INK.truth, 0.8, [3, 4]);
    if (shown("keyframes")) specks(project, agent.keyframes, agent.colour, 6);
    if (shown("final") && agent.final.length) marker(project(agent.final[0]), 5.5, 20, agent.colour, true);
  }
  if (shown("junctions")) drawJunctions(project);
  for (const each of vehicles) if (each.map === map.id) drawVehicle(project, each);
}

// Its newest positions carry its path on, to a dot that is hollow once it has gone silent.
function drawVehicle(project, { name, colour, trail, present }) {
  const path = [...(map.agents.findLast((agent) => agent.name === name)?.final.slice(-1) ?? []), ...trail];
  const pixel = path.length ? project(path.at(-1)) : null;
  if (!pixel) return;
  if (shown("final")) stroke(project, path, colour, 2.8);
  marker(pixel, 9, 20, INK.truth, present);
  marker(pixel, 6.5, 20, colour, present);
  Object.assign(pen, { font: "600 13px system-ui, sans-serif", fillStyle: INK.truth, textAlign: "center" });
  pen.fillText(name, pixel[0], pixel[1] - 15);
}

function drawJunctions(project) {
  for (const [junctions, colour, corners] of [[map.loops, INK.loop, 20], [map.merges, INK.merge, 4]]) {
    for (const ends of junctions.map(triples)) {
      stroke(project, ends, colour, 1.6);
      for (const end of ends) marker(project(end), corners === 4 ? 7 : 5, corners, colour, false);
    }
  }
}

function redraw() {
  if (!drawPending) requestAnimationFrame(draw);
  drawPending = true;
}

function legendEntry(label, colour, shape) {
  const [entry, sample] = [document.createElement("span"), document.createElement("i")];
  entry.className = "swatch";
  if (shape) sample.className = shape;
  sample.style[shape ? "color" : "background"] = colour;
  entry.append(sample, label);
  return entry;
}

// The map of that id, or else the first.
function choose(id) {
  const before = map;
  map = maps.find((each) => each.id === id) ?? maps[0];
  if (map?.id !== before?.id) view = undefined;
  if (!map) return redraw();
  const heights = map.points.map((p) => p[2]);
  const [low, high] = [quantile(heights, 0.05), quantile(heights, 0.95)];
  const last = HEIGHT_INKS.length - 1;
  pointBands = HEIGHT_INKS.map(() => []);
  for (const p of map.points) {
    pointBands[Math.max(0, Math.min(last, Math.round((last * (p[2] - low)) / (high - low || 1))))].push(p);
  }
  const entries = [...new Map(map.agents.map((agent) => [agent.name, agent.colour]))].map((each) => legendEntry(...each));
  if (map.agents.some((agent) => agent.truth.length)) {
    entries.push(legendEntry("truth", `repeating-linear-gradient(90deg, ${INK.truth} 0 3px, #0000 3px 5.5px)`));
  }
  if (map.merges.length) entries.push(legendEntry("merge", INK.merge, "merge"));
  if (map.loops.length) entries.push(legendEntry("loop", INK.loop, "loop"));
  document.getElementById("map-legend").replaceChildren(...entries);
  for (const each of mapChoice.children) each.setAttribute("aria-pressed", each.value === `${map.id}`);
  if (!view) frame(OBLIQUE_RAD);
  else if (following) frame(view.pitch, view.yaw);
  else redraw();
}

const button = (label, action) => Object.assign(document.createElement("button"), { textContent: label, onclick: action });

function zoom(factor) {
  if (!view) return;
  view.distance *= factor;
  following = false;
  redraw();
}

function shift(dx, dy) {
  const [right, up] = axes();
  const metres = view.distance / focalPixels();
  view.target = view.target.map((value, k) => value + metres * (dy * up[k] - dx * right[k]));
  following = false;
}

const held = new Map(); // each finger's, or the mouse's, newest event
canvas.onpointerdown = (event) => {
  canvas.setPointerCapture(event.pointerId);
  held.set(event.pointerId, event);
};
canvas.onpointerup = canvas.onpointercancel = (event) => held.delete(event.pointerId);
canvas.onpointermove = (event) => {
  const before = held.get(event.pointerId);
  if (!before || !view) return;
  const [dx, dy] = [event.clientX - before.clientX, event.clientY - before.clientY];
  const other = [...held.values()].find((each) => each !== before);
  held.set(event.pointerId, event);
  if (other) {
    const apart = (finger) => Math.hypot(finger.clientX - other.clientX, finger.clientY - other.clientY) || 1;
    shift(dx / 2, dy / 2);
    zoom(apart(before) / apart(event));
  } else if (event.shiftKey || event.buttons > 1) {
    shift(dx, dy);
  } else {
    view.yaw -= 0.006 * dx;
    view.pitch = Math.max(-TOP_RAD, Math.min(TOP_RAD, view.pitch + 0.006 * dy));
  }
  redraw();
};
canvas.oncontextmenu = (event) => event.preventDefault();
canvas.onwheel = (event) => {
  if (!event.ctrlKey && !event.metaKey) return; // a plain scroll moves the page
  event.preventDefault();
  zoom(Math.exp(0.002 * event.deltaY));
};

const mapChoice = document.createElement("span");
document.getElementById("map-buttons").append(
  mapChoice,
  button("3D", () => frame(OBLIQUE_RAD)),
  button("Top", () => frame(TOP_RAD)),
  button("+", () => zoom(0.8)),
  button("−", () => zoom(1.25)),
);
document.getElementById("map-layers").onchange = window.onresize = redraw;
showMaps(JSON.parse(document.getElementById("scene")?.textContent ?? "[]"));
