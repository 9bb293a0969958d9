// The map of the coordinates, with the chosen host's references and the chosen pair, or a placement.

import { Camera } from "./camera.js";
import { clusterVariable, dot, find, make, setItems, setText } from "./dom.js";
import { count, ms, percent, roundDown, shortened } from "./format.js";
import { drawPlacement } from "./placement.js";
import { Plot } from "./plot.js";
import { choose, on, state } from "./state.js";

const HIT_PX = 14;
const GRID_PX = 110;
const LEADER_PX = 44;
const MAX_FAN_PX = 20;
const GOLDEN_ANGLE = Math.PI * (3 - Math.sqrt(5));

const section = find("#map");
const plot = new Plot(section, draw);
const camera = new Camera(plot);
// Each host that was last drawn: its spot, with the pixel that it got.
let dots = [];

/** Hosts that would hide each other are fanned out a little, like the seeds of a sunflower. */
function fanOut(spots, radius, { scale, toPixel }) {
  const cellOf = (spot) => [spot.x_ms, spot.y_ms].map((value) => Math.round((value * scale) / (3 * radius))).join();
  const heaps = new Map();
  for (const spot of spots) {
    const cell = cellOf(spot);
    if (!heaps.has(cell)) heaps.set(cell, []);
    heaps.get(cell).push(spot);
  }
  return [...heaps.values()].flatMap((heap) => {
    const [x, y] = toPixel(heap[0]);
    const gap = Math.min(1.3 * radius, MAX_FAN_PX / Math.sqrt(heap.length));
    return heap.map((spot, k) => {
      const away = heap.length > 1 ? gap * Math.sqrt(k + 0.5) : 0;
      return { ...spot, pixel: [x + away * Math.cos(k * GOLDEN_ANGLE), y + away * Math.sin(k * GOLDEN_ANGLE)] };
    });
  });
}

function draw(context, colour) {
  if (!state.overview) return;
  const { scale, toPixel } = camera.projection();
  const { spots } = state.overview;
  const radius = Math.max(1.8, Math.min(6, (0.4 * Math.sqrt(plot.width)) / spots.length ** 0.25));
  dots = fanOut(spots, radius, { scale, toPixel });
  const pixels = new Map(dots.map(({ name, pixel }) => [name, pixel]));
  const pixelOf = (name) => pixels.get(name) ?? (state.spots.has(name) && toPixel(state.spots.get(name)));
  const [from, to] = [pixelOf(state.from), pixelOf(state.to)];
  drawGrid(context, colour, scale, toPixel({ x_ms: 0, y_ms: 0 }));
  if (state.placement) {
    drawHosts(context, colour, radius);
    return drawPlacement(context, colour, { pixelOf, line, pill });
  }
  if (from) {
    context.globalAlpha = 0.3;
    for (const end of state.references.map(pixelOf).filter(Boolean)) line(context, from, end, colour("--edge"), 1);
  }
  drawHosts(context, colour, radius);
  if (from && to) drawPair(context, colour, from, to);
  const above = !to || from[1] <= to[1];
  if (to) drawChosen(context, colour, state.to, to, !above);
  if (from) drawChosen(context, colour, state.from, from, above);
}

function line(context, start, end, colour, width) {
  Object.assign(context, { strokeStyle: colour, lineWidth: width });
  context.beginPath();
  context.moveTo(...start);
  context.lineTo(...end);
  context.stroke();
}

function circle(context, [x, y], radius) {
  context.beginPath();
  context.arc(x, y, radius, 0, 2 * Math.PI);
}

function drawGrid(context, colour, scale, origin) {
  const { width, height } = plot;
  const stepMs = roundDown(GRID_PX / scale);
  const step = stepMs * scale;
  context.globalAlpha = 0.6;
  for (let x = origin[0] % step; x < width; x += step) line(context, [x, 0], [x, height], colour("--line"), 1);
  for (let y = origin[1] % step; y < height; y += step) line(context, [0, y], [width, y], colour("--line"), 1);
  context.globalAlpha = 1;
  line(context, [14, height - 16], [14 + step, height - 16], colour("--quiet"), 2);
  context.fillStyle = colour("--quiet");
  context.fillText(ms(stepMs), 22 + step, height - 16);
}

function drawHosts(context, colour, radius) {
  for (const id of new Set(dots.map(({ cluster }) => cluster))) {
    const members = dots.filter(({ cluster }) => cluster === id);
    context.fillStyle = colour(clusterVariable(id));
    // Wide discs in one path make one even patch under the cluster.
    context.globalAlpha = 0.1;
    context.beginPath();
    for (const { pixel: [x, y] } of members) {
      context.moveTo(x, y);
      context.arc(x, y, 4.5 * radius, 0, 2 * Math.PI);
    }
    context.fill();
    context.globalAlpha = 0.95;
    for (const { pixel } of members) {
      circle(context, pixel, radius);
      context.fill();
    }
  }
  Object.assign(context, { globalAlpha: 1, strokeStyle: colour("--ink"), lineWidth: 1.2 });
  for (const { pixel } of dots.filter(({ landmark }) => landmark)) {
    circle(context, pixel, radius);
    context.stroke();
  }
  const half = radius + 1;
  for (const { pixel: [x, y] } of dots.filter(({ target }) => target)) context.strokeRect(x - half, y - half, 2 * half, 2 * half);
}

function drawPair(context, colour, from, to) {
  const { answer } = state;
  const lost = answer?.suspect ? "suspect" : answer?.source === "unreachable" && "unreachable";
  const stroke = colour(lost ? "--bad" : "--accent");
  context.setLineDash(answer?.source === "measured" ? [] : [6, 5]);
  line(context, from, to, stroke, 2);
  context.setLineDash([]);
  if (answer && Math.hypot(from[0] - to[0], from[1] - to[1]) > 90) {
    const middle = [(from[0] + to[0]) / 2, (from[1] + to[1]) / 2];
    pill(context, lost || ms(answer.rtt_ms), middle, stroke, colour("--on-accent"));
  }
}

function drawChosen(context, colour, name, [x, y], above) {
  if (x < 0 || y < 0 || x > plot.width || y > plot.height) return;
  Object.assign(context, { strokeStyle: colour("--ink"), lineWidth: 2.5 });
  context.fillStyle = colour(clusterVariable(state.spots.get(name).cluster));
  circle(context, [x, y], 6.5);
  context.fill();
  context.stroke();
  const way = y < LEADER_PX + 12 || (!above && y < plot.height - LEADER_PX - 12) ? 1 : -1;
  line(context, [x, y + 7 * way], [x, y + LEADER_PX * way], colour("--ink"), 1);
  pill(context, shortened(name), [x, y + LEADER_PX * way], colour("--ink"), colour("--card"));
}

function pill(context, text, [x, y], background, ink) {
  const width = context.measureText(text).width + 14;
  const left = Math.max(2, Math.min(x - width / 2, plot.width - width - 2));
  context.fillStyle = background;
  context.beginPath();
  context.roundRect(left, y - 10, width, 20, 6);
  context.fill();
  context.fillStyle = ink;
  context.fillText(text, left + 7, y + 0.5);
}

function hostAt({ offsetX, offsetY }) {
  let best = { away: HIT_PX };
  for (const { name, pixel: [x, y] } of dots) {
    const away = Math.hypot(x - offsetX, y - offsetY);
    if (away < best.away) best = { away, name, x, y };
  }
  return best;
}

function describe() {
  const { hosts, spots, clusters } = state.overview;
  const sample = spots.length < hosts ? `A sample of ${count(spots.length)} of ${count(hosts)} hosts. ` : "";
  setText(section.querySelector("header p"), `${sample}Click a host to see its references, Shift-click for a pair`);
  const entries = clusters.map(({ id, label, share }) =>
    make("li", "", dot(id), make("span", "whole", label), make("span", "quiet", sample ? percent(share) : count(share * hosts))),
  );
  if (spots.some((spot) => spot.cluster === null)) entries.push(make("li", "", dot(null), "others"));
  if (spots.some((spot) => spot.landmark)) entries.push(make("li", "", make("span", "dot ring"), "landmark"));
  if (spots.some((spot) => spot.target)) entries.push(make("li", "", make("span", "dot ring square"), "target"));
  setItems(section.querySelector(".legend"), entries);
}

const press = (key) => camera.press(key, state.spots.get(state.from));

camera.followPointer((event) => {
  const { name } = hostAt(event);
  if (name) choose(event.shiftKey ? { to: name } : { from: name });
});
plot.canvas.addEventListener("pointermove", (event) => {
  const { name, x, y } = hostAt(event);
  plot.canvas.style.cursor = name ? "pointer" : "";
  if (name && !event.buttons) plot.showTip(name, x, y);
  else plot.hideTip();
});
plot.canvas.addEventListener("pointerleave", () => plot.hideTip());
plot.canvas.addEventListener("keydown", (event) => {
  if (!event.ctrlKey && !event.metaKey && !event.altKey && press(event.key)) event.preventDefault();
});
for (const button of section.querySelectorAll("[data-key]")) {
  button.addEventListener("click", () => press(button.dataset.key));
}
on("overview", () => {
  camera.frame(state.overview.spots);
  describe();
});
on("overview choice detail", () => plot.redraw());
