// Calls to the server. Paths are relative, so the page works behind a path prefix.

const TIMEOUT_MS = 15000;
const TOKEN_KEY = `ncsd token ${location.pathname}`;

/** A failed call. The status is 0 if the server gave no answer, and only ncsd's answers have a type. */
export class Refusal extends Error {
  constructor(status, message, type) {
    super(message);
    this.status = status;
    this.type = type;
  }
}

// A browser may forbid storage; the token then lasts until the page is reloaded.
function withStorage(use) {
  try {
    return use(sessionStorage);
  } catch {
    return null;
  }
}

let token = withStorage((storage) => storage.getItem(TOKEN_KEY)) ?? "";

export const hasToken = () => token !== "";

export function setToken(value) {
  token = value;
  withStorage((storage) => (value ? storage.setItem(TOKEN_KEY, value) : storage.removeItem(TOKEN_KEY)));
}

async function call(path, { headers = {}, ...options } = {}) {
  if (token) headers.Authorization = `Bearer ${token}`;
  let response;
  try {
    const signal = AbortSignal.timeout(TIMEOUT_MS);
    response = await fetch(path, { headers, signal, cache: "no-store", ...options });
  } catch {
    throw new Refusal(0, "the server does not answer");
  }
  if (response.status === 304) return null;
  const body = await response.json().catch(() => null);
  if (response.ok && body) return { body, etag: response.headers.get("ETag") };
  throw new Refusal(response.status, body?.detail ?? `the answer is not ncsd's (HTTP ${response.status})`, body?.type);
}

export async function get(path, query) {
  return (await call(query ? `${path}?${new URLSearchParams(query)}` : path)).body;
}

export async function post(path, message) {
  const headers = { "Content-Type": "application/json" };
  return (await call(path, { method: "POST", headers, body: JSON.stringify(message) })).body;
}

/** The body and its ETag, or null if the ETag is still that. */
export const getIfChanged = (path, etag) => call(path, { headers: etag ? { "If-None-Match": etag } : {} });

/**
 * A function that loads and then shows, dropping a result that a later call has overtaken.
 * `fail` gets the Refusal.
 */
export function newest(load, show, fail) {
  let calls = 0;
  return async () => {
    const mine = ++calls;
    try {
      const result = await load();
      if (mine === calls) show(result);
    } catch (error) {
      if (!(error instanceof Refusal)) throw error;
      if (mine === calls) fail(error);
    }
  };
}
