// The live page: asks its server for the team's state, and for the map and views when they change.
"use strict";

const POLL_MS = 200;
const RETRY_MS = 1000;
const PATIENCE_MS = 4000;
const CELLS = ["tracking", "link", "map", "queue"];

const cards = new Map();
let mapVersion = null;
let mapPending = false;
let answeredAt = null;

function element(name, className, ...children) {
  const made = Object.assign(document.createElement(name), { className });
  made.append(...children);
  return made;
}

async function ask(path) {
  const answer = await fetch(path, { signal: AbortSignal.timeout(PATIENCE_MS) });
  if (!answer.ok) throw new Error(answer.statusText);
  return answer.json();
}

// Only when it differs, so that text can be selected and a screen reader does not repeat it.
function fill(parent, content, make) {
  const key = JSON.stringify(content);
  if (parent.shows !== key) parent.replaceChildren(...content.map(make));
  parent.shows = key;
}

function newCard(uav) {
  const picture = Object.assign(new Image(), { alt: `The latest view of ${uav.name}`, hidden: true });
  picture.onload = () => (picture.hidden = false);
  const [age, cells, problems] = [element("figcaption", ""), element("dl", ""), element("ul", "")];
  const title = element("h2", "", legendEntry(uav.name, uav.colour));
  const root = element("section", "uav", title, element("figure", "", picture, age), cells, problems);
  root.dataset.name = uav.name;
  return { root, picture, age, cells, problems, view: null };
}

function showUav(uav) {
  const key = `${uav.name} ${uav.colour}`;
  if (!cards.has(key)) cards.set(key, newCard(uav));
  const card = cards.get(key);
  const others = uav.map === null ? [] : teammates(uav);
  const place = uav.map === null ? ["none", "none yet", ""] : ["ok", `map ${uav.map}`, others.length ? `with ${others.join(", ")}` : "alone"];
  fill(card.cells, CELLS.map((name) => [name, ...(name === "map" ? place : uav[name])]), ([name, level, word, detail]) =>
    element("div", `${name}-cell`, element("dt", "", name), element("dd", level, element("b", "", word), element("span", "", detail))),
  );
  fill(card.problems, uav.problems, (text) => element("li", "", text));
  if (uav.view !== null && uav.view !== card.view && card.picture.complete) {
    card.picture.src = `view/${encodeURIComponent(uav.name)}.jpg?${(card.view = uav.view)}`;
  }
  card.age.textContent = uav.view === null ? "no view yet" : uav.view_age_s > 2 ? `${uav.view_age_s} s ago` : "";
  card.root.dataset.stamp = uav.stamp_s ?? "";
  return card.root;
}

const teammates = (uav) => vehicles.filter((each) => each.map === uav.map && each.name !== uav.name).map((each) => each.name);

function showTeam(team) {
  showVehicles(team.uavs.map((uav) => ({ ...uav, present: uav.link[0] === "ok" })));
  document.getElementById("phase").textContent = `live · the server is ${team.phase}`;
  fill(document.getElementById("figures"), team.figures, ([count, noun]) =>
    element("div", "", element("b", "", count.toLocaleString("en")), element("span", "", noun)),
  );
  showProblems(team.problems);
  const [list, roots] = [document.getElementById("uavs"), team.uavs.map(showUav)];
  if (!roots.length) list.replaceChildren(element("section", "", "No UAV has been heard yet."));
  else if (roots.length !== list.children.length || roots.some((root, i) => root !== list.children[i])) list.replaceChildren(...roots);
}

function showProblems(problems) {
  document.getElementById("warnings").hidden = !problems.length;
  fill(document.querySelector("#warnings ul"), problems, (text) => element("li", "", text));
}

// Beside the polling, so that a large map on a slow link does not hold up the vehicles.
async function followMap(version) {
  if (version === mapVersion || mapPending) return;
  mapPending = true;
  const scene = await ask("map.json").catch(() => null);
  mapPending = false;
  if (!scene) return;
  mapVersion = version;
  showMaps(scene);
}

async function poll() {
  const team = document.hidden ? undefined : await ask("team.json").catch(() => null);
  setTimeout(poll, team === null ? RETRY_MS : POLL_MS);
  if (team === undefined) return;
  document.body.classList.toggle("stale", !team);
  if (team) {
    answeredAt = Date.now();
    showTeam(team);
    followMap(team.map);
  } else {
    const since = answeredAt ? ` What you see is ${Math.round((Date.now() - answeredAt) / 1000)} s old.` : "";
    document.getElementById("phase").textContent = "not live";
    showProblems([`The server does not answer.${since}`]);
  }
}

poll();
