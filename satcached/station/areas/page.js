// Operating areas: the published ones, proposing the drawn shape, and reviewing.

import { get, post } from "./api.js";
import { $, button, el, keepingFocus, line, note, row, section, span, update } from "./dom.js";
import { readinessOf } from "./jobs.js";
import { coverageLines, isUnavailable, layers } from "./layers.js";
import { map } from "./map.js";
import { describeEstimate, plannedJob, setArea } from "./plan.js";
import { finestZoom, reasonsOf, warningNote } from "./readiness.js";

const WORLD = "minLng=-180&minLat=-90&maxLng=180&maxLat=90";
const MOST_COUNTED = 50;
const PUBLISHED = { className: "published-area", weight: 2, fillOpacity: 0.08 };
const PENDING = { ...PUBLISHED, dashArray: "6 6", fillOpacity: 0 };

const shapes = L.layerGroup().addTo(map);
const list = el("ol", { id: "areas", className: "cards" });
const empty = note("muted", "None yet. Draw a shape, name it, and propose it.");
let shown = "";
let counted = []; // the published areas that have a job, and where each shows its readiness

section("Areas", list, empty);
$("#plan-actions").append(button("Propose as area", propose));

const data = async (answer) => (await answer).data;

function geometryOf({ geometry, bbox }) {
  if (geometry) return geometry;
  const [west, south, east, north] = bbox;
  const ring = (w, e) => [[w, south], [e, south], [e, north], [w, north], [w, south]];
  if (west <= east) return { type: "Polygon", coordinates: [ring(west, east)] };
  return { type: "MultiPolygon", coordinates: [[ring(west, 180)], [ring(-180, east)]] };
}

async function propose() {
  const job = plannedJob();
  if (!job.name) throw new Error("Give the area a name first.");
  const { id, title } = await data(post("sections", { title: job.name }));
  const snapshot = {
    schema_version: 1,
    section: { id, title },
    entities: [{ id, operation: "create", name: title, type_id: "area" }],
    geometries: [{ id, operation: "create", draw_geometry: geometryOf(job) }],
    link_scopes: [{ geometry_id: id, entity_ids: [id] }],
  };
  await post(`sections/${id}/commits`, { snapshot });
  await post(`sections/${id}/submit`);
  setArea(null);
}

/** Draws what can be drawn, and returns a title that shows it. */
function drawn(name, geometries, style) {
  const layer = L.geoJSON(null, { style, interactive: false, pointToLayer: (_, at) => L.circleMarker(at, style) });
  for (const geometry of geometries) {
    try {
      layer.addData(geometry);
    } catch {
      // A snapshot may hold a shape that is no GeoJSON.
    }
  }
  shapes.addLayer(layer);
  const show = () => layer.getBounds().isValid() && map.fitBounds(layer.getBounds(), { maxZoom: 16, padding: [40, 40] });
  return button(name, show, { className: "title" });
}

async function pendingCard({ id, submitted_by: by, snapshot }) {
  const changes = snapshot.geometries ?? [];
  const cost = await data(get(`submissions/${id}/estimate`)).catch((error) => ({ estimate: { refusal: error.message } }));
  const title = drawn(snapshot.section.title, changes.map((g) => g.draw_geometry ?? g.geometry), PENDING);
  const actions = [...new Set(changes.map(({ operation }) => operation.toLowerCase()))].join(", ");
  return el(
    "li",
    { id: `submission-${id}` },
    line(title, span("state warn", "Pending")),
    note("muted", [`By ${by}`, actions, cost.zooms && `zoom ${cost.zooms.join("–")}`].filter(Boolean).join(" · ")),
    el("p", {}, ...(cost.estimate ? describeEstimate(cost.estimate) : ["Approving fetches nothing."])),
    row(
      button("Approve", () => post(`submissions/${id}/approve`), { className: "primary" }),
      button("Reject", () => post(`submissions/${id}/reject`)),
    ),
  );
}

function publishedCard({ properties, geometry }) {
  const title = drawn(properties.entity_name ?? properties.id, [geometry], PUBLISHED);
  const readiness = el("div");
  if (properties.job_id && counted.length < MOST_COUNTED) counted.push([properties.job_id, readiness]);
  return el("li", {}, line(title, span("state muted", "Published")), readiness);
}

export async function refresh() {
  await refreshCards();
  for (const [id, element] of counted) {
    const [state, tone, coverage] = await readinessOf(id).catch((error) => [error.message, "bad"]);
    const parts = [note(tone, coverage ? `${state} · ${finestZoom(coverage)}` : state), warningNote(coverage && reasonsOf(coverage))];
    if (coverage) parts.push(coverageLines(coverage.layers), ...layersLeftOut(coverage));
    update(element, parts.filter(Boolean));
  }
}

/** An old "On board" would claim more than is known. */
export function forget() {
  for (const [, element] of counted) update(element, [note("muted", "Unknown whether it is on board")]);
}

function layersLeftOut(coverage) {
  const left = layers.filter((layer) => isUnavailable(layer) && !coverage.layers.some(({ name }) => name === layer.name));
  return left.map(({ name }) => warningNote(`Layer ${name} is unavailable, and is not counted here.`));
}

async function refreshCards() {
  // Everything that is published came through a submission, so their statuses tell of any change.
  const submissions = await data(get("submissions?limit=1000"));
  const statuses = submissions.map(({ id, status }) => id + status).join();
  if (shown === statuses) return;
  const pending = await data(get("submissions?status=pending&include_snapshot=1&limit=20"));
  const { features } = await data(get(`geometries?${WORLD}&limit=500&include_hashes=1`));
  counted = [];
  shapes.clearLayers();
  const cards = [...(await Promise.all(pending.map(pendingCard))), ...features.map(publishedCard)];
  keepingFocus(list, () => list.replaceChildren(...cards));
  [empty.hidden, shown] = [cards.length > 0, statuses];
}
