// Numbers and names as people read them.

const LABEL_CHARACTERS = 36;
const whole = new Intl.NumberFormat("en", { maximumFractionDigits: 0 });
const threeDigits = new Intl.NumberFormat("en", { maximumSignificantDigits: 3 });

export const count = (value) => whole.format(value);
export const plural = (value, noun) => `${count(value)} ${noun}${value === 1 ? "" : "s"}`;
export const number = (value) => (value >= 1000 ? whole : threeDigits).format(value);
export const ms = (value) => `${number(value)} ms`;
export const range = ({ low_ms, high_ms }) => `${number(low_ms)} to ${ms(high_ms)}`;
export const percent = (share, decimals = 0) => `${(100 * share).toFixed(decimals)}%`;
export const sentence = (text) => `${text[0].toUpperCase()}${text.slice(1)}.`;

export function duration(seconds) {
  if (seconds < 120) return `${count(seconds)} s`;
  if (seconds < 7200) return `${count(seconds / 60)} min`;
  return seconds < 172800 ? `${count(seconds / 3600)} h` : `${count(seconds / 86400)} days`;
}

/** For a label that cannot wrap. Names tend to differ at their ends, so the middle goes. */
export function shortened(name) {
  const characters = [...name];
  if (characters.length <= LABEL_CHARACTERS) return name;
  return `${characters.slice(0, LABEL_CHARACTERS / 2).join("")}…${characters.slice(1 - LABEL_CHARACTERS / 2).join("")}`;
}

/** The largest of 1, 2 or 5 times a power of ten that is not above the value. */
export function roundDown(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return power * ([5, 2].find((step) => step * power <= value) ?? 1);
}
