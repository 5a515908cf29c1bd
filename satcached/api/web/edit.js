// Handles that move, add and remove the points of the planned shape, by pointer or by keyboard.

import { $ } from "./dom.js";
import { boundsOf } from "./geo.js";
import { map } from "./map.js";
import { partsOf } from "./shapes.js";

export const MOST_POINTS = 300;

const STEP_PX = 10;
const LEAST_EDGE_PX = 56; // a shorter edge has no room for a handle in its middle
const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };

const handles = L.layerGroup().addTo(map);
const middles = L.layerGroup().addTo(map);
let paths = []; // each has its `positions`, the `least` number of them, and `write`, which puts them in the shape
let onMove;
let onChange;

/** Edits the shape in place, or stops for null. Returns whether it can be edited. */
export function edit(shape, moved, changed) {
  [onMove, onChange] = [moved, changed];
  paths = !shape ? [] : shape.bbox ? [cornersOf(shape)] : pathsIn(shape.geometry);
  if (paths.reduce((sum, { positions }) => sum + positions.length, 0) > MOST_POINTS) paths = [];
  $("#edit-hint").classList.toggle("fixed-points", paths.every(({ least }) => !least));
  drawHandles();
  return paths.length > 0;
}

export function focusFirstPoint() {
  const [first] = handles.getLayers();
  first.getElement().focus();
}

function cornersOf(shape) {
  const positions = boundsOf(shape.bbox).map(([lat, lon]) => [lon, lat]);
  const write = () => {
    const box = L.latLngBounds(positions.map(latLngOf));
    shape.bbox = [box.getWest(), box.getSouth(), box.getEast(), box.getNorth()];
  };
  write();
  return { positions, write };
}

function pathsIn(geometry) {
  const { points, lines, polygons } = partsOf(geometry);
  const ringOf = (ring) => {
    const positions = ring.slice(0, -1);
    return { positions, least: 3, isRing: true, write: () => ring.splice(0, ring.length, ...positions, positions[0]) };
  };
  return [
    ...lines.map((positions) => ({ positions, least: 2 })),
    ...polygons.flat().map(ringOf),
    ...points.map((point) => ({ positions: [point] })),
  ];
}

const latLngOf = ([lon, lat]) => L.latLng(lat, lon);
const halfway = (a, b) => [(a[0] + b[0]) / 2, (a[1] + b[1]) / 2];
const after = ({ positions, isRing }, index) => positions[isRing ? (index + 1) % positions.length : index + 1];

function marker(position, className, options) {
  return L.marker(latLngOf(position), { icon: L.divIcon({ className, iconSize: [30, 30] }), draggable: true, ...options });
}

function move(path, position, { lat, lng }) {
  position.splice(0, 2, lng, lat);
  path.write?.();
  onMove();
}

/** Ends a change of the number of points. */
function rebuild(path, focused) {
  path.write?.();
  onMove();
  drawHandles(focused);
  onChange();
}

function drawHandles(focused) {
  handles.clearLayers();
  for (const path of paths) {
    path.positions.forEach((position, index) => {
      const handle = marker(position, "handle", { zIndexOffset: 1000 }).addTo(handles);
      handle.on("drag", () => (middles.clearLayers(), move(path, position, handle.getLatLng())));
      handle.on("dragend", () => (drawMiddles(), onChange()));
      handle.on("dblclick", () => remove(path, index));
      const element = handle.getElement();
      element.ariaLabel = `Point ${index + 1} of ${path.positions.length}`;
      element.onkeydown = (event) => press(event, path, index, handle);
      element.onpointerdown = () => element.focus({ preventScroll: true });
      if (position === focused) element.focus();
    });
  }
  drawMiddles();
}

function drawMiddles() {
  middles.clearLayers();
  for (const path of paths.filter(({ least }) => least)) {
    path.positions.forEach((position, index) => {
      const next = after(path, index);
      if (!next || map.project(latLngOf(position)).distanceTo(map.project(latLngOf(next))) < LEAST_EDGE_PX) return;
      const added = halfway(position, next);
      const handle = marker(added, "handle middle", { keyboard: false }).addTo(middles);
      const insert = () => path.positions.includes(added) || path.positions.splice(index + 1, 0, added);
      handle.on("drag", () => (insert(), move(path, added, handle.getLatLng())));
      handle.on("dragend click", () => (insert(), rebuild(path, added)));
    });
  }
}

function remove(path, index) {
  if (!(path.positions.length > path.least)) return;
  path.positions.splice(index, 1);
  rebuild(path, path.positions[Math.max(0, index - 1)]);
}

/** Halfway to the next point; at the end of a route, as far on again as half of its last leg. */
function add(path, index) {
  if (!path.least) return;
  const [previous, position, next] = [path.positions[index - 1], path.positions[index], after(path, index)];
  const added = halfway(position, next ?? [2 * position[0] - previous[0], 2 * position[1] - previous[1]]);
  path.positions.splice(index + 1, 0, added);
  rebuild(path, added);
}

function press(event, path, index, handle) {
  const { key, shiftKey } = event;
  if (ARROWS[key]) {
    const step = L.point(ARROWS[key]).multiplyBy(shiftKey ? 1 : STEP_PX);
    handle.setLatLng(map.unproject(map.project(handle.getLatLng()).add(step)));
    map.panInside(handle.getLatLng(), { padding: [30, 30], animate: false });
    move(path, path.positions[index], handle.getLatLng());
    drawMiddles();
    onChange();
  } else if (key === "Delete" || key === "Backspace") remove(path, index);
  else if (key === "Enter") add(path, index);
  else if (key === "Escape") $("#edit").focus();
  else return;
  event.preventDefault();
  event.stopPropagation();
}

map.on("zoomend", drawMiddles);
