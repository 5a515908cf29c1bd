"""Chooses a layer's zoom for a picture, and fetches what it lacks. Stored tiles are read later.

So a picture that waits, for the link or for its turn, holds almost no memory.
"""

import asyncio
import contextlib
from typing import NamedTuple

from satcached.base.errors import Invalid
from satcached.geo.grid import Grid
from satcached.geo.tile import MAX_ZOOM, Tile, ancestor
from satcached.layers.layer import Layer
from satcached.media import media
from satcached.media.tile_data import TileData
from satcached.render.draw import LayerTiles
from satcached.render.gather import Deadline, gather, missing_of, nearest_ancestor, stored_of
from satcached.render.height_encoding import inner_side
from satcached.render.layout import PictureLayout, lay_out, zoom_for
from satcached.store.tiles.replacement import is_filler


class PicturePlan:
    """One layer's share of a picture: its zoom, its tiles, and why some are missing."""

    def __init__(self, layer: Layer, grid: Grid, zoom: int | None) -> None:
        """With no `zoom`, the one that suits the grid's scale. Raises Invalid or Unavailable."""
        layer.require_available()
        described = layer.metadata()
        if described.get("format") == media.VECTOR.extension:
            raise _is_vector(layer)
        self.layer, self._grid, self._side = layer, grid, layer.tile_pixels()
        if layer.encoding_to_decode():
            self._side = inner_side(self._side)
        self._may_be_finer = zoom is None
        if zoom is None:
            lowest, highest = _zooms_of(layer, described)
            zoom = max(lowest, min(highest, MAX_ZOOM, zoom_for(grid, self._side)))
        self.layout = lay_out(grid, zoom, self._side)
        self.reasons: dict[Tile, str] = {}  # why each missing tile is missing
        self._unstored: dict[Tile, TileData] = {}  # fetched, but the store did not take them

    async def fetch(self, patience: Deadline) -> None:
        """The next finer zoom is real ground too. It serves if more of it is on board."""
        now = asyncio.get_running_loop().time
        deadline = now() + patience.wait_s
        if not (missing := await missing_of(self.layer, self.layout.tiles)):
            return
        finer = await self._finer()
        if finer and not finer.missing:
            self.layout = finer.layout
            return
        patience = patience._replace(wait_s=deadline - now())
        fetched, self.reasons = await gather(self.layer, missing, patience)
        self._unstored = {t: fetched[t] for t in await missing_of(self.layer, list(fetched))}
        if finer:
            parents = {tile: ancestor(tile, self.layout.zoom) for tile in finer.layout.tiles}
            if len(finer.missing) < sum(parent in self.reasons for parent in parents.values()):
                self.reasons = {
                    tile: self.reasons.get(parents[tile], "not-stored") for tile in finer.missing
                }
                self.layout, self._unstored = finer.layout, {}

    async def read(self, patience: Deadline, *, fallback: bool) -> LayerTiles:
        layer, layout = self.layer, self.layout
        stored = [t for t in layout.tiles if t not in self.reasons and t not in self._unstored]
        tiles, evicted = await gather(layer, stored, patience._replace(wait_s=0))
        tiles |= self._unstored
        if any(data.media and data.media.is_vector for data in tiles.values()):
            raise _is_vector(layer)  # it was empty, so its metadata did not tell
        self.reasons |= evicted
        for tile in [tile for tile, data in tiles.items() if is_filler(data)]:
            self.reasons[tile] = "absent"
            del tiles[tile]
        ancestors, sources = {}, dict[Tile, TileData]()
        for tile in self.reasons if fallback else ():
            if found := await nearest_ancestor(layer, tile):
                ancestors[tile] = found[0], sources.setdefault(*found)
            await asyncio.sleep(0)
        tiles |= await stored_of(layer, layout.border)
        return LayerTiles(layout, layer.encoding_to_decode(), tiles, ancestors)

    async def _finer(self) -> "_Finer | None":
        if self._may_be_finer and self.layout.zoom < MAX_ZOOM:
            with contextlib.suppress(Invalid):  # too many tiles
                layout = lay_out(self._grid, self.layout.zoom + 1, self._side)
                return _Finer(layout, await missing_of(self.layer, layout.tiles))
        return None


class _Finer(NamedTuple):
    layout: PictureLayout
    missing: list[Tile]


def _zooms_of(layer: Layer, described: dict[str, str]) -> tuple[int, int]:
    if layer.has_source:
        return layer.extent[:2]
    return int(described.get("minzoom", 0)), int(described.get("maxzoom", MAX_ZOOM))


def _is_vector(layer: Layer) -> Invalid:
    return Invalid(f"Layer {layer.name} has vector tiles, which cannot be drawn as a picture.")
