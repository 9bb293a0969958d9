// The fleet's status: its size, the share measured, the error of predictions, its problems, silent hosts and route changes.

import { find, hostButton, make, onHostClick, setItems, setText } from "./dom.js";
import { count, duration, percent, plural } from "./format.js";
import { choose } from "./state.js";

const TREND_POINTS = 90;
const FORMING_S = 60;
const NAMED_REFERENCES = 3;
const NETWORK_CODES = ["cut", "loss"];

const trends = { median: [], p90: [] };

function tile(name, figure, note, mood = "") {
  const element = find(`#tile-${name}`);
  setText(element.querySelector("strong"), figure);
  if (note) setText(element.querySelector("p"), note);
  element.dataset.mood = mood;
}

/** From [x, y], each 0..1 and y upwards, to a chart's `points`. */
const plotted = (points) => points.map(([x, y]) => `${(100 * x).toFixed(2)},${(100 - 100 * y).toFixed(2)}`).join(" ");

/** Rounded down, so that 100% means every pair. */
function shareText(share) {
  const thousandths = Math.floor(1000 * share + 1e-9);
  if (share && !thousandths) return "<0.1%";
  return percent(thousandths / 1000, thousandths % 1000 ? 1 : 0);
}

/** A fleet's first few hosts all probe each other, so the share falls from 100% while the others join. */
function sinceFormed(history) {
  const early = history.filter(([ageS]) => history[0][0] - ageS <= FORMING_S).map(([, share]) => share);
  return history.slice(early.indexOf(Math.min(...early)));
}

function showGrowth(history, share) {
  const chart = find(".growth");
  const [spanS, first] = history[0] ?? [];
  chart.hidden = !spanS;
  if (!spanS) return;
  const course = [...history, [0, share]].map(([ageS, then]) => [1 - ageS / spanS, then]);
  chart.querySelector("polyline").setAttribute("points", plotted(course));
  chart.querySelector("polygon").setAttribute("points", plotted([[0, 0], ...course, [1, 0]]));
  setText(chart.querySelector("span"), `${duration(spanS)} ago`);
  chart.setAttribute("aria-label", `${shareText(first)} were measured ${duration(spanS)} ago, and ${shareText(share)} are now`);
}

function showMeasured({ measured, positioned }) {
  const { share, history } = (positioned > 1 && measured) || { share: null, history: [] };
  if (share === null) tile("measured", "–", "none counted yet");
  else tile("measured", shareText(share), share < 1 ? "the rest are predicted" : "none is predicted");
  showGrowth(sinceFormed(history), share);
}

/** An error, with its course since the page was opened. */
function errorTile(name, error) {
  tile(name, error === null ? "–" : percent(error, 1));
  const trend = (trends[name] = error === null ? [] : [...trends[name], error].slice(-TREND_POINTS));
  const top = Math.max(...trend) || 1;
  const points = trend.length > 4 ? trend.map((value, index) => [index / (trend.length - 1), value / top]) : [];
  find(`#tile-${name} polyline`).setAttribute("points", plotted(points));
}

function showAccuracy({ samples, median_error, p90_error, coverage }) {
  const basis = samples ? `the model, tested on ${plural(samples, "RTT")} that it had not seen` : "none has been tested yet";
  setText(find("#predictions header p"), basis);
  errorTile("median", median_error);
  errorTile("p90", p90_error);
  tile("coverage", coverage === null ? "–" : percent(coverage));
}

function showHealth({ problems, fleet }) {
  const [cuts, losses] = NETWORK_CODES.map((code) => problems.filter((each) => !each.host && each.code === code).length);
  const [worst, ...others] = [
    problems.some(({ host, code }) => !host && !NETWORK_CODES.includes(code)) && "Server fault",
    cuts && plural(cuts, "cut"),
    fleet.silent && `${count(fleet.silent)} silent`,
    fleet.sick && `${count(fleet.sick)} sick`,
    losses && plural(losses, "lossy link"),
  ].filter(Boolean);
  const lone = fleet.silent === 1 && fleet.silent_hosts[0]?.name;
  if (worst) tile("health", worst, others.length ? `and ${others.join(", ")}` : lone || "see below", "bad");
  else tile("health", "All well", "no host reports a problem", "good");
  const explained = new Set(problems.map(({ host }) => host).filter(Boolean)).size;
  // A cut stands for the sick hosts on its sides.
  setText(find("#problems p"), explained < fleet.sick && !cuts ? `${count(explained)} of ${count(fleet.sick)} sick hosts` : "");
}

function showEvents(id, items) {
  find(id).hidden = !items.length;
  setItems(find(`${id} ul`), items.map((parts) => make("li", "", ...parts)));
}

const named = (host) => hostButton(host, "name whole", host);
const owner = (host, code) => (host ? named(host) : make("strong", "", NETWORK_CODES.includes(code) ? "Network" : "Server"));
const problem = ({ host, code, message }) => [owner(host, code), make("span", "badge bad", code), make("span", "", message)];

function showSilent({ silent, silent_hosts }) {
  const some = silent_hosts.length < silent ? `The latest ${count(silent_hosts.length)} of ${count(silent)}` : "Gone without leaving";
  setText(find("#silent p"), some);
  showEvents("#silent", silent_hosts.map(({ name, age_s }) => [make("strong", "whole", name), make("span", "quiet", `${duration(age_s)} ago`)]));
}

function change({ host, age_s, references }) {
  const others = references.length > NAMED_REFERENCES ? " and others" : "";
  const moved = references.slice(0, NAMED_REFERENCES).join(", ") + others;
  return [named(host), make("span", "", moved ? `RTTs to ${moved} shifted` : "RTTs shifted"), make("span", "quiet", `${duration(age_s)} ago`)];
}

export function showStatus(status) {
  const { fleet } = status;
  const waiting = fleet.registered - fleet.positioned;
  setText(find("#about"), `${status.version} · ${status.model} model · up ${duration(status.uptime_s)}`);
  const targets = Object.values(fleet.targets).reduce((sum, each) => sum + each, 0);
  tile("hosts", count(fleet.positioned), plural(fleet.landmarks, "landmark") + (targets ? `, ${plural(targets, "target")}` : "") + (waiting ? `, ${count(waiting)} joining` : ""));
  showMeasured(fleet);
  showAccuracy(fleet.accuracy);
  showHealth(status);
  showEvents("#problems", status.problems.map(problem));
  showSilent(fleet);
  showEvents("#changes", fleet.route_changes.map(change));
}

/** What stands in for the panels while there is nothing to draw. */
export function showEmpty({ registered }) {
  const server = new URL(".", location).href.replace(/\/$/, "");
  const [title, advice, command] = registered
    ? [`Positioning ${plural(registered, "host")}`, "This takes a few seconds. If it lasts, ask a node what is wrong:", "ncsd status --url http://NODE:7401"]
    : ["No hosts yet", "Start a node on each host. They appear here within seconds.", `ncsd node --server ${server}`];
  setText(find("#empty h2"), title);
  setText(find("#empty p"), advice);
  setText(find("#empty code"), command);
}

onHostClick(find(".events"), (from) => choose({ from }));
