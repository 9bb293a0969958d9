// The pair look-up: one RTT, its interval, and where it comes from.

import { get, newest } from "./api.js";
import { find, make, onTyped, setItems, setMessage, setText, styled } from "./dom.js";
import { duration, ms, number, percent, roundDown, sentence } from "./format.js";
import { choose, locate, on, state, update } from "./state.js";

const SUGGESTIONS = 20;

const inputs = { from: find("#from"), to: find("#to") };
const part = (selector) => find(`#pair ${selector}`);

async function load() {
  const { from, to } = state;
  if (!from || !to) return null;
  const answer = await get("v1/distance", { from, to });
  await locate([from, to]);
  return answer;
}

function showInterval({ rtt_ms, low_ms, high_ms }) {
  const step = roundDown(high_ms / 2);
  const steps = Math.ceil((1.1 * high_ms) / step);
  const at = (value) => percent(value / (steps * step), 2);
  styled(part(".interval"), { low: at(low_ms), high: at(high_ms), at: at(rtt_ms) });
  const ticks = Array.from({ length: steps + 1 }, (_, index) => index * step);
  setItems(part(".ticks"), ticks.map((tick) => styled(make("span", "", number(tick)), { at: at(tick) })));
}

function wording({ source, low_ms, high_ms, model }) {
  if (source === "unreachable") return ["Recent probes between these hosts were all lost.", "Reported"];
  const range = `${number(low_ms)} to ${ms(high_ms)}`;
  if (source === "measured") return [`Recent probes: ${range}`, "Probed directly, confirmed"];
  return [`90% interval: ${range}`, `From the ${model} model, confirmed`];
}

function show(answer, text = "Name two hosts, or click the heat map.", isError = false) {
  part(".answer").hidden = !answer;
  setMessage(part(".message"), answer ? "" : text, isError);
  update("detail", { answer });
  if (!answer) return;
  const [range, basis] = wording(answer);
  setText(part(".figure strong"), answer.rtt_ms === null ? "No reply" : ms(answer.rtt_ms));
  setText(part(".badge"), answer.source);
  part(".badge").classList.toggle("bad", answer.rtt_ms === null);
  setText(part(".range"), range);
  setText(part(".basis"), `${basis} ${duration(answer.age_s)} ago`);
  part(".interval").hidden = part(".ticks").hidden = !answer.high_ms;
  if (answer.high_ms) showInterval(answer);
}

export const refreshPair = newest(load, show, (refusal) => show(null, sentence(refusal.message), true));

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
  if (state.overview) refreshPair();
});
