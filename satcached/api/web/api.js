// Calls to the daemon, and the token that they carry.

import { $ } from "./dom.js";

const KEY = "satcached-token";
const STATUS_PATIENCE_MS = 10_000; // longer than a missing tile may hold one of the browser's connections

export const hasToken = () => Boolean(localStorage.getItem(KEY));
export const authorization = (token = localStorage.getItem(KEY)) => ({ Authorization: `Bearer ${token}` });

/** The token in a pasted link. A terminal may have broken it into lines. */
const tokenIn = (text) => text.split("token=").pop().replace(/^\s*Bearer\s/, "").replace(/[^\w.-]/g, "");

/** Moves a token out of the address, where the history and screenshots would keep it. */
export function takeTokenFromLink() {
  const token = new URLSearchParams(location.hash.slice(1)).get("token");
  if (!token) return false;
  localStorage.setItem(KEY, tokenIn(token));
  history.replaceState(null, "", location.pathname);
  return true;
}

/** The page is not loaded again afterwards, so a job that is being planned stays. */
export function askToSignIn(reason = "") {
  if ($("#sign-in").open) return;
  showRefusal(reason);
  $("#sign-in").showModal();
}

const showRefusal = (reason) => Object.assign($("#refusal"), { textContent: reason, hidden: !reason });

async function signIn(token) {
  try {
    if (!token) throw new Error("That is not a link or a token.");
    await send("api/v1/status", { headers: authorization(token), signal: AbortSignal.timeout(STATUS_PATIENCE_MS) });
  } catch (error) {
    return showRefusal(error.message);
  }
  localStorage.setItem(KEY, token);
  $("#sign-in form").reset();
  $("#sign-in").close();
  dispatchEvent(new Event("acted"));
}

export function startSignIn() {
  const tryStored = () => $("#sign-in").open && hasToken() && signIn(localStorage.getItem(KEY));
  takeTokenFromLink();
  addEventListener("hashchange", () => takeTokenFromLink() && tryStored());
  addEventListener("storage", ({ key }) => key === KEY && tryStored()); // the link was opened in another tab
  $("#sign-in").oncancel = (event) => event.preventDefault();
  $("#sign-in form").onsubmit = (event) => (event.preventDefault(), signIn(tokenIn(event.target.token.value)));
}

async function send(path, options) {
  const noAnswer = () => {
    throw new Error("The daemon does not answer.");
  };
  const response = await fetch(path, { priority: "high", ...options }).catch(noAnswer);
  const text = await response.text().catch(noAnswer);
  let answer = null;
  try {
    answer = JSON.parse(text);
  } catch {
    // Some answers have no body, and a proxy's error is HTML.
  }
  if (response.ok) return answer;
  const message = answer?.error?.message ?? answer?.message ?? `The daemon answered ${response.status}.`;
  throw Object.assign(new Error(message), { status: response.status });
}

export async function call(method, path, body, signal) {
  const sent = body === undefined || body instanceof Blob ? body : JSON.stringify(body);
  return send(path, { method, headers: authorization(), body: sent, signal }).catch((error) => {
    if (error.status === 401) askToSignIn(error.message);
    throw error;
  });
}

export const get = (path, patienceMs) => call("GET", path, undefined, patienceMs && AbortSignal.timeout(patienceMs));
export const post = (path, body) => call("POST", path, body);

/** A token that may not read the status, such as one for tiles only, is of no use to the page. */
export async function getStatus() {
  if (!hasToken()) {
    askToSignIn();
    throw new Error("Not signed in.");
  }
  return get("api/v1/status", STATUS_PATIENCE_MS).catch((error) => {
    if (error.status === 403) askToSignIn(error.message);
    throw error;
  });
}
