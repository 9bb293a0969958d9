// The pair look-up: one RTT, its interval, where it comes from, and measuring it on demand.

import { Refusal, get, newest } from "./api.js";
import { find, make, onTyped, setItems, setMessage, setText, styled } from "./dom.js";
import { duration, ms, number, percent, range, roundDown, sentence } from "./format.js";
import { choose, locate, on, state, update } from "./state.js";

const SUGGESTIONS = 20;
const ADVICE = {
  "urn:ncsd:problem:conflict": "Not measured: the server could not get either host to probe. It must reach one of them over HTTP, and that node must be new enough to measure on demand.",
  "urn:ncsd:problem:too-many": "Not measured: too many measurements were asked for just now. Try again in a few seconds.",
};

const inputs = { from: find("#from"), to: find("#to") };
const part = (selector) => find(`#pair ${selector}`);
const button = find("#measure");
/** The pair that is being measured, while it is still the chosen one. */
let measuring = null;

async function load() {
  const { from, to } = state;
  if (!from || !to) return {};
  const answer = await get("v1/distance", { from, to });
  const compared = answer.source === "measured" && from !== to;
  const [prediction] = await Promise.all([compared ? predictionOf(from, to) : null, locate([from, to])]);
  return { answer, prediction };
}

/** A pair can be measured before both of its hosts are positioned. */
async function predictionOf(from, to) {
  try {
    return await get("v1/distance", { from, to, source: "predicted" });
  } catch (error) {
    if (error instanceof Refusal) return null;
    throw error;
  }
}

function showScale(answer, prediction) {
  const highest = Math.max(answer.high_ms, prediction?.high_ms ?? 0);
  const step = roundDown(highest / 2);
  const steps = Math.ceil((1.1 * highest) / step);
  const at = (value) => percent(value / (steps * step), 2);
  for (const [bar, shown] of [[part(".served"), answer], [part(".model"), prediction]]) {
    bar.hidden = !shown;
    if (shown) styled(bar, { low: at(shown.low_ms), high: at(shown.high_ms), at: at(shown.rtt_ms) });
  }
  const ticks = Array.from({ length: steps + 1 }, (_, index) => index * step);
  setItems(part(".ticks"), ticks.map((tick) => styled(make("span", "", number(tick)), { at: at(tick) })));
}

function wording(answer) {
  const ago = `${duration(answer.age_s)} ago`;
  if (answer.from === answer.to) return ["These are the same host.", ""];
  if (answer.suspect && answer.rtt_ms === null) return ["", ""];
  if (answer.suspect) return ["", `${answer.targets.length ? "Before it fell silent" : "Without the cut"}: ${range(answer)}, as ${answer.source}`];
  if (answer.source === "unreachable") return ["The last probes between these hosts were all lost.", `Reported ${ago}`];
  if (answer.source === "measured") return [`90% likely to be ${range(answer)} now`, `Measured, and last confirmed ${ago}`];
  return [`90% likely to be ${range(answer)}`, `Predicted by the ${answer.model} model, from positions confirmed ${ago}`];
}

function show({ answer, prediction }, text = "Name two hosts, or click the heat map.", isError = false) {
  part(".answer").hidden = !answer;
  setMessage(part(".message"), answer ? "" : text, isError);
  update("detail", { answer });
  if (!answer) return;
  const [likely, basis] = wording(answer);
  setText(part(".figure strong"), answer.rtt_ms === null ? "No reply" : ms(answer.rtt_ms));
  const end = (name) => make("span", "whole", answer.targets.includes(name) ? `${name} (target)` : name);
  setItems(part(".ends"), [end(answer.from), make("span", "", " → "), end(answer.to)]);
  setText(part(".badge"), answer.suspect ? "suspect" : answer.source);
  part(".badge").className = `badge ${answer.suspect ? "warn" : answer.rtt_ms === null ? "bad" : ""}`;
  part(".doubt").hidden = !answer.suspect || answer.targets.length > 0;
  setText(part(".range"), likely);
  setText(part(".basis"), basis);
  setText(part(".prediction"), prediction ? `The ${prediction.model} model predicts ${ms(prediction.rtt_ms)} (${range(prediction)})` : "");
  button.hidden = answer.from === answer.to;
  part(".scale").hidden = !answer.high_ms;
  if (answer.high_ms) showScale(answer, prediction);
}

export const refreshPair = newest(load, show, (refusal) => show({}, sentence(refusal.message), true));

/** The button is never `disabled`, which would take the keyboard's focus from it. */
function setMeasuring(pair, text = "", isError = false) {
  measuring = pair;
  button.setAttribute("aria-disabled", pair !== null);
  setMessage(part(".outcome"), text, isError);
}

async function measure(pair) {
  try {
    const { rtt_ms } = await get("v1/distance", { ...pair, max_age_s: 0 });
    return [`At ${new Date().toLocaleTimeString()}, probes got ${rtt_ms === null ? "no reply" : ms(rtt_ms)}.`];
  } catch (error) {
    if (!(error instanceof Refusal)) throw error;
    const advice = ADVICE[error.type];
    return [advice ? `${advice} The server says: ${error.message}.` : sentence(error.message), true];
  }
}

button.addEventListener("click", async () => {
  if (measuring) return;
  const pair = { from: state.from, to: state.to };
  setMeasuring(pair, "Measuring…");
  const outcome = await measure(pair);
  if (measuring !== pair) return;
  setMeasuring(null, ...outcome);
  refreshPair();
});
for (const input of Object.values(inputs)) {
  const suggest = newest(
    () => get("v1/hosts", { limit: SUGGESTIONS, search: input.value.trim() }),
    ({ hosts }) => setItems(find("#names"), hosts.map(({ name }) => new Option("", name))),
    () => setItems(find("#names"), []),
  );
  onTyped(input, suggest);
  input.addEventListener("focus", suggest);
}
part("form").addEventListener("submit", (event) => {
  event.preventDefault();
  choose({ from: inputs.from.value.trim(), to: inputs.to.value.trim() });
});
on("choice", () => {
  inputs.from.value = state.from;
  inputs.to.value = state.to;
  setMeasuring(null);
  if (state.overview) refreshPair();
});
