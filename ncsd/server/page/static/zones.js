// The zone-by-zone table: the summary between the values of one key of the hosts' tags.

import { get, newest } from "./api.js";
import { find, make, onTyped, setItems, setMessage, setText, styled } from "./dom.js";
import { count, ms, number, percent, plural, sentence } from "./format.js";

const USUAL_KEYS = ["zone", "region", "site", "dc"];
// With more groups than this, the troubled ones come first, and there is a filter.
const FEW_GROUPS = 10;
const LOSSY = 0.05;
const FEWEST_LOST = 4;
// A large table is a large answer, so it is asked for less often.
const REST_MS_PER_CELL = 2;

const part = (selector) => find(`#zones ${selector}`);
const [keys, figure, filter] = ["[name=by]", "[name=figure]", "input"].map(part);
/** The key that the user chose, which is "" for the whole fleet. */
let chosen = null;
let summary = { groups: [], keys: [], by: null };
let restsUntil = 0;

const usualKey = (known) => USUAL_KEYS.find((key) => known.includes(key)) ?? known[0] ?? "";
const cutPairs = ({ unreachable, suspect }) => unreachable + suspect;
const isLossy = ({ loss, probes }) => loss >= LOSSY && Math.round(loss * probes) >= FEWEST_LOST;
const nameOf = (value) => (value === null ? "all hosts" : value || "(empty)");

async function load() {
  const ask = (by) => get("v1/summary", by ? { by } : null);
  if (chosen !== null) return ask(chosen);
  const by = usualKey(summary.keys);
  const found = await ask(by);
  // Kept now, so that there are keys to choose from even if the usual one is refused.
  showKeys((summary.keys = found.keys));
  return usualKey(found.keys) === by ? found : ask(usualKey(found.keys));
}

function showKeys(known) {
  const key = chosen ?? usualKey(known);
  setItems(keys, [...new Set([...known, key, ""])].map((each) => new Option(each || "whole fleet", each)));
  if (keys.value !== key) keys.value = key;
}

function describe(group) {
  const { from, to, pairs, min_ms, median_ms, p90_ms, max_ms, measured, unreachable, suspect, loss, jitter_ms, probes } = group;
  return [
    `${nameOf(from)} → ${nameOf(to)}: ${plural(pairs, "pair")}, ${count(measured)} measured`,
    median_ms !== null && `${number(min_ms)} to ${ms(max_ms)}, median ${number(median_ms)}, 90th percentile ${number(p90_ms)}`,
    cutPairs(group) && `${count(unreachable)} unreachable, ${count(suspect)} suspect`,
    loss !== null && `${percent(loss, 1)} of ${plural(probes, "probe")} lost`,
    jitter_ms !== null && `jitter ${ms(jitter_ms)}`,
  ].filter(Boolean).join("; ");
}

function cell(group, largest) {
  if (!group) return make("td", "quiet", "·");
  const value = group[figure.value];
  const cut = cutPairs(group) / group.pairs;
  const text = value === null ? "–" : figure.value === "loss" ? percent(value, 1) : number(value);
  const element = make("td", cut ? "cut" : isLossy(group) ? "lossy" : "", cut >= 1 ? make("b", "", "cut") : text);
  if (cut && cut < 1) element.append(make("b", "", `${cut < 0.01 ? "<1%" : percent(Math.min(cut, 0.99))} cut`));
  if (isLossy(group)) element.append(make("b", "", figure.value === "loss" ? "lossy" : `${percent(group.loss)} lost`));
  element.title = describe(group);
  return styled(element, { at: percent((0.3 * (value ?? 0)) / largest) });
}

function heading(value, scope) {
  return Object.assign(make("th", "", make("span", "whole", nameOf(value))), { scope });
}

function ordered(groups) {
  const troubles = new Map();
  for (const group of groups) {
    const trouble = cutPairs(group) > 0 || isLossy(group);
    for (const value of [group.from, group.to]) troubles.set(value, (troubles.get(value) ?? 0) + trouble);
  }
  const { compare } = new Intl.Collator("en", { numeric: true });
  const values = [...troubles.keys()].sort(compare);
  return values.length > FEW_GROUPS ? values.sort((a, b) => troubles.get(b) - troubles.get(a)) : values;
}

function remark(all, shown) {
  const { keys: known, hint, sampled } = summary;
  if (all && !shown) return "No group matches the filter.";
  return [
    !known.length && "Give nodes a tag such as --tag zone=eu-1 to compare their groups.",
    all > FEW_GROUPS && `${count(shown)} of ${count(all)} groups, those with cuts or loss first.`,
    sampled && "RTTs are of a sample of the hosts.",
    hint && sentence(hint),
  ].filter(Boolean).join(" ");
}

function showTable() {
  const { groups } = summary;
  const all = ordered(groups);
  filter.hidden = all.length <= FEW_GROUPS;
  const words = filter.hidden ? [] : filter.value.toLowerCase().split(/[,\s]+/).filter(Boolean);
  const values = all.filter((value) => !words.length || words.some((word) => value.toLowerCase().includes(word)));
  const cells = new Map(all.map((value) => [value, new Map()]));
  for (const group of groups) cells.get(group.from).set(group.to, group);
  const largest = groups.reduce((most, group) => Math.max(most, group[figure.value]), figure.value === "loss" ? LOSSY : 1e-9);
  const row = (from) => make("tr", "", heading(from, "row"), ...values.map((to) => cell(cells.get(from).get(to), largest)));
  part(".sheet").hidden = !values.length;
  setItems(part("thead tr"), [make("td", "quiet", "from ↓ to →"), ...values.map((value) => heading(value, "col"))]);
  setItems(part("tbody"), values.map(row));
  setMessage(part(".remark"), remark(all.length, values.length));
}

function show(found) {
  summary = found;
  restsUntil = performance.now() + REST_MS_PER_CELL * found.groups.length;
  showKeys(found.keys);
  showTable();
}

const refresh = newest(load, show, (refusal) => {
  show({ ...summary, groups: [] });
  setMessage(part(".remark"), sentence(refusal.message), true);
});

export const refreshZones = () => performance.now() >= restsUntil && refresh();

keys.addEventListener("change", () => {
  chosen = keys.value;
  setText(part(".detail"), "");
  refresh();
});
figure.addEventListener("change", showTable);
onTyped(filter, showTable);
// A touch screen shows no titles.
part("tbody").addEventListener("click", ({ target }) => {
  const { title } = target.closest("td") ?? {};
  setText(part(".detail"), title ? `At ${new Date().toLocaleTimeString()}, ${title}` : "");
});
