// Coasts and borders under the tiles, to find a place by when nothing is stored.

const LAST_ZOOM = 8; // closer in, its error of some kilometres would mislead
const CREDIT = "Rough outline, not stored tiles: Natural Earth";

/** A path in the encoded polyline format, in hundredths of a degree. */
function decoded(text, shift) {
  const [places, place] = [[], [0, 0]];
  let [axis, value, bits] = [0, 0, 0];
  for (const letter of text) {
    const chunk = letter.charCodeAt(0) - 63;
    value |= (chunk & 31) << bits;
    bits += 5;
    if (chunk & 32) continue;
    place[axis] += value & 1 ? ~(value >> 1) : value >> 1;
    if (axis) places.push([place[0] / 100, place[1] / 100 + shift]);
    [axis, value, bits] = [1 - axis, 0, 0];
  }
  return places;
}

export function addOutline(map) {
  map.createPane("outline").style.zIndex = 150;
  const style = { renderer: L.svg({ pane: "outline", padding: 0.5 }), interactive: false, weight: 1 };
  const outline = L.layerGroup([], { attribution: CREDIT });
  const follow = () => {
    if (map.getZoom() > LAST_ZOOM) outline.remove();
    else outline.addTo(map);
    map.getContainer().classList.toggle("outlined", map.hasLayer(outline));
  };
  import("./outline-data.js").then(({ LAND, BORDERS }) => {
    for (const shift of [-360, 0, 360]) {
      outline.addLayer(L.polygon(LAND.map((path) => decoded(path, shift)), { ...style, className: "outline-land" }));
      outline.addLayer(L.polyline(BORDERS.map((path) => decoded(path, shift)), { ...style, className: "outline-border" }));
    }
    map.on("zoomend", follow);
    follow();
  }, console.error); // the page works without it
}
