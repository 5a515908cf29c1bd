// The new job: its shape, its settings and its estimate.

import { get, post } from "./api.js";
import { $, el, line, reporting, showText, span } from "./dom.js";
import { startDrawing } from "./draw.js";
import { MOST_POINTS, edit, focusFirstPoint } from "./edit.js";
import { count, kilometres, money, size, tileCount, timeLeft, zooms } from "./format.js";
import { reveal } from "./jobs.js";
import { DEFAULT_LAYER, isLayered, isUnavailable, layerLines, layers } from "./layers.js";
import { map, showBox } from "./map.js";
import { showPreview } from "./preview.js";
import { showProfile } from "./profile.js";
import { warningNote } from "./readiness.js";
import { forRequest, partsOf, shapeLayer } from "./shapes.js";
import { importFile, isImport } from "./tile-files.js";

const ROUTE_MARGIN_M = 500;
const TYPING_MS = 250;

const form = $("#plan");
const drawn = L.layerGroup().addTo(map);
let sketch = null; // the shape as it is drawn, which may run on past longitude 180
let area = null; // the same shape, as the daemon takes it
let fileNotes = null; // what the daemon said of the file that the area came from
let latestEdit = 0;
let latestEstimate = 0;
let linkName; // the link in use, which the estimate is for
let typingTimer;
let suggested = { name: "", margin: null }; // what the page itself last put in the form

/** The body of a job request for what is drawn; null if nothing is. */
export function plannedJob() {
  if (!area) return null;
  const numbers = ["min_zoom", "max_zoom", "buffer_m", "priority"].map((name) => [name, form[name].valueAsNumber]);
  const chosen = isLayered() ? { layers: chosenLayers() } : {};
  return { ...area, ...Object.fromEntries(numbers), ...chosen, name: form.elements.title.value.trim() || null };
}

const chosenLayers = () => [...document.querySelectorAll("#plan-layers :checked")].map(({ value }) => value);

function layerChoice(layer) {
  const { name, kind } = layer;
  const why = isUnavailable(layer) ? "unavailable" : kind === "read-only" && kind;
  const tick = el("input", { type: "checkbox", value: name, checked: name === DEFAULT_LAYER && !why, disabled: Boolean(why) });
  return el("label", {}, tick, why ? `${name} (${why})` : name);
}

/** Takes { bbox } or { geometry }, or null to clear. `asDrawn` is the shape before it was cut at longitude 180. */
export function setArea(chosen, name = "", notes = null, asDrawn = chosen) {
  const hadFocus = form.contains(document.activeElement) || document.activeElement === document.body;
  [area, sketch, fileNotes] = [chosen, structuredClone(asDrawn), notes];
  $("#went-to").hidden = true;
  $("#estimate").replaceChildren();
  form.hidden = !area;
  $("#no-shape").hidden = Boolean(area);
  const isEditable = edit(sketch, drawSketch, reporting(takeEdit));
  $("#edit").hidden = !isEditable;
  showText($("#not-editable"), area && !isEditable && `A shape of more than ${MOST_POINTS} points cannot be edited here.`);
  if (area) {
    const { points, lines } = partsOf(area.geometry);
    suggest(name, points.length || lines.length ? ROUTE_MARGIN_M : 0);
    form.focus({ preventScroll: true });
    form.scrollIntoView({ block: "nearest" });
  } else {
    form.elements.title.value = "";
    suggested = { name: "", margin: null };
    if (hadFocus) $("[data-draw]").focus();
  }
  drawSketch();
  estimate();
}

/** A shape that is drawn again keeps the name that was typed, and the margin if it is the same kind of shape. */
function suggest(name, margin) {
  const { title } = form.elements;
  if (name || title.value === suggested.name) title.value = name;
  if (margin !== suggested.margin) form.buffer_m.value = margin;
  suggested = { name, margin };
}

function drawSketch() {
  drawn.clearLayers();
  const margin = form.buffer_m.validity.valid ? form.buffer_m.valueAsNumber : 0;
  if (sketch) drawn.addLayer(shapeLayer(sketch, margin, "planned"));
}

async function takeEdit() {
  const [edited, asked] = [sketch, ++latestEdit];
  latestEstimate++;
  $("#start").disabled = true;
  const cut = await forRequest(edited).catch((error) => (setEstimate({ refusal: error.message }), null));
  if (!cut || edited !== sketch || asked !== latestEdit) return;
  [area, fileNotes] = [cut, fileNotes && { ...fileNotes, isEdited: true }];
  estimateSoon();
}

/** Start waits for the new estimate, so that no job starts on the size of another. */
function estimateSoon() {
  latestEstimate++;
  $("#start").disabled = true;
  clearTimeout(typingTimer);
  typingTimer = setTimeout(estimate, TYPING_MS);
}

export const describeEstimate = (found, notes) => [describeArea(found, notes), ...describeCost(found)].filter(Boolean);

function describeArea({ place, width_m: width, height_m: height, warnings = [] }, notes) {
  if (!place && !notes) return null;
  return el(
    "div",
    { className: "area" },
    place && el("b", {}, place),
    place && el("div", { className: "muted" }, `${kilometres(width)} km west to east, ${kilometres(height)} km south to north`),
    notes && el("div", {}, `Read ${notes.summary} (${notes.format})${notes.isEdited ? ", then edited" : ""}`),
    ...[...new Set([...(notes?.warnings ?? []), ...warnings])].map(warningNote),
  );
}

function describeCost(found) {
  const fit = (what, fits) => span(fits ? "good" : "bad", `${fits ? "Fits" : "Exceeds"} ${what}`);
  const time = found.eta_s === null || !found.bytes ? "" : `, ${timeLeft(found.eta_s)}`;
  if (found.refusal) return [span("bad", found.refusal)];
  return [
    line(span("", tileCount(found.tiles_total)), span("muted", `${count(found.tiles_cached)} on board`)),
    line(span("", `Download: about ${size(found.bytes)}${time}`), span("muted", found.bytes_measured ? "" : "a guess")),
    found.queued_bytes > 0 && line(span("muted", `About ${size(found.queued_bytes)} for other jobs goes first`)),
    found.would_wait_for && line(span("warn", `It would wait for ${found.would_wait_for}`)),
    linkCost(found),
    line(fit("disk", found.fits_disk), fit("budget", found.fits_budget)),
    layerLines(found.layers, layerCost),
  ];
}

function linkCost({ link, cost }) {
  if (cost === null && link === "default") return null;
  return line(span("", `On link ${link}`), span("", cost === null ? "" : `cost ${money(cost)}`));
}

function layerCost(part) {
  if (!part.tiles_total) return span("warn", "no tiles here");
  const facts = `${zooms(part)} · ${tileCount(part.tiles_total)} · ${size(part.bytes)}`;
  return part.fits_disk ? span("muted", facts) : span("bad", `${facts} · exceeds disk`);
}

async function estimate() {
  const asked = ++latestEstimate;
  $("#start").disabled = true;
  const job = plannedJob();
  showProfile(job);
  showPreview(job);
  if (!job) return;
  const found =
    job.layers?.length === 0
      ? { refusal: "Tick at least one layer." }
      : await post("api/v1/jobs/estimate", job).catch((error) => ({ refusal: error.message }));
  if (asked === latestEstimate) setEstimate(found);
}

function setEstimate(found) {
  $("#estimate").replaceChildren(...describeEstimate(found, fileNotes));
  $("#start").disabled = Boolean(found.refusal);
}

export function forgetEstimate(reason) {
  if (linkName === undefined) return;
  linkName = undefined;
  latestEstimate++;
  setEstimate({ refusal: `No estimate. ${reason}` });
}

/** Estimates again if another link has come into use or the daemon is back, and returns whether it did. */
export function followLink({ name }) {
  if (name === linkName) return false;
  linkName = name;
  estimate();
  return true;
}

async function open(files) {
  const [file] = files;
  if (!file) return;
  if (isImport([...files])) return importFile(reveal, files);
  const { geometry, bbox, ...notes } = await post(`api/v1/shapes?${new URLSearchParams({ name: file.name })}`, file).catch((error) => {
    throw new Error(`${file.name}: ${error.message}`);
  });
  setArea({ geometry }, file.name.replace(/\.\w+$/, ""), notes);
  showBox(bbox);
}

async function start() {
  $("#start").disabled = true; // so that a second tap makes no second job
  try {
    const job = await post("api/v1/jobs", plannedJob());
    setArea(null);
    reveal(job);
  } finally {
    $("#start").disabled = false;
  }
}

async function goTo(text) {
  $("#went-to").hidden = true;
  const { lat, lon, place } = await get(`api/v1/coordinates?${new URLSearchParams({ text })}`);
  Object.assign($("#went-to"), { textContent: place, hidden: false });
  map.setView([lat, lon], Math.max(map.getZoom(), 13), { animate: false });
}

function offerLayers() {
  const before = new Map([...document.querySelectorAll("#plan-layers input:enabled")].map((tick) => [tick.value, tick.checked]));
  $("#plan-layers").hidden = !isLayered();
  $("#plan-layers").replaceChildren(...(isLayered() ? layers.map(layerChoice) : []));
  for (const tick of document.querySelectorAll("#plan-layers input:enabled")) tick.checked = before.get(tick.value) ?? tick.checked;
}

export function startPlanning() {
  startDrawing(async (shape) => setArea(await forRequest(shape), "", null, shape));
  addEventListener("layers-changed", offerLayers);
  form.oninput = ({ target }) => {
    if (target === form.buffer_m) drawSketch();
    if (target !== form.elements.title) estimateSoon();
  };
  $("#edit").onclick = focusFirstPoint;
  $("#live").addEventListener("change", () => showProfile(plannedJob()));
  form.onsubmit = reporting(start);
  $("#clear").onclick = () => setArea(null);
  $("#go-to").onsubmit = reporting((event) => goTo(event.target.place.value));
  $("#choose-file").onclick = () => $("#file").click();
  $("#file").onchange = reporting(({ target }) => open(target.files).finally(() => (target.value = "")));
  const dropping = (isOver) => document.body.classList.toggle("dropping", isOver);
  document.ondragover = (event) => (event.preventDefault(), dropping(true));
  document.ondragleave = () => dropping(false);
  document.ondrop = reporting((event) => (dropping(false), open(event.dataTransfer.files)));
}
