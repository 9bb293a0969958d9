// The chosen host: a few facts, and the hosts nearest to it.

import { Refusal, get, newest } from "./api.js";
import { find, hostButton, make, moveByArrows, onHostClick, setMessage, setRows, setText, styled, tinted } from "./dom.js";
import { duration, ms, percent, plural, sentence } from "./format.js";
import { choose, clusterOf, locate, on, state, update } from "./state.js";

const SHOWN = 7;

const list = find("#nearest .rows");
const facts = find("#nearest .facts");
const message = find("#nearest .message");

async function load() {
  const { from } = state;
  if (!from) return null;
  const [{ hosts }, host] = await Promise.all([get("v1/nearest", { from, k: SHOWN }), detailOf(from)]);
  const references = host?.references.map(({ name }) => name) ?? [];
  await locate([from, ...hosts.map(({ to }) => to), ...references]);
  return { host, hosts, references };
}

/** A browser cannot put "." or ".." in a path, so a host may lack details and still have a nearest. */
async function detailOf(name) {
  try {
    const host = await get(`v1/hosts/${encodeURIComponent(name)}`);
    return host.references ? host : null;
  } catch (error) {
    if (error instanceof Refusal) return null;
    throw error;
  }
}

function describe({ address, references, coordinates, target }) {
  const silent = references.filter(({ rtt_ms }) => rtt_ms === null).length;
  const probed = plural(references.length, target ? "prober" : "reference") + (silent ? `, ${silent} silent` : "");
  return `${target ? "target · " : ""}${address} · ${probed} · height ${ms(coordinates.height_ms)}`;
}

/** No finer than minutes: a row that changes is replaced, and a screen reader then says it again. */
const age = (seconds) => (seconds < 60 ? "<1 min" : seconds < 120 ? "1 min" : duration(seconds));

function row({ to, rtt_ms, source, age_s, suspect, targets }, longest) {
  const bar = styled(tinted(make("span", "bar"), clusterOf(to)), { at: percent((rtt_ms ?? 0) / longest) });
  const rtt = make("span", "rtt", rtt_ms === null ? "–" : ms(rtt_ms));
  const basis = make("span", "quiet", suspect ? make("span", "badge warn", "suspect") : source);
  if (source === "measured" && !suspect) basis.append(" ", make("span", "age", `${age(age_s)} ago`));
  return hostButton(to, "", make("span", "host whole", to, targets.includes(to) ? make("span", "quiet", " target") : ""), bar, rtt, basis);
}

function clear(text, isError) {
  setText(facts, "");
  setRows(list, []);
  setMessage(message, text, isError);
}

function show(found) {
  if (!found) return clear("Choose a host on the map or in the list.");
  const longest = Math.max(1e-9, ...found.hosts.map(({ rtt_ms }) => rtt_ms ?? 0));
  setText(facts, found.host ? describe(found.host) : "");
  setRows(list, found.hosts.map((each) => row(each, longest)), state.to);
  setMessage(message, found.hosts.length ? "" : "No other host is positioned yet.");
  update("detail", { references: found.references });
}

export const refreshNearest = newest(load, show, (refusal) => clear(sentence(refusal.message), true));

moveByArrows(list);
onHostClick(list, (to) => choose({ to }));
on("choice", () => {
  setText(find("#nearest h2"), state.from ? `Nearest to ${state.from}` : "Nearest hosts");
  if (state.overview) refreshNearest();
});
