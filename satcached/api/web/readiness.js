// How readiness looks, for a job, an area or a device. The daemon works it out.

import { note } from "./dom.js";

export const finestZoom = ({ finest_full_zoom: zoom }) => (zoom === null ? "no zoom is full" : `finest full zoom ${zoom}`);

export const CHECK_STATES = {
  "on-board": ["On board", "good"],
  gaps: ["On board, with gaps", "warn"],
  missing: ["Not on board", "bad"],
  unknown: ["Unknown", "bad"],
};

export function stateOfCoverage({ state, complete, warning }) {
  return CHECK_STATES[state ?? (!complete ? "missing" : warning ? "gaps" : "on-board")];
}

/** A job of the departure check, with the fields of a job's coverage. */
export function asCoverage(check) {
  const layers = check.layers.map((layer) => ({ ...layer, complete: ["on-board", "gaps"].includes(layer.state) }));
  return { ...check, layers, warning: layers.map(({ reason }) => reason ?? "").join(" ").trim() };
}

export const warningNote = (text) => note("warning", text);
