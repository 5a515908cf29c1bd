// The departure check for the shape that is drawn, whatever the jobs are.

import { post } from "./api.js";
import { VERDICTS, card, maxAgeInput, readyPath } from "./departure.js";
import { field, openDialog } from "./dialog.js";
import { $, button, el, note } from "./dom.js";
import { zooms } from "./format.js";
import { DEFAULT_LAYER, isLayered, layers } from "./layers.js";
import { map, showLayerAt } from "./map.js";
import { plannedJob } from "./plan.js";
import { warningNote } from "./readiness.js";

function ask() {
  if (!$("#plan").reportValidity()) return;
  const trip = plannedJob();
  const wanted = trip.layers ?? [DEFAULT_LAYER];
  // Unlike a job, a trip may need a read-only layer.
  const ticks = isLayered() ? layers.map(({ name }) => el("input", { type: "checkbox", value: name, checked: wanted.includes(name) })) : [];
  const maxAge = maxAgeInput();
  const content = [
    el("p", {}, `Is this shape on board at ${zooms(trip)}, with a margin of ${trip.buffer_m} m? Nothing is downloaded.`),
    ...ticks.map((tick) => el("label", { className: "tick" }, tick, tick.value)),
    field("Oldest tile allowed, days", maxAge),
  ];
  async function onSubmit(_, dialog) {
    const chosen = ticks.filter(({ checked }) => checked).map(({ value }) => value);
    if (ticks.length && !chosen.length) throw new Error("Tick at least one layer.");
    dialog.show(note("muted", "Counting the stored tiles."));
    dialog.end(...describe(await post(readyPath(maxAge), { ...trip, layers: ticks.length ? chosen : null })));
  }
  openDialog({ title: "Check this trip", content, action: "Check", onSubmit });
}

function describe({ verdict, summary, trip, problems, warnings }) {
  const [word, tone] = VERDICTS[verdict];
  const gap = trip.first_gap;
  return [
    el("p", {}, el("b", { className: tone }, `${word}.`), " ", summary),
    el("ol", { className: "cards" }, card(trip, el("b", {}, trip.place))),
    gap && el("p", {}, gap.summary),
    gap && el("p", {}, button("Show the gap", ({ target }) => (target.closest("dialog").close(), showGap(gap)))),
    ...problems.map((problem) => note("bad", problem)),
    ...warnings.map(warningNote),
  ];
}

function showGap({ lat, lon, zoom, layer }) {
  map.setView([lat, lon], Math.max(1, zoom - 1), { animate: false });
  showLayerAt(layer, zoom);
}

$("#check-trip").onclick = ask;
