// Calls to the daemon, and the token that they carry.

import { $ } from "./dom.js";

const KEY = "satcached-token";

export const hasToken = () => Boolean(localStorage.getItem(KEY));
export const authorization = () => ({ Authorization: `Bearer ${localStorage.getItem(KEY)}` });

/** Moves a token out of the address, where the history and screenshots would keep it. */
export function takeTokenFromLink() {
  const token = new URLSearchParams(location.hash.slice(1)).get("token");
  if (!token) return false;
  localStorage.setItem(KEY, token);
  history.replaceState(null, "", location.pathname);
  return true;
}

export function askToSignIn() {
  if (!$("#sign-in").open) $("#sign-in").showModal();
  $("#sign-in form").onsubmit = (event) => {
    event.preventDefault();
    const pasted = event.target.token.value.split("token=").pop();
    localStorage.setItem(KEY, pasted.replace(/[^\w.-]/g, ""));
    location.reload();
  };
}

export async function call(method, path, body) {
  const sent = body === undefined || body instanceof Blob ? body : JSON.stringify(body);
  const response = await fetch(path, { method, headers: authorization(), body: sent }).catch(() => {
    throw new Error("The daemon does not answer.");
  });
  if (response.status === 401) askToSignIn();
  const answer = await response.json().catch(() => null);
  if (response.ok) return answer;
  throw new Error(answer?.error?.message ?? answer?.message ?? `The daemon answered ${response.status}.`);
}

export const get = (path) => call("GET", path);
export const post = (path, body) => call("POST", path, body);
