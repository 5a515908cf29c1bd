// The panels beside the map.

import { refreshJobs } from "./jobs.js";
import { refreshLinks } from "./links.js";

export async function refreshPanels(status, isFirst) {
  await refreshJobs(status, isFirst);
}

export async function refreshSlowPanels() {
  await refreshLinks();
}
