// Starts the page, and keeps it up to date.

import { askToSignIn, get, hasToken, takeTokenFromLink } from "./api.js";
import { $ } from "./dom.js";
import { showGauges, showProblems } from "./gauges.js";
import { refreshLayers } from "./layers.js";
import { followStore, startMap } from "./map.js";
import { refreshPanels, refreshSlowPanels } from "./panels.js";
import { followLink, startPlanning } from "./plan.js";

const REFRESH_MS = 1000;
const SLOW_REFRESH_MS = 4000; // for the links and the features

// Each optional feature of the daemon brings a module of its name, which exports `refresh`.
// One that exports `isLive` is refreshed each time, and told to `forget` when that fails.
let features = null;
let slowDueAt = 0;

async function refresh(isEager) {
  const status = await get("api/v1/status");
  await refreshLayers();
  const isFirst = features === null;
  showGauges(status);
  if (isFirst) {
    features = [];
    startPlanning();
    for (const name of status.features) features.push(await import(`./${name}.js`));
    await startMap(status);
  }
  followStore(status);
  const isNewLink = followLink(status.link);
  await refreshPanels(status, isFirst);
  for (const feature of features) if (feature.isLive) await feature.refresh();
  if (!isEager && !isNewLink && performance.now() < slowDueAt) return;
  slowDueAt = performance.now() + SLOW_REFRESH_MS;
  await refreshSlowPanels();
  for (const feature of features) if (!feature.isLive) await feature.refresh();
}

function showFailure(error) {
  showProblems([error.message]);
  dispatchEvent(new Event("daemon-lost"));
  for (const feature of features ?? []) feature.forget?.();
}

async function run() {
  let wake;
  let hasActed = false;
  addEventListener("acted", () => ((hasActed = true), wake?.()));
  while (!$("#sign-in").open) {
    const isEager = hasActed;
    hasActed = false;
    if (!document.hidden || features === null) await refresh(isEager).catch(showFailure);
    if (!hasActed) await new Promise((resolve) => setTimeout((wake = resolve), REFRESH_MS));
  }
}

takeTokenFromLink();
addEventListener("hashchange", () => takeTokenFromLink() && location.reload());
$("#sign-in").oncancel = (event) => event.preventDefault();
if (hasToken()) run();
else askToSignIn();
