// Sizes and places on the map.

const EQUATOR_M = 40_075_016.686;
export const METRES_PER_DEGREE = EQUATOR_M / 360;

export const cosine = (lat) => Math.cos((lat * Math.PI) / 180);
export const wrapped = (lon) => L.Util.wrapNum(lon, [-180, 180], true);
export const boundsOf = ([west, south, east, north]) => [[south, west], [north, east < west ? east + 360 : east]];
export const metresPerPixel = (lat, zoom, tilePixels = 256) => (EQUATOR_M * cosine(lat)) / (tilePixels * 2 ** zoom);

export function pixelSize(metres) {
  const [amount, unit] = metres >= 995 ? [metres / 1000, "km"] : metres >= 0.995 ? [metres, "m"] : [metres * 100, "cm"];
  return `${Number(amount.toPrecision(2))} ${unit} a pixel`;
}

/** A box as the daemon takes it, from one whose longitudes may run on past 180. */
export function wrappedBox([west, south, east, north]) {
  const across = east - west >= 360 ? [-180, 180] : [wrapped(west), wrapped(east)];
  return [across[0], Math.max(south, -90), across[1], Math.min(north, 90)];
}

/** The map repeats the world sideways. These are the degrees to add for each copy in the bounds. */
export function worldShifts(bounds) {
  const [first, last] = [bounds.getWest(), bounds.getEast()].map((lon) => Math.round(lon / 360));
  return Array.from({ length: last - first + 1 }, (_, index) => 360 * (first + index));
}
