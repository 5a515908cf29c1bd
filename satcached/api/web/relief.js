// Turns a tile whose pixels are heights into shaded relief.

const EQUATOR_M = 40_075_016.686;
const DECODERS = {
  terrarium: (r, g, b) => r * 256 + g + b / 256 - 32768,
  mapbox: (r, g, b) => (r * 65536 + g * 256 + b) / 10 - 10000,
};
// These three are as in render/height_encoding.py.
const [LOWEST_M, HIGHEST_M] = [-11_100, 8_900];
const NO_DATA_M = [-10_000, -9_999];
const BORDERED_SIDES = [258, 260, 514, 516, 1026, 1028];
// Metres, then red, green and blue.
const TINTS = [
  [-4000, 24, 52, 104],
  [-0.01, 112, 164, 204],
  [0, 104, 152, 100],
  [300, 172, 188, 120],
  [900, 208, 176, 120],
  [2200, 160, 124, 100],
  [4000, 240, 240, 240],
];

function tint(metres) {
  const above = TINTS.findIndex(([height]) => height > metres);
  if (above < 1) return TINTS.at(above);
  const [low, high] = [TINTS[above - 1], TINTS[above]];
  const share = (metres - low[0]) / (high[0] - low[0]);
  return low.map((value, index) => value + share * (high[index] - value));
}

/** NaN for no data, and for a height that no ground has. */
function metresOf(pixels, at, encoding) {
  const metres = DECODERS[encoding](pixels[at], pixels[at + 1], pixels[at + 2]);
  const isMarked = pixels[at + 3] < 255 || (metres >= NO_DATA_M[0] && metres <= NO_DATA_M[1]);
  return isMarked || metres < LOWEST_M || metres > HIGHEST_M ? NaN : metres;
}

/**
 * Repaints the canvas, which holds the tile in row `y` of zoom `z`. The light is from the north-west.
 * The tile's border is cut off, and unknown ground is left clear.
 */
export function drawRelief(canvas, encoding, { z, y }) {
  const border = BORDERED_SIDES.includes(canvas.width) ? (canvas.width % 256) / 2 : 0;
  const [width, height] = [canvas.width - 2 * border, canvas.height - 2 * border];
  const context = canvas.getContext("2d");
  const image = context.getImageData(border, border, width, height);
  const pixels = image.data;
  const heights = new Float32Array(width * height).map((_, i) => metresOf(pixels, 4 * i, encoding));
  const known = (i) => (Number.isNaN(heights[i]) ? 0 : 1);
  const pixelM = EQUATOR_M / 2 ** z / width / Math.cosh(Math.PI * (1 - (2 * y + 1) / 2 ** z));
  const exaggeration = 1.3 ** Math.max(1, 14 - z); // coarse tiles flatten the slopes
  for (let i = 0; i < heights.length; i++) {
    pixels[4 * i + 3] = 255 * known(i);
    if (!known(i)) continue;
    const [west, east] = [i % width ? known(i - 1) : 0, (i + 1) % width ? known(i + 1) : 0];
    const [north, south] = [i >= width ? known(i - width) : 0, i + width < heights.length ? known(i + width) : 0];
    const eastward = (exaggeration * (heights[i + east] - heights[i - west])) / (west + east || 1) / pixelM;
    const southward = (exaggeration * (heights[i + south * width] - heights[i - north * width])) / (north + south || 1) / pixelM;
    const light = Math.max(0, 1 + (eastward + southward) * Math.SQRT1_2) / Math.hypot(1, eastward, southward);
    const colour = tint(heights[i]);
    for (let channel = 0; channel < 3; channel++) pixels[4 * i + channel] = colour[channel + 1] * (0.25 + 0.7 * light);
  }
  Object.assign(canvas, { width, height });
  context.putImageData(image, 0, 0);
}
