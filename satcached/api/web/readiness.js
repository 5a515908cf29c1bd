// How readiness looks, for a job, an area or a device. The daemon works it out.

import { note } from "./dom.js";

export const finestZoom = ({ finest_full_zoom: zoom }) => (zoom === null ? "no zoom is full" : `finest full zoom ${zoom}`);

export const CHECK_STATES = {
  "on-board": ["On board", "good"],
  gaps: ["On board, with gaps", "warn"],
  "too-old": ["Too old", "bad"],
  missing: ["Not on board", "bad"],
  unknown: ["Unknown", "bad"],
};

/** Why the layers of a job are not simply on board. */
export const reasonsOf = ({ layers }) => layers.map(({ reason }) => reason ?? "").join(" ").trim();

export const warningNote = (text) => note("warning", text);
