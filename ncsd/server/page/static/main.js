// Keeps the page up to date, and switches between the fleet, the token form and an outage.

import "./heat.js";
import "./hosts.js";
import "./map.js";
import { Refusal, get, hasToken, setToken } from "./api.js";
import { find, setText } from "./dom.js";
import { sentence } from "./format.js";
import { refreshNearest } from "./nearest.js";
import { refreshPair } from "./pair.js";
import { chooseFromUrl, refreshOverview, state, update } from "./state.js";
import { showEmpty, showStatus } from "./status.js";
import { refreshTimeline } from "./timeline.js";
import { refreshZones } from "./zones.js";

const REFRESH_MS = 2000;
const LINK = { live: "Live", offline: "Offline, retrying", locked: "Locked" };

const link = find("#link");
let updatedAt = null;

function setLink(name) {
  if (name === "live" && link.dataset.state === "offline") update("recovery");
  link.dataset.state = name;
  setText(link, LINK[name]);
  find("#gate").hidden = name !== "locked";
  find("#outage").hidden = name !== "offline";
  find("#fleet").hidden = name === "locked" || !updatedAt;
  find("#fleet").classList.toggle("stale", name === "offline");
  find("#forget").hidden = !hasToken();
}

async function refresh() {
  const status = await get("v1/status");
  await refreshOverview();
  updatedAt = new Date();
  const { hosts, synthetic } = state.overview;
  showStatus(status);
  showEmpty(status.fleet);
  find("#synthetic").hidden = !synthetic;
  find("#empty").hidden = hosts > 0;
  find("#panels").hidden = find("#zones").hidden = hosts === 0;
  setLink("live");
  await Promise.all([refreshNearest(), refreshPair(), refreshTimeline(), hosts && refreshZones()]);
}

function showOutage(refusal) {
  const since = updatedAt ? ` What you see is from ${updatedAt.toLocaleTimeString()}.` : "";
  setText(find("#outage"), sentence(refusal.message) + since);
  setLink("offline");
}

/** Resolves once the user has entered something that could be a token. */
async function askForToken() {
  const input = find("#token");
  setText(find("#refusal"), hasToken() ? "The server refused that token." : "");
  setToken("");
  setLink("locked");
  for (;;) {
    input.focus();
    await new Promise((resolve) => find("#gate").addEventListener("submit", resolve, { once: true }));
    const token = input.value.trim();
    input.value = "";
    if (/^[!-~]+$/.test(token)) return setToken(token);
    setText(find("#refusal"), "A token is printable ASCII with no spaces.");
  }
}

/** Waits for the next refresh. A tab that is not in view gets no frames, so it asks nothing. */
const pause = () => new Promise((resolve) => setTimeout(() => requestAnimationFrame(resolve), REFRESH_MS));

async function run() {
  for (;;) {
    try {
      await refresh();
    } catch (error) {
      if (error.status === 401) {
        await askForToken();
        continue;
      }
      if (!(error instanceof Refusal)) reportError(error);
      showOutage(error);
    }
    await pause();
  }
}

find("#gate").addEventListener("submit", (event) => event.preventDefault());
find("#forget").addEventListener("click", () => {
  setToken("");
  location.reload();
});
addEventListener("hashchange", chooseFromUrl);
chooseFromUrl();
run();
