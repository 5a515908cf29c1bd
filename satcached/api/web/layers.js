// The node's layers, and their cards. A node with one layer shows nothing of this.

import { $, el, line, note, span, update } from "./dom.js";
import { size, tileCount, tiles, zooms } from "./format.js";

export const DEFAULT_LAYER = "default";
export const SOURCE_STATES = {
  "link-down": "Down",
  offline: "Offline",
  budget: "Budget spent",
  throttled: "Throttled",
  "credentials-refused": "Key refused",
  "tileset-mismatch": "Other imagery",
  "no-upstream": "No upstream",
};

export let layers = [];

export const isLayered = () => layers.length > 1;
// A store that cannot be read gives no count.
export const isUnavailable = ({ kind, tiles }) => kind === "unavailable" || (kind === "store" && tiles === null);
export const holdsTiles = ({ kind, tiles, max_zoom: zoom }) => (kind === "store" ? tiles > 0 : kind === "read-only" && zoom !== null);
export const layerNamed = (name) => layers.find((layer) => layer.name === name);

/** Changes when the tiles of any layer beside the default one do. */
export const otherLayersTotal = (field) => layers.slice(1).map((layer) => layer[field]).join();

/** Sends `layers-changed` at first, and when the daemon comes back with other layers. */
export function showLayers(latest) {
  const choices = (all) => JSON.stringify(all.map((layer) => [layer.name, layer.overlay, layer.encoding, layer.format === "pbf", isUnavailable(layer)]));
  const isChanged = choices(layers) !== choices(latest);
  layers = latest;
  $("#layers-section").hidden = !isLayered();
  update($("#layers"), isLayered() ? layers.map(card) : []);
  if (isChanged) dispatchEvent(new Event("layers-changed"));
}

export function forgetLayers() {
  const unknown = ({ name }) => el("li", { id: `layer-${name}` }, line(el("b", {}, name), span("state muted", "Unknown")));
  update($("#layers"), isLayered() ? layers.map(unknown) : []);
}

function stateOf(layer) {
  const { kind, state, problems } = layer;
  if (isUnavailable(layer)) return ["Unavailable", "bad"];
  if (problems.length) return ["Has a problem", "bad"];
  if (kind === "read-only") return ["Read-only file", "muted"];
  if (state === "up") return ["Source is up", "good"];
  return [SOURCE_STATES[state] ?? state, state === "no-upstream" ? "muted" : "warn"];
}

function card(layer) {
  const [state, tone] = stateOf(layer);
  const facts = [
    layer.encoding ? "heights" : layer.overlay && "overlay",
    layer.format === "pbf" && "vector",
    layer.max_zoom !== null && zooms(layer),
    layer.tiles !== null && tileCount(layer.tiles),
    layer.file_bytes !== null && `${size(layer.file_bytes)} of ${size(layer.max_size)}`,
  ];
  return el(
    "li",
    { id: `layer-${layer.name}` },
    line(el("b", {}, layer.name), span(`state ${tone}`, state)),
    note("muted", facts.filter(Boolean).join(" · ")),
    note("bad", layer.problems.join(" ")),
    layer.state !== "no-upstream" && note("warn", layer.reason),
  );
}

/** A line for each layer of a job or an estimate, unless it has only the default one. */
export function layerLines(parts = [], describe) {
  if (parts.every(({ name }) => name === DEFAULT_LAYER)) return null;
  return el("div", { className: "by-layer" }, ...parts.map((part) => line(span("", part.name), describe(part))));
}

export const coverageLines = (parts) =>
  layerLines(parts, (part) => span(part.complete ? "muted" : "bad", tiles(part.tiles_present, part.tiles_total)));
