// The fleet's events, newest first.

import { get, newest } from "./api.js";
import { find, make, setItems, setMessage } from "./dom.js";
import { sentence } from "./format.js";
import { on } from "./state.js";

const KEPT = 1000;
const MOODS = {
  "cut-began": "bad",
  "host-silent": "bad",
  "target-silent": "bad",
  "target-answering": "good",
  "loss-began": "warn",
  "rtt-shifted": "warn",
  "cut-healed": "good",
  "loss-ended": "good",
};

const kinds = find("#timeline select");
const list = find("#timeline ol");
const message = find("#timeline .message");
const clock = new Intl.DateTimeFormat(undefined, { month: "short", day: "numeric", hour: "2-digit", minute: "2-digit", second: "2-digit" });
let events = [];
let cursor = null;

function item({ time, kind, message: text }) {
  const date = new Date(1000 * time);
  const moment = Object.assign(make("time", "quiet", clock.format(date)), { dateTime: date.toISOString() });
  const mood = MOODS[kind] ?? "";
  return make("li", mood, make("span", `badge ${mood}`, kind.replace("-", " ")), " ", moment, make("p", "whole", text));
}

function showList() {
  const shown = events.filter(({ kind }) => !kinds.value || /^(host|target)-/.test(kind) === (kinds.value === "hosts"));
  setItems(list, shown.map(item).reverse());
  list.hidden = !shown.length;
  setMessage(message, shown.length ? "" : "No events yet.");
}

async function load() {
  const since = cursor;
  return { since, ...(await get("v1/events", since && { cursor: since })) };
}

function show({ since, events: news, next }) {
  events = [...(since ? events : []), ...news].slice(-KEPT);
  cursor = next;
  if (news.length || !since) showList();
}

export const refreshTimeline = newest(load, show, (refusal) => {
  cursor = null;
  setMessage(message, sentence(refusal.message), true);
});

kinds.addEventListener("change", showList);
// The server that answers now may have another history.
on("recovery", () => (cursor = null));
