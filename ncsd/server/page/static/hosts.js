// The host list. The server searches and pages it, so it costs the same in any fleet.

import { get, newest } from "./api.js";
import { dot, find, hostButton, make, moveByArrows, onHostClick, onTyped, setMessage, setRows } from "./dom.js";
import { count, sentence } from "./format.js";
import { choose, clusterOf, locate, on, state } from "./state.js";

const PAGE = 50;

const search = find("#hosts input");
const list = find("#hosts .rows");
const note = find("#hosts footer p");
// The cursor of each page up to the one that is shown.
let cursors = [""];
let page = { hosts: [], next: null };

async function load() {
  const query = { limit: PAGE, cursor: cursors.at(-1), search: search.value.trim() };
  const found = await get("v1/hosts", query);
  await locate(found.hosts.map((host) => host.name));
  return { ...found, search: query.search, skipped: (cursors.length - 1) * PAGE };
}

function row({ name, tags, landmark, target }) {
  const parts = [dot(clusterOf(name)), make("span", "host whole", name), make("span", "quiet clip", tags.join(" · "))];
  const role = target ? "target" : landmark && "landmark";
  return hostButton(name, "", ...parts, role ? make("span", "badge", role) : "");
}

function summary({ hosts, search: text, skipped, next }) {
  if (!hosts.length) return text ? `No name or tag contains “${text}”.` : "No more hosts.";
  const range = `${count(skipped + 1)}–${count(skipped + hosts.length)}`;
  if (text) return `Matches ${range}${next ? "" : ` of ${count(skipped + hosts.length)}`}`;
  return `${range} of ${count(Math.max(state.overview.hosts, skipped + hosts.length))}`;
}

const showRows = () => setRows(list, page.hosts.map(row), state.from);

function show(found) {
  page = found;
  showRows();
  setMessage(note, summary(page));
  find("#previous").ariaDisabled = String(cursors.length === 1);
  find("#next").ariaDisabled = String(!page.next);
}

const refresh = newest(load, show, (refusal) => setMessage(note, sentence(refusal.message), true));

async function turnTo(pages) {
  cursors = pages;
  await refresh();
  list.scrollTop = 0;
}

find("#next").addEventListener("click", () => page.next && page.next !== cursors.at(-1) && turnTo([...cursors, page.next]));
find("#previous").addEventListener("click", () => cursors.length > 1 && turnTo(cursors.slice(0, -1)));
onTyped(search, () => turnTo([""]));
search.addEventListener("keydown", (event) => {
  if (event.key !== "ArrowDown") return;
  event.preventDefault();
  list.querySelector("button")?.focus();
});
document.addEventListener("keydown", (event) => {
  if (event.key !== "/" || event.target.matches("input")) return;
  event.preventDefault();
  search.focus();
});
moveByArrows(list);
onHostClick(list, (from) => choose({ from }));
on("overview recovery", refresh);
on("choice", showRows);
