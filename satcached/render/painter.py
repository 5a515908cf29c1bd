"""Makes pictures of the ground on one thread, with a limit on their size and on the queue."""

import asyncio
import contextlib
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Generic, NamedTuple, TypeVar

from PIL import Image, ImageChops

from satcached.base.errors import Invalid, Unavailable
from satcached.base.heap import trim_heap
from satcached.geo.grid import Grid
from satcached.layers.layer import Layer
from satcached.render.decoded import MAX_CACHE_BYTES, DecodedTiles
from satcached.render.draw import Drawn, LayerTiles, draw
from satcached.render.gather import Deadline
from satcached.render.height_encoding import known_mask
from satcached.render.plan import PicturePlan

T = TypeVar("T")

MAX_SIDE = 4096
MAX_PIXELS = 2048 * 2048
MAX_LAYERS = 8
MAX_QUEUED = 16
FORGET_AFTER_S = 30  # with no picture for this long, the decoded tiles are freed
LARGE_PIXELS = 2_000_000  # a larger picture is given the memory of the decoded tiles
BAND_ROWS = 64  # layers are joined in bands, so that no whole picture is copied
# Heights as 8-bit grey have a level a metre, from 0 to 255. Rounding is done by adding a half.
_HALF = 0.5


class PictureRequest(NamedTuple):
    grid: Grid
    layers: Sequence[Layer]  # the first is drawn lowest
    patience: Deadline
    fallback: bool = False
    zoom: int | None = None  # by default, the one that suits the grid's scale
    is_wanted: Callable[[], bool] = lambda: True  # asked only if it had to queue


class Picture(NamedTuple, Generic[T]):
    content: T
    coverage: float  # the share of pixels that show something, with a real tile in every layer
    zooms: list[int]  # by layer
    oldest: float | None  # when the oldest tile was last confirmed, if that is known
    reasons: Counter[str]  # how many tiles are missing for each reason
    newest: float = 0  # as `oldest`


def require_size(width: int, height: int) -> None:
    """Call it before making a grid."""
    if not (0 < width <= MAX_SIDE and 0 < height <= MAX_SIDE and width * height <= MAX_PIXELS):
        raise Invalid(
            f"A picture has 1 to {MAX_SIDE} pixels a side, and at most {MAX_PIXELS:,} in all."
        )


class Painter:
    """The one thread that works on pixels, and the queue of requests that wait for it."""

    def __init__(self) -> None:
        self.decoded = DecodedTiles()  # only for functions that are given to `run`
        self._thread = ThreadPoolExecutor(1, "painter")
        self._queued = 0
        self._turn = asyncio.Lock()  # only one picture has its tiles and pixels in memory
        self._forgetting: asyncio.TimerHandle | None = None

    async def paint(
        self, request: PictureRequest, finish: Callable[[Image.Image], T]
    ) -> Picture[T]:
        """`finish` runs on the thread too. It gets RGB or RGBA, or F for one layer of heights."""
        require_size(request.grid.width, request.grid.height)
        if not 0 < len(request.layers) <= MAX_LAYERS:
            raise Invalid(f"A picture has 1 to {MAX_LAYERS} layers.")
        with self.place_in_queue():
            plans = [PicturePlan(layer, request.grid, request.zoom) for layer in request.layers]
            await asyncio.gather(*(plan.fetch(request.patience) for plan in plans))
            must_queue = self._turn.locked()
            async with self._turn:
                canvas, dates = _Canvas(request.grid, self.decoded), list[float]()
                for plan in plans:
                    if must_queue and not request.is_wanted():
                        raise Unavailable(
                            "The client stopped sending while its picture was queued.", 1
                        )
                    dates += await self._add(canvas, plan, request)
                content, coverage = await self.run(lambda: canvas.finish(finish))
        reasons = Counter(why for plan in plans for why in plan.reasons.values())
        zooms, oldest = [plan.layout.zoom for plan in plans], min(dates, default=0) or None
        return Picture(content, coverage, zooms, oldest, reasons, max(dates, default=0))

    @contextlib.contextmanager
    def place_in_queue(self) -> Iterator[None]:
        if self._queued >= MAX_QUEUED:
            raise Unavailable(f"{MAX_QUEUED} pictures are being made already.", 1)
        self._queued += 1
        try:
            yield
        finally:
            self._queued -= 1

    async def run(self, work: Callable[[], T]) -> T:
        loop = asyncio.get_running_loop()
        if self._forgetting:
            self._forgetting.cancel()
        self._forgetting = loop.call_later(FORGET_AFTER_S, self._thread.submit, self._forget)
        return await loop.run_in_executor(self._thread, work)

    def _forget(self) -> None:
        self.decoded.clear()
        trim_heap()

    async def _add(
        self, canvas: "_Canvas", plan: PicturePlan, request: PictureRequest
    ) -> list[float]:
        """Draws one layer. Returns the dates of the tiles that it shows."""
        layer = await plan.read(request.patience, fallback=request.fallback)
        await self.run(lambda: canvas.add(layer))
        used = [data for _, data in layer.ancestors.values()]
        for tile in plan.layout.tiles:
            if data := layer.tiles.get(tile):
                used.append(data)
            else:
                plan.reasons.setdefault(tile, "bad-tile")
        return [data.checked_at for data in used]


class _Canvas:
    """The layers that are drawn so far. For the painter's thread only."""

    def __init__(self, grid: Grid, decoded: DecodedTiles) -> None:
        self._grid, self._decoded = grid, decoded
        self._is_large = grid.width * grid.height > LARGE_PIXELS
        self._drawn: list[Drawn] = []  # none or one; it is taken out so that it can be freed

    def add(self, layer: LayerTiles) -> None:
        if self._drawn and self._drawn[0].image.mode == "F":
            self._drawn = [
                Drawn(heights_as_grey(i).convert("RGBA"), real) for i, real in self._drawn
            ]
        self._make_room()
        decoded = DecodedTiles(MAX_CACHE_BYTES // 4) if self._is_large else self._decoded
        drawn = draw(self._grid, layer, decoded)
        self._drawn.append(_over(self._drawn.pop(), drawn) if self._drawn else drawn)

    def finish(self, encode: Callable[[Image.Image], T]) -> tuple[T, float]:
        self._make_room()
        image, real = self._drawn.pop()
        if image.mode == "RGBA":  # a tile's transparent pixels are no ground
            real = _both(real, image.getchannel("A").point(lambda alpha: 255 * (alpha > 127)))
        coverage = real.histogram()[255] / (image.width * image.height) if real else 1.0
        return encode(image), coverage

    def _make_room(self) -> None:
        if self._is_large:
            self._decoded.clear()
            trim_heap()


def heights_as_grey(metres: Image.Image) -> Image.Image:
    """LA: a level a metre, and transparent where the height is unknown."""
    whole = Image.new("LA", metres.size)
    for box in _bands(metres):
        band = metres.crop(box)
        known = known_mask(band)
        grey = ImageChops.darker(band.point(lambda value: value + _HALF).convert("L"), known)
        whole.paste(Image.merge("LA", (grey, known)), box)
    return whole


def _over(lower: Drawn, upper: Drawn) -> Drawn:
    real = _both(lower.real, upper.real)
    if upper.image.mode == "RGB":
        return Drawn(upper.image, real)
    for box in _bands(lower.image):
        top = upper.image.crop(box)
        top = heights_as_grey(top) if top.mode == "F" else top
        joined = Image.alpha_composite(lower.image.crop(box).convert("RGBA"), top.convert("RGBA"))
        lower.image.paste(joined, box)
    return Drawn(lower.image, real)


def _both(one: Image.Image | None, other: Image.Image | None) -> Image.Image | None:
    return ImageChops.darker(one, other) if one and other else one or other


def _bands(image: Image.Image) -> Iterator[tuple[int, int, int, int]]:
    for top in range(0, image.height, BAND_ROWS):
        yield 0, top, image.width, min(image.height, top + BAND_ROWS)
