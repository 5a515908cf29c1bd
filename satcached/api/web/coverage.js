// The shading that tells what is on board. All that the daemon has not just answered for is hatched as unknown.

import { get } from "./api.js";
import { $, showText } from "./dom.js";
import { worldShifts, wrappedBox } from "./geo.js";

const PATIENCE_MS = 20_000;
const EDGE_LAT = 85.0511;
const ring = ([west, south, east, north]) => [[south, west], [south, east], [north, east], [north, west]];
const EVERYWHERE = ring([-3600, -EDGE_LAT, 3600, EDGE_LAT]);

export class Coverage {
  hasFailed = false;
  #map;
  #paths;
  #subject = null; // the layer and zoom that are shaded
  #asked = 0;
  #settled = 0; // answers up to this one are out of date

  constructor(map) {
    this.#map = map;
    map.createPane("coverage").style.zIndex = 350;
    // The padding keeps the hatching under a drag or a zoom, during which nothing is drawn.
    const common = { renderer: L.svg({ pane: "coverage", padding: 1 }), interactive: false, smoothFactor: 0 };
    const area = (status) => L.polygon([], { ...common, stroke: false, className: `coverage-${status}` }).addTo(map);
    this.#paths = { missing: area("missing"), partial: area("partial"), unknown: area("unknown") };
    this.#paths.stored = L.polyline([], { ...common, weight: 2, className: "coverage-stored" }).addTo(map);
  }

  hide() {
    this.#reset({});
  }

  forget(reason) {
    this.#reset({ unknown: [EVERYWHERE] }, `What is on board is unknown. ${reason}`);
  }

  async show(layer, zoom) {
    const subject = `zoom=${zoom}&layer=${layer}`;
    if (subject !== this.#subject) this.#reset({ unknown: [EVERYWHERE] }, this.hasFailed && $("#coverage-note").textContent);
    this.#subject = subject;
    const [turn, bounds] = [++this.#asked, this.#map.getBounds().pad(0.1)];
    const view = [bounds.getWest(), bounds.getSouth(), bounds.getEast(), bounds.getNorth()];
    const found = await get(`api/v1/coverage?bbox=${wrappedBox(view)}&${subject}`, PATIENCE_MS).catch((error) => ({ error }));
    if (turn <= this.#settled) return;
    this.#settled = turn;
    if (found?.features) this.#draw({ ...pathsOf(found.features, worldShifts(bounds), view), unknown: [EVERYWHERE, ring(view)] });
    else this.#draw({ unknown: [EVERYWHERE] }, `What is on board is unknown. ${found?.error?.message ?? ""}`);
  }

  #reset(paths, failure) {
    [this.#subject, this.#settled] = [null, this.#asked];
    this.#draw(paths, failure);
  }

  #draw(paths, failure) {
    for (const [status, path] of Object.entries(this.#paths)) path.setLatLngs(paths[status] ?? []);
    this.hasFailed = Boolean(failure);
    showText($("#coverage-note"), failure);
  }
}

function pathsOf(features, shifts, view) {
  const boxes = { stored: [], partial: [], missing: [] };
  for (const { geometry, properties } of features) {
    const [[west, south], , [east, north]] = geometry.coordinates[0];
    for (const shift of shifts) {
      if (east + shift > view[0] && west + shift < view[2]) boxes[properties.status].push([west + shift, south, east + shift, north]);
    }
  }
  return { stored: borderOf(boxes.stored), partial: boxes.partial.map(ring), missing: boxes.missing.map(ring) };
}

/** The outline of all the boxes together. Where two meet, their sides cancel out. */
function borderOf(boxes) {
  const edges = [];
  const sides = new Map();
  for (const [west, south, east, north] of boxes) {
    for (const lat of [south, north]) edges.push([[lat, west], [lat, east]]);
    for (const lon of [west, east]) sides.set(lon, [...(sides.get(lon) ?? []), south, north]);
  }
  for (const [lon, ends] of sides) {
    ends.sort((a, b) => a - b);
    for (let i = 0; i < ends.length; i += 2) if (ends[i] < ends[i + 1]) edges.push([[ends[i], lon], [ends[i + 1], lon]]);
  }
  return edges;
}
