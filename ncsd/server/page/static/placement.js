// Asks where replicas should go, and shows them on the map, each joined to its clients.

import { newest, post } from "./api.js";
import { find, hostButton, make, onHostClick, setItems, setMessage } from "./dom.js";
import { ms, percent, plural, sentence, shortened } from "./format.js";
import { choose, locate, state, update } from "./state.js";

const COSTS = {
  mean: "The mean RTT to the nearest replica",
  worst: "The worst RTT to the nearest replica",
  quorum: "The mean time of a majority write",
};
const LABELLED = 12;
const MARK_PX = 8;
const LABEL_PX = 22;

const panel = find("#placement");
const form = panel.querySelector("form");
const list = panel.querySelector("ul");
const outcome = panel.querySelector("[role=status]");

function request() {
  const text = (name) => form.elements[name].value.trim();
  const several = (name) => text(name).split(",").map((each) => each.trim()).filter(Boolean);
  const lists = Object.fromEntries(["tag", "for", "pin"].map((name) => [name, several(name)]));
  return { k: Number(text("k")), objective: text("objective"), spread: text("spread") || null, ...lists };
}

async function load() {
  if (!panel.open) return null;
  setMessage(outcome, "Placing…");
  const placement = await post("v1/place", request());
  await locate(placement.hosts);
  return placement;
}

function describe({ objective, cost_ms, clients, unserved, predicted_share }) {
  const cost = `${COSTS[objective]} is ${ms(cost_ms)}, for ${plural(clients - unserved.length, "client")}.`;
  const left = unserved.length ? ` ${plural(unserved.length, "other")} cannot be served.` : "";
  return `${cost}${left} ${percent(predicted_share)} of their time is predicted.`;
}

function show(placement) {
  const item = ({ name, share }) => {
    const role = name === placement.leader ? ", leader" : "";
    return make("li", "", hostButton(name, "name whole", name), make("span", "quiet", percent(share) + role));
  };
  setItems(list, placement?.replicas.map(item) ?? []);
  setMessage(outcome, placement ? describe(placement) : "");
  update("detail", { placement });
}

const refresh = newest(load, show, (refusal) => {
  show(null);
  setMessage(outcome, sentence(refusal.message), true);
});

/** `pixelOf` gives a host's place on the canvas, if it has one. `line` and `pill` are the map's. */
export function drawPlacement(context, colour, { pixelOf, line, pill }) {
  const { replicas, leader } = state.placement;
  const shown = replicas.map((each) => ({ ...each, pixel: pixelOf(each.name) })).filter(({ pixel }) => pixel);
  context.globalAlpha = 0.3;
  for (const { pixel, clients } of shown) {
    for (const end of clients.map(pixelOf).filter(Boolean)) line(context, pixel, end, colour("--ink"), 1);
  }
  context.globalAlpha = 1;
  const hub = leader && pixelOf(leader);
  if (hub) for (const { pixel } of shown) line(context, hub, pixel, colour("--accent"), 2.5);
  const fill = (name) => colour(name === leader ? "--accent" : "--ink");
  for (const { name, pixel } of shown) diamond(context, pixel, fill(name), colour("--card"));

  const { clientWidth, clientHeight } = context.canvas;
  const taken = shown.map(({ pixel: [x, y] }) => ({ x, y, width: 2 * MARK_PX }));
  for (const { name, share, pixel: [x, y] } of shown.slice(0, LABELLED)) {
    if (x < 0 || y < 0 || x > clientWidth || y > clientHeight) continue;
    const text = `${shortened(name)} · ${percent(share)}`;
    const width = context.measureText(text).width + 16;
    const middle = Math.max(width / 2, Math.min(x, clientWidth - width / 2));
    const isFree = (at) => taken.every((it) => Math.abs(it.y - at) >= LABEL_PX || Math.abs(it.x - middle) >= (it.width + width) / 2);
    const heights = [-1.5, 1.5, -2.5, 2.5, -3.5, 3.5, -4.5, 4.5].map((rows) => y + rows * LABEL_PX);
    const at = heights.find((each) => each > LABEL_PX / 2 && each < clientHeight - LABEL_PX / 2 && isFree(each));
    if (at === undefined) continue;
    taken.push({ x: middle, y: at, width });
    context.globalCompositeOperation = "destination-over";
    line(context, [x, y], [x, at], fill(name), 1.5);
    context.globalCompositeOperation = "source-over";
    pill(context, text, [x, at], fill(name), colour("--card"));
  }
}

function diamond(context, [x, y], fill, edge) {
  Object.assign(context, { fillStyle: fill, strokeStyle: edge, lineWidth: 1.5 });
  context.beginPath();
  for (const [across, down] of [[0, -1], [1, 0], [0, 1], [-1, 0]]) context.lineTo(x + across * MARK_PX, y + down * MARK_PX);
  context.closePath();
  context.fill();
  context.stroke();
}

form.addEventListener("submit", (event) => {
  event.preventDefault();
  refresh();
});
panel.addEventListener("toggle", () => panel.open || refresh());
onHostClick(list, (from) => choose({ from }));
