// One layer's tiles on the map. An <img> cannot send a token, so they are fetched.

import { authorization } from "./api.js";
import { $, el } from "./dom.js";
import { position } from "./format.js";
import { isOwnImagery, layerNamed } from "./layers.js";
import { drawRelief } from "./relief.js";

const MOST_ZOOMS_UP = 5;

/** Its options are the layer's `name`, and `isBase`. */
export const LayerTiles = L.GridLayer.extend({
  createTile(coords, done) {
    const corner = this._map.unproject(coords.scaleBy(this.getTileSize()), coords.z);
    const tile = el("div", { className: this.options.isBase ? "base-tile" : "" });
    tile.dataset.corner = position(corner.lat, corner.lng, Math.max(0, Math.ceil((coords.z - 5) / 3)));
    paint(tile, layerNamed(this.options.name), coords).finally(() => done(null, tile));
    return tile;
  },

  /** Asks again for the tiles that were not on board; with `isAll`, also for those that may have been deleted since. */
  repaint(isAll) {
    for (const { el: tile, coords } of Object.values(this._tiles)) {
      if (isAll || !tile.isFinal) paint(tile, layerNamed(this.options.name), this._wrapCoords(coords));
    }
  },
});

async function paint(tile, layer, coords) {
  const turn = (tile.turn = (tile.turn ?? 0) + 1);
  const isOver = layer.encoding || layer.overlay || isOwnImagery(layer);
  const found = await (isOver ? ownOrEnlarged : withFallback)(layer, coords).catch(() => "unknown");
  if (turn !== tile.turn) return;
  tile.isFinal = found?.isFinal;
  tile.classList.toggle("unknown-tile", found === "unknown");
  tile.classList.toggle("missing-tile", !found);
  if (found === "unknown") return;
  const label = found?.zoom < coords.z && el("span", { className: "enlarged" }, `Enlarged from zoom ${found.zoom}`);
  tile.replaceChildren(...[found?.canvas, label].filter(Boolean));
}

/** A tile as a canvas, with the zoom that it was made from. Null if the daemon says that it has none. */
export async function load(layer, { z, x, y }, query) {
  // The browser's own copy may be of a tile that has been deleted since.
  const options = { headers: authorization(), cache: "no-cache", priority: "low" };
  const response = await fetch(`layers/${layer.name}/tiles/${z}/${x}/${y}?${query}`, options);
  const status = response.headers.get("X-Tile-Status");
  if (!response.ok && !status) throw new Error(`The daemon answered ${response.status}.`);
  if (!response.headers.get("Content-Type")?.startsWith("image/")) return null;
  const picture = await createImageBitmap(await response.blob(), { colorSpaceConversion: layer.encoding ? "none" : "default" });
  const canvas = el("canvas", { width: picture.width, height: picture.height });
  canvas.getContext("2d").drawImage(picture, 0, 0);
  if (layer.encoding) drawRelief(canvas, layer.encoding, { z, y });
  return { canvas, isFinal: status !== "fallback", zoom: parseInt(response.headers.get("X-Tile-Fallback") ?? z) };
}

const withFallback = (layer, coords) => load(layer, coords, `fallback=parent&fetch=${$("#live").checked}`);

/** Enlarges a coarser tile here, since heights must be decoded first and an overlay must stay clear. */
async function ownOrEnlarged(layer, { z, x, y }) {
  const finest = Math.min(z, layer.max_zoom ?? z);
  // Where a single import has no tile, its coarser tiles have no ground either.
  const zoomsUp = isOwnImagery(layer) && layer.sources.length === 1 && layer.sources[0].metres_per_pixel ? 0 : MOST_ZOOMS_UP;
  for (let zoom = finest; zoom >= Math.max(layer.min_zoom ?? 0, finest - zoomsUp); zoom--) {
    const scale = 2 ** (z - zoom);
    const coords = { z: zoom, x: Math.floor(x / scale), y: Math.floor(y / scale) };
    const found = await load(layer, coords, `fetch=${zoom === finest && $("#live").checked}`);
    if (!found) continue;
    const { width, height } = found.canvas;
    const canvas = el("canvas", { width, height });
    canvas.getContext("2d").drawImage(found.canvas, -(x % scale) * width, -(y % scale) * height, width * scale, height * scale);
    return { canvas, zoom, isFinal: zoom === finest };
  }
  return null;
}
