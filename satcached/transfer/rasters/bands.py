"""What a raster's bands mean: colours or heights, and where it has no ground."""

import re
from collections.abc import Callable

import numpy as np
from rasterio.enums import ColorInterp, MaskFlags
from rasterio.windows import Window

from satcached.base.errors import Invalid
from satcached.render.height_encoding import HIGHEST_M, LOWEST_M, NO_DATA_M
from satcached.transfer.rasters.dataset import Dataset
from satcached.transfer.rasters.formats import HEIGHT_DRIVERS
from satcached.transfer.rasters.pixels import OPAQUE, Pixels

Stretch = tuple[float, float]  # the values that become black and white
Conversion = Callable[[Pixels, Pixels], Pixels]  # of what `Bands.read` gives

SAMPLE_SIDE = 32
KEPT_A_SAMPLE = 100
STRETCH_PERCENTILES = (2, 98)
# Real alpha is mostly wholly clear or wholly opaque. Infrared light hardly ever is.
MIN_OPAQUE_SHARE = 0.25

_METRES_BY_UNIT = {
    r"m|met(er|re)s?": 1.0,
    r"ft|f(oo|ee)t|international f(oo|ee)t": 0.3048,
    r"us[ _-]?(survey[ _])?(ft|f(oo|ee)t)|ftus|foot_us": 1200 / 3937,
    r"dm|decimet(er|re)s?": 0.1,
    r"cm|centimet(er|re)s?": 0.01,
    r"mm|millimet(er|re)s?": 0.001,
}
_RGB = (ColorInterp.red, ColorInterp.green, ColorInterp.blue)


class Bands:
    """The roles of a raster's bands, found from its tags and from samples all over it."""

    def __init__(self, dataset: Dataset, nodata: float | None, samples_a_side: int) -> None:
        if not dataset.count or "complex" in dataset.dtypes[0]:
            raise Invalid("its bands hold neither a picture nor heights")
        roles, flags = list(dataset.colorinterp), dataset.mask_flag_enums[0]
        self.alpha = roles.index(ColorInterp.alpha, 1) + 1 if ColorInterp.alpha in roles[1:] else 0
        others = [index for index in dataset.indexes if index != self.alpha]
        self.values = others[:3] if len(others) >= 3 else others[:1]
        if set(_RGB) <= set(roles):
            self.values = [roles.index(colour) + 1 for colour in _RGB]
        self.palette = _palette(dataset) if roles[0] == ColorInterp.palette else None
        self._nodata = {nodata, dataset.nodatavals[self.values[0] - 1]} - {None}
        self._has_mask = flags == [MaskFlags.per_dataset]
        self._opaque = float(OPAQUE)
        self.dtype = np.dtype(dataset.dtypes[0])
        self.scale, self.offset = dataset.scales[0], dataset.offsets[0]
        self.unit: str = dataset.units[0] or ""
        self.may_be_heights = len(others) == 1 and self.palette is None
        # One band of whole numbers without a sign is more often a grey picture.
        self.seems_heights = self.may_be_heights and (
            dataset.driver in HEIGHT_DRIVERS or self.dtype.kind != "u" or bool(metres_a(self.unit))
        )
        self.needs_stretch = self.dtype != np.uint8 and self.palette is None
        self.is_alpha_infrared = False
        windows = _sample_windows(dataset, samples_a_side)
        if self.alpha:
            self._judge_alpha(dataset, windows)
        samples = [self.read(dataset, window) for window in windows]
        self.ground_share = float(np.mean([np.mean(alpha > 0) for _, alpha in samples]))
        seen = np.concatenate([values[:, alpha > 0].ravel() for values, alpha in samples])
        # Few are kept, since a mosaic may have thousands of files.
        self.sample = seen[:: max(1, seen.size // (KEPT_A_SAMPLE * len(samples)))].copy()
        self.windows_on_ground = [w for w, s in zip(windows, samples, strict=True) if s[1].all()]

    def read(self, dataset: Dataset, window: Window) -> tuple[Pixels, Pixels]:
        """The file's own values, and alpha as bytes."""
        read = dataset.read(self.values + [self.alpha] * bool(self.alpha), window=window)
        values, alpha = read[: len(self.values)], np.full(read.shape[1:], OPAQUE, "u1")
        if self.alpha and self.dtype == np.uint8 and self._opaque == OPAQUE:
            alpha = read[-1]
        elif self.alpha:
            scaled = np.nan_to_num(read[-1] * np.float32(OPAQUE / self._opaque))
            alpha = scaled.round().clip(0, OPAQUE).astype("u1")
        if self._has_mask:
            alpha = np.minimum(alpha, dataset.read_masks(1, window=window))
        for nodata in self._nodata:  # in every band: pure red has no green
            with np.errstate(over="ignore"):
                alpha *= (values != nodata).any(axis=0)
        if self.dtype.kind == "f":
            alpha *= np.isfinite(values).all(axis=0)
        return values, alpha

    def _judge_alpha(self, dataset: Dataset, windows: list[Window]) -> None:
        """GDAL marks any fourth band of bytes as alpha, unless the file's maker objects."""
        seen = np.concatenate([dataset.read(self.alpha, window=w).ravel() for w in windows])
        seen = seen[seen > 0]
        most = seen.max(initial=0)
        if most > OPAQUE or (not most and self.dtype == np.uint16):
            self._opaque = 65535.0
        elif 0 < most <= 1:
            self._opaque = 1.0
        is_named = re.search("nir|infra", dataset.descriptions[self.alpha - 1] or "", re.I)
        is_graded = seen.size and np.mean(seen == self._opaque) < MIN_OPAQUE_SHARE
        if is_named or (is_graded and dataset.driver != "PNG"):
            self.alpha, self.is_alpha_infrared = 0, True


def as_picture(bands: Bands, stretch: Stretch | None) -> Conversion:
    def convert(values: Pixels, alpha: Pixels) -> Pixels:
        if bands.palette is not None:
            coloured = bands.palette.take(values[0], axis=1, mode="clip")
            values, alpha = coloured[:3], np.minimum(alpha, coloured[3])
        elif stretch:
            low, high = stretch
            levels = np.where(alpha > 0, values, values.dtype.type(0)).astype("float32")
            values = ((levels.clip(low, high) - low) * (255 / (high - low))).round().astype("u1")
        pixels = np.empty((4, *alpha.shape), "u1")
        pixels[:3], pixels[3] = values, alpha
        if not alpha.all():
            pixels *= alpha > 0
        return pixels

    return convert


def as_heights(bands: Bands, unit: str) -> Conversion:
    """A height that no ground has is a void, even if the file does not say so."""
    if not bands.may_be_heights:
        raise Invalid("it is a picture, but the layer holds heights, which need a single band")
    if (metres := metres_a(unit)) is None:
        raise Invalid(f"its unit `{unit[:40]}` is no known length; give --unit m or --unit ft")

    def convert(values: Pixels, alpha: Pixels) -> Pixels:
        own = values[0].astype("float64")
        with np.errstate(over="ignore", invalid="ignore"):
            heights = (own * bands.scale + bands.offset) * metres
        is_known = (alpha > 0) & (heights >= LOWEST_M) & (heights <= HIGHEST_M)
        is_known &= ~np.isin(own, (NO_DATA_M[1], -32767, -32768))
        return np.array([np.where(is_known, heights, 0), is_known * OPAQUE], "float32")

    return convert


def metres_a(unit: str) -> float | None:
    known = _METRES_BY_UNIT.items()
    return next((m for name, m in known if re.fullmatch(name, unit.strip(), re.I)), None)


def choose_stretch(rasters: list[Bands]) -> Stretch | None:
    """One for all bands and files, so that colours keep their balance and files leave no seam."""
    samples = [each.sample for each in rasters if each.needs_stretch]
    if not samples:
        return None
    if not (sample := np.concatenate(samples)).size:
        raise Invalid("too little of it has ground to choose its brightness; give --stretch")
    low, high = (float(f"{each:.5g}") for each in np.percentile(sample, STRETCH_PERCENTILES))
    return (low, high) if low < high else (low - 1, high + 1)


def _palette(dataset: Dataset) -> Pixels:
    colours = dataset.colormap(1)
    return np.array([colours[index] for index in range(len(colours))], "u1").T


def _sample_windows(dataset: Dataset, count: int) -> list[Window]:
    """From the top down, since some formats can only be read that way."""

    def starts(length: int) -> list[int]:
        middles = (np.arange(count) + 0.5) * length / count
        return sorted({max(0, int(middle) - SAMPLE_SIDE // 2) for middle in middles})

    whole = Window(0, 0, dataset.width, dataset.height)
    return [
        Window(left, top, SAMPLE_SIDE, SAMPLE_SIDE).intersection(whole)
        for top in starts(dataset.height)
        for left in starts(dataset.width)
    ]
