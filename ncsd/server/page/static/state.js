// What the panels share: the overview, and the chosen pair, which lives in the URL's fragment.

import { getIfChanged, post } from "./api.js";

const events = new EventTarget();
let etag = null;
let userChose = false;

export const state = {
  overview: null,
  /** Every host whose place on the map is known, by name. */
  spots: new Map(),
  from: "",
  to: "",
  /** The names of the hosts that `from` probes. */
  references: [],
  /** The server's answer for the pair. */
  answer: null,
  /** The replicas that the map shows in place of the pair. */
  placement: null,
};

/** The events: "overview", "choice", "detail" (references, answer or placement), and "recovery" from an outage. */
export function on(names, listener) {
  for (const name of names.split(" ")) events.addEventListener(name, () => listener());
}

export function update(event, changes) {
  Object.assign(state, changes);
  events.dispatchEvent(new Event(event));
}

export function choose({ from = state.from, to = state.to }) {
  const named = Object.entries({ from, to }).filter(([, name]) => name);
  userChose = true;
  history.replaceState(null, "", `#${new URLSearchParams(named)}`);
  update("choice", { from, to, answer: null, references: from === state.from ? state.references : [] });
}

export function chooseFromUrl() {
  const fragment = new URLSearchParams(location.hash.slice(1));
  userChose = fragment.has("from") || fragment.has("to");
  update("choice", { from: fragment.get("from") ?? "", to: fragment.get("to") ?? "", answer: null, references: [] });
}

export async function refreshOverview() {
  const reply = await getIfChanged("page/overview", etag);
  if (!reply) return;
  etag = reply.etag;
  update("overview", { overview: reply.body, spots: new Map(reply.body.spots.map((spot) => [spot.name, spot])) });
  if (!userChose) suggestPair();
}

/** Until the user chooses, show two hosts from different parts of the fleet. */
function suggestPair() {
  if (state.spots.has(state.from) && state.spots.has(state.to)) return;
  const { spots, rtt_ms } = state.overview;
  const [from, to] = [0.25, 0.75].map((share) => spots[Math.floor(share * rtt_ms.length)]?.name ?? "");
  update("choice", { from, to: to === from ? "" : to, answer: null, references: [] });
}

/** Learn the spots of hosts that a large fleet's overview leaves out. */
export async function locate(names) {
  const hosts = names.filter((name) => !state.spots.has(name));
  if (!hosts.length) return;
  for (const spot of (await post("page/spots", { hosts })).spots) state.spots.set(spot.name, spot);
}

export const clusterOf = (name) => state.spots.get(name)?.cluster;
