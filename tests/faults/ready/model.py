"""What a node should hold, worked out with none of satcached's code."""

import functools
import io
import random
from dataclasses import dataclass, field
from typing import NamedTuple

import mercantile
from PIL import Image, PngImagePlugin

LAYERS = ("default", "chart", "dem")
HEIGHTS = "dem"
COARSEST, FINEST = 12, 14
WEST, NORTH, SIDE = 8816, 5872, 6  # the ground, in tiles of the finest zoom


def lon_lat(x, y):
    """`x` and `y` count tiles of the finest zoom, and may have fractions."""
    return mercantile.ul(x, y, FINEST)


def tile_at(z, x, y):
    return z, int(x) >> FINEST - z, int(y) >> FINEST - z


class Area(NamedTuple):
    """A rectangle of tiles of the finest zoom. `east` and `south` are just outside it."""

    west: int
    north: int
    east: int
    south: int

    @classmethod
    def random(cls, rng):
        width, height = rng.randint(1, 3), rng.randint(1, 3)
        west, north = WEST + rng.randint(0, SIDE - width), NORTH + rng.randint(0, SIDE - height)
        return cls(west, north, west + width, north + height)

    @property
    def bbox(self):
        """A little smaller than its tiles, so that rounding adds no neighbour."""
        return [
            *lon_lat(self.west + 0.1, self.south - 0.1),
            *lon_lat(self.east - 0.1, self.north + 0.1),
        ]

    def tiles(self, zooms):
        columns, rows = range(self.west, self.east), range(self.north, self.south)
        return {tile_at(z, x, y) for z in zooms for x in columns for y in rows}


GROUND = Area(WEST, NORTH, WEST + SIDE, NORTH + SIDE)
BOUNDS = GROUND._replace(east=WEST + 4)  # it ends between two tiles of the coarsest zoom


class Version(NamedTuple):
    """Who made a tile: a layer's source in one of its editions, or a survey."""

    maker: str
    edition: int = 0


def colour(version, tile):
    """Read as Terrarium, it is a height that the Earth has."""
    rng = random.Random(f"{version} {tile}")
    return rng.randint(128, 150), rng.randrange(256), rng.randrange(256)


@functools.lru_cache(maxsize=4096)
def png(version, tile):
    """Some fit in a page of the store, and some need overflow pages."""
    rng, text, buffer = random.Random(f"{version} {tile}"), PngImagePlugin.PngInfo(), io.BytesIO()
    text.add_text("version", f"{version.maker} {version.edition}")
    text.add_text("padding", rng.randbytes(rng.choice([10, 2500, 5000])).hex())
    picture = Image.new("P", (256, 256))
    picture.putpalette(colour(version, tile))
    picture.convert("RGB").save(buffer, "PNG", pnginfo=text)
    return buffer.getvalue()


def version_of(data, tile):
    """Fails unless these are exactly the bytes that someone made for this tile."""
    words = Image.open(io.BytesIO(data)).info.get("version")
    assert words, f"{tile} is not a tile of the ground: {data[:40]}"
    maker, edition = words.split()
    version = Version(maker, int(edition))
    assert data == png(version, tile), f"{tile} has wrong bytes"
    return version


@dataclass
class Job:
    """What was asked for. An import also has its `file`, and the version of each tile in it."""

    name: str
    area: Area
    zooms: range
    layers: list
    file: object = field(default=None, repr=False)
    content: dict = field(default_factory=dict, repr=False)
    is_at_station: bool = False
    pins: set = field(default_factory=set, repr=False)  # each (layer, tile) it has ever needed


class Model:
    """The jobs, the config, and the versions that each pinned tile may have."""

    def __init__(self):
        self.jobs = {}  # by name; deleted ones too, which an old file may bring back
        self.pinned = set()  # of names
        self.limits = {layer: {} for layer in LAYERS}  # `max_zoom` and `bounds` of those in use
        self.damaged = set()  # of layers
        self.expected = {}  # by (layer, tile): it must be served, as one of these versions
        self.on_disk = set()  # of (layer, tile) that a verdict has called on board
        self.imported = set()  # of (layer, tile, version)
        self.protected = set()  # names of surveys that no source may replace

    @property
    def has_limits(self):
        return any(self.limits.values())

    def finest_zoom(self, job, layer):
        limit = FINEST if job.file else self.limits[layer].get("max_zoom", FINEST)
        return min(job.zooms[-1], limit)

    def needed(self, job, layer):
        """The tiles without which the job is not on board."""
        if job.file:
            return set(job.content)
        return job.area.tiles(z for z in job.zooms if z <= self.finest_zoom(job, layer))

    def set_pinned(self, names):
        """A tile that no pinned job needs may go."""
        self.pinned = set(names)
        self.protected &= self.pinned
        for job in map(self.jobs.get, self.pinned):
            for layer in self.limits.keys() & job.layers:
                tiles = self.needed(job, layer)
                if "bounds" in self.limits[layer] and not job.file:
                    tiles &= BOUNDS.tiles(job.zooms)
                job.pins |= {(layer, tile) for tile in tiles}
        self.keep_only(self.pins())

    def pins(self):
        return {key for name in self.pinned for key in self.jobs[name].pins}

    def keep_only(self, keys):
        self.expected = {key: each for key, each in self.expected.items() if key in keys}
        self.on_disk &= self.expected.keys()

    def note_damage(self, layer):
        self.damaged.add(layer)
        self.keep_only({key for key in self.expected if key[0] != layer})

    def note_kill(self):
        """The last answers of a source may not have been written."""
        self.keep_only(self.on_disk)
        for (layer, _), versions in self.expected.items():
            if not all(version.maker in self.protected for version in versions):
                versions |= {Version(layer)}

    def allow_import(self, job):
        """From here on, the file's tiles may be served."""
        (layer,) = job.layers
        for tile, version in job.content.items():
            self.imported.add((layer, tile, version))
            if (layer, tile) in self.expected:
                self.expected[layer, tile].add(version)

    def may_be(self, layer, tile, version):
        """Whether the tile may be served as this version. None stands for not served."""
        expected = self.expected.get((layer, tile))
        if version is None or version in (expected or ()):
            return bool(version) == bool(expected)
        if version.maker != layer:
            return not expected and (layer, tile, version) in self.imported
        return not expected or any(
            old.edition <= version.edition
            if old.maker == layer
            else old.maker not in self.protected
            for old in expected
        )
