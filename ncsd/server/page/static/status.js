// The fleet's status: its size, its self-audited error, its problems and its route changes.

import { find, hostButton, make, onHostClick, setItems, setText } from "./dom.js";
import { count, duration, percent, plural } from "./format.js";
import { choose } from "./state.js";

const TREND_POINTS = 90;
const NAMED_REFERENCES = 3;

const trends = { median: [], p90: [] };

function tile(name, figure, note, mood = "") {
  const element = find(`#tile-${name}`);
  setText(element.querySelector("strong"), figure);
  setText(element.querySelector("p"), note);
  element.dataset.mood = mood;
}

/** An error, with its course since the page was opened. */
function errorTile(name, error, note) {
  tile(name, error === null ? "–" : percent(error, 1), note);
  const trend = (trends[name] = error === null ? [] : [...trends[name], error].slice(-TREND_POINTS));
  const top = Math.max(...trend) || 1;
  const points = trend.map((value, index) => `${(100 * index) / (trend.length - 1)},${30 - (30 * value) / top}`);
  find(`#tile-${name} polyline`).setAttribute("points", trend.length > 4 ? points.join(" ") : "");
}

function showAccuracy({ samples, median_error, p90_error, coverage }) {
  const [median, p90, inside] = samples
    ? [`self-audited on ${plural(samples, "probe")}`, "predicted first, then measured", "of audit probes; the aim is 90%"]
    : ["no audit probes yet", "a small fleet measures every pair", "no audit probes yet"];
  errorTile("median", median_error, median);
  errorTile("p90", p90_error, p90);
  tile("coverage", coverage === null ? "–" : percent(coverage), inside);
}

function showHealth({ problems, fleet }) {
  if (fleet.sick) tile("health", `${count(fleet.sick)} sick`, "see the problems below", "bad");
  else if (problems.length) tile("health", "Server fault", "see the problems below", "bad");
  else tile("health", "All well", "no host reports a problem", "good");
  const explained = new Set(problems.map(({ host }) => host).filter(Boolean)).size;
  setText(find("#problems p"), explained < fleet.sick ? `${count(explained)} of ${count(fleet.sick)} sick hosts` : "");
}

function showEvents(id, items) {
  find(id).hidden = !items.length;
  setItems(find(`${id} ul`), items.map((parts) => make("li", "", ...parts)));
}

const named = (host) => (host ? hostButton(host, "name clip", host) : make("strong", "", "Server"));
const problem = ({ host, code, message }) => [named(host), make("span", "badge bad", code), make("span", "", message)];

function change({ host, age_s, references }) {
  const others = references.length > NAMED_REFERENCES ? " and others" : "";
  const moved = references.slice(0, NAMED_REFERENCES).join(", ") + others;
  return [named(host), make("span", "", moved ? `RTTs to ${moved} shifted` : "RTTs shifted"), make("span", "quiet", `${duration(age_s)} ago`)];
}

export function showStatus(status) {
  const { fleet } = status;
  const waiting = fleet.registered - fleet.positioned;
  setText(find("#about"), `${status.version} · ${status.model} model · up ${duration(status.uptime_s)}`);
  tile("hosts", count(fleet.positioned), plural(fleet.landmarks, "landmark") + (waiting ? `, ${count(waiting)} joining` : ""));
  showAccuracy(fleet.accuracy);
  showHealth(status);
  showEvents("#problems", status.problems.map(problem));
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
