// The heat map: every RTT among a sample of the hosts, ordered by cluster, with cuts and loss marked.

import { clusterVariable, find, make, setItems, setText, styled } from "./dom.js";
import { count, ms, number, percent, plural, roundDown } from "./format.js";
import { MARKS, patternOf } from "./marks.js";
import { ARROWS, Plot, quantile, sorted } from "./plot.js";
import { choose, on, state } from "./state.js";

// From near to far. Lightness falls all the way, so the order shows without colour vision too.
const RAMP = [[250, 247, 190], [150, 224, 168], [58, 182, 178], [44, 122, 176], [50, 66, 140], [28, 24, 68]];
const EDGE_PX = 10;
const STRIP_PX = 6;

const section = find("#heat");
const plot = new Plot(section, draw);
const cells = document.createElement("canvas");
let size = 0;
let cursor = null;
/** By row and column: a marked pair's `mark`, and for loss its own probes, `lost` and `sent`. */
let marks = [];

/** From an RTT to 0..1: linear well below the median and logarithmic above, for LANs and WANs. */
function scaleOf(rows) {
  const all = sorted(rows.flat().filter(Boolean));
  const [low, median, high] = all.length ? [0, 0.5, 0.99].map((share) => quantile(all, share)) : [0, 1, 1];
  const bend = (value) => Math.log(value + median / 2);
  const span = Math.max(bend(high) - bend(low), 1e-9);
  const shareOf = (value) => Math.min(Math.max((bend(value) - bend(low)) / span, 0), 1);
  return { low, high, shareOf };
}

function shade(share) {
  const at = share * (RAMP.length - 1);
  const stop = Math.min(Math.floor(at), RAMP.length - 2);
  return RAMP[stop].map((channel, k) => channel + (RAMP[stop + 1][k] - channel) * (at - stop));
}

function paintCells(rows, { shareOf }) {
  const image = new ImageData(size, size);
  rows.flat().forEach((rtt, index) => {
    image.data.set(shade(shareOf(rtt ?? 0)), 4 * index);
    image.data[4 * index + 3] = 255;
  });
  cells.width = cells.height = size;
  cells.getContext("2d").putImageData(image, 0, 0);
}

function showRamp({ low, high, shareOf }) {
  const ticks = [[0, number(low)], [1, ms(high)]];
  for (let value = roundDown(high); value > low; value = roundDown(0.9 * value)) {
    const at = shareOf(value);
    if (at < 0.8 && ticks.every(([other]) => Math.abs(at - other) > 0.14)) ticks.push([at, number(value)]);
    if (at < 0.14) break;
  }
  const ramp = section.querySelector(".ramp");
  styled(ramp, { ramp: `linear-gradient(90deg, ${RAMP.map((rgb) => `rgb(${rgb})`)})` });
  setItems(ramp, size > 1 ? ticks.map(([at, text]) => styled(make("span", "", text), { at: percent(at, 1) })) : []);
}

function marksOf({ rtt_ms, suspect, lossy }) {
  const found = rtt_ms.map((row) => row.map((rtt) => (rtt === null ? { mark: "unreachable" } : null)));
  suspect.forEach((columns, row) => columns.forEach((column) => (found[row][column] = { mark: "suspect" })));
  for (const [a, b, lost, sent] of lossy) {
    found[a][b] ??= { mark: "lossy", lost, sent };
    found[b][a] ??= { mark: "lossy", lost, sent };
  }
  return found;
}

function showKey() {
  const all = marks.flat();
  const counts = MARKS.map((mark) => [mark, all.filter((each) => each?.mark === mark).length]).filter(([, pairs]) => pairs);
  setItems(section.querySelector(".marks"), counts.map(([mark, pairs]) => make("li", mark, `${mark} `, make("span", "quiet", count(pairs)))));
}

/** Runs of cells, on whole pixels so that no seam shows between them. */
function drawMarks(context, cell) {
  const edge = (index) => Math.round((EDGE_PX + index * cell) * devicePixelRatio) / devicePixelRatio;
  const patterns = Object.fromEntries(MARKS.map((mark) => [mark, patternOf(mark, context)]));
  marks.forEach((line, row) => {
    for (let start = 0, end = 1; start < size; start = end++) {
      const mark = line[start]?.mark;
      if (!mark) continue;
      while (line[end]?.mark === mark) end++;
      context.fillStyle = patterns[mark];
      context.fillRect(edge(start), edge(row), edge(end) - edge(start), edge(row + 1) - edge(row));
    }
  });
}

const cellPx = () => (plot.width - EDGE_PX) / size;

function draw(context, colour) {
  if (!size) return;
  const cell = cellPx();
  const hosts = state.overview.spots.slice(0, size);
  context.imageSmoothingEnabled = false;
  context.drawImage(cells, EDGE_PX, EDGE_PX, size * cell, size * cell);
  drawMarks(context, cell);
  hosts.forEach((spot, index) => {
    context.fillStyle = colour(clusterVariable(spot.cluster));
    context.fillRect(EDGE_PX + index * cell, 0, cell + 1, STRIP_PX);
    context.fillRect(0, EDGE_PX + index * cell, STRIP_PX, cell + 1);
  });
  const chosen = [state.to, state.from].map((name) => hosts.findIndex((spot) => spot.name === name));
  for (const at of [chosen, cursor]) {
    if (!at || at.includes(-1)) continue;
    const side = Math.max(cell, 8);
    const corner = at.map((index) => EDGE_PX + (index + 0.5) * cell - side / 2);
    for (const [strokeStyle, lineWidth] of [["#000", 3.5], ["#fff", 1.5]]) {
      Object.assign(context, { strokeStyle, lineWidth });
      context.strokeRect(...corner, side, side);
    }
  }
}

function pairAt([column, row]) {
  const { spots, rtt_ms } = state.overview;
  return { from: spots[row].name, to: spots[column].name, rtt: rtt_ms[row][column] };
}

function wording(rtt, { mark, lost, sent }) {
  if (mark === "unreachable") return mark;
  if (mark === "suspect") return "suspect: other pairs show a cut here";
  if (!mark) return ms(rtt);
  return `${ms(rtt)}, on a lossy link; ${sent ? `${count(lost)} of its ${plural(sent, "probe")} lost` : "not probed"} in the last minute`;
}

/** Put the cursor on a column and row, or take it away. */
function point(at) {
  cursor = size && at ? at.map((index) => Math.min(Math.max(Math.floor(index), 0), size - 1)) : null;
  plot.redraw();
  if (!cursor) return plot.hideTip();
  const { from, to, rtt } = pairAt(cursor);
  const pixel = cursor.map((index) => EDGE_PX + (index + 0.5) * cellPx());
  plot.showTip(`${from} → ${to}: ${wording(rtt, marks[cursor[1]][cursor[0]] ?? {})}`, ...pixel);
}

const pointAt = (event) => point([event.offsetX, event.offsetY].map((pixel) => (pixel - EDGE_PX) / cellPx()));

plot.canvas.addEventListener("pointermove", pointAt);
plot.canvas.addEventListener("click", (event) => {
  pointAt(event);
  choose(pairAt(cursor));
});
for (const event of ["pointerleave", "blur"]) plot.canvas.addEventListener(event, () => point(null));
plot.canvas.addEventListener("keydown", (event) => {
  if (event.key === "Enter" && cursor) choose(pairAt(cursor));
  if (!(event.key in ARROWS) || event.altKey || event.metaKey) return;
  event.preventDefault();
  point((cursor ?? [0, 0]).map((index, axis) => index + ARROWS[event.key][axis] * (event.shiftKey ? 10 : 1)));
});

on("overview", () => {
  const { hosts, rtt_ms } = state.overview;
  size = rtt_ms.length;
  marks = marksOf(state.overview);
  showKey();
  point(cursor);
  if (!size) return;
  const scale = scaleOf(rtt_ms);
  paintCells(rtt_ms, scale);
  showRamp(scale);
  const sample = size < hosts ? `${count(size)} of ${count(hosts)} hosts, by cluster` : "By cluster";
  setText(section.querySelector("header p"), sample);
});
on("choice", () => plot.redraw());
