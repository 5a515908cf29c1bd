"""Joins the parts of a stack's tile. No other module of a stack touches pixels."""

import asyncio
import hashlib
import io
import math
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from enum import Enum, auto
from typing import TYPE_CHECKING, NamedTuple, TypeVar

from satcached.base.bounded import BoundedDict
from satcached.base.errors import BadTile
from satcached.geo.tile import Tile, box_within
from satcached.layers.layer import Layer
from satcached.media import media
from satcached.media.tile_data import TileData

if TYPE_CHECKING:
    from PIL.Image import Image

    from satcached.render.decoded import DecodedTiles

T = TypeVar("T")

JPEG_QUALITY = 92
MAX_REMEMBERED = 4096  # tiles whose cover is known
MAX_DECODED_BYTES = 3_000_000  # a tile that is enlarged, and its eight neighbours
_PNG_COLOUR_TYPE, _PNG_WITH_ALPHA = 25, 4


class GroundCover(Enum):
    """How much of a tile has ground."""

    NONE = auto()
    SOME = auto()
    ALL = auto()


class MemberPart(NamedTuple):
    """What one member gives to a tile of a stack."""

    place: int  # in the stack: 1 is the bottom
    member: Layer
    source: Tile  # the tile itself, or the ancestor that it is cut from
    data: TileData
    encoding: str | None
    is_real: bool = True  # else it only stands in for ground that cannot be had
    neighbours: Mapping[tuple[int, int], TileData] = {}  # of an ancestor, by their direction


_thread = ThreadPoolExecutor(1, "stack")  # one tile's pixels at a time
_decoded: list["DecodedTiles"] = []  # that thread's, made at its first use
_covers = BoundedDict[tuple[object, ...], GroundCover](MAX_REMEMBERED)


def known_cover(data: TileData, encoding: str | None, cut: object = None) -> GroundCover | None:
    """Without decoding. `cut` names a piece of the tile."""
    if not encoding and (data.media is media.JPEG or _is_opaque_png(data)):
        return GroundCover.ALL
    return _covers.get((data.sha256, encoding, cut))


async def cover_of(part: MemberPart, tile: Tile, margin: int = 1) -> GroundCover:
    """`margin` counts the pixels around a piece, since enlarging blends them in. Raises BadTile."""
    cut = None if part.source == tile else (box_within(tile, part.source.z, (1, 1)), margin)
    if (cover := known_cover(part.data, part.encoding, cut)) is None:
        cover = await _on_thread(lambda decoded: _measure_cover(part, tile, margin, decoded))
        _covers[part.data.sha256, part.encoding, cut] = cover
    return cover


def signature(parts: Sequence[MemberPart], tile: Tile, *more: object) -> bytes:
    """The same only for the same pixels."""
    described = [
        (p.place, p.source, p.encoding, p.data.sha256, [n.sha256 for n in p.neighbours.values()])
        for p in parts
    ]
    return hashlib.sha256(repr((tile, described, more)).encode()).digest()


async def composed(
    parts: Sequence[MemberPart], tile: Tile, side: int, encoding: str | None
) -> bytes:
    """JPEG for photographs, and PNG for all that it would spoil. Raises BadTile."""

    def compose(decoded: "DecodedTiles") -> bytes:
        from PIL import JpegImagePlugin, PngImagePlugin  # noqa: F401  these two register themselves

        from satcached.render.height_encoding import inner_side, to_colours

        image = joined(parts, tile, decoded, inner_side(side) if encoding else side)
        file = io.BytesIO()
        is_photo = parts[-1].data.media is media.JPEG
        if encoding:
            to_colours(image, encoding).save(file, "PNG", compress_level=3)
        elif is_photo and image.mode == "RGB" and not any(p.member.config.overlay for p in parts):
            image.save(file, "JPEG", quality=JPEG_QUALITY, subsampling=0)
        else:
            image.save(file, "PNG", compress_level=3)
        return file.getvalue()

    return await _on_thread(compose)


def joined(
    parts: Sequence[MemberPart],
    tile: Tile,
    decoded: "DecodedTiles",
    side: int,
    *,
    smooth: bool = True,
) -> "Image":
    """RGB, RGBA or metres. The top part comes first. Raises BadTile.

    Enlarged heights keep their peaks only if they are not `smooth`.
    """
    from PIL.Image import alpha_composite

    lowest, *others = (_image_of(part, tile, side, decoded, smooth) for part in reversed(parts))
    if lowest.mode == "F":
        metres = lowest.copy()
        for upper in others:
            metres.paste(upper, mask=_alpha_of(upper))
        return metres
    image = lowest.convert("RGBA")
    for upper in others:
        image = alpha_composite(image, upper.convert("RGBA"))
    return image.convert("RGB") if image.getchannel("A").getextrema()[0] == 255 else image


def places_of(
    parts: Sequence[MemberPart],
    tile: Tile,
    decoded: "DecodedTiles",
    side: int,
    *,
    smooth: bool = True,
) -> "Image":
    """For each pixel, the place of the top member that has real ground there, or 0."""
    from PIL.Image import new

    places = new("L", (side, side))
    for part in reversed(parts):
        alpha = _alpha_of(_image_of(part, tile, side, decoded, smooth))
        places.paste(part.place * part.is_real, mask=alpha.point(lambda a: 255 * (a > 127)))
    return places


async def _on_thread(work: Callable[["DecodedTiles"], T]) -> T:
    def run() -> T:
        from satcached.render.decoded import DecodedTiles

        if not _decoded:
            _decoded.append(DecodedTiles(MAX_DECODED_BYTES))
        return work(_decoded[0])

    return await asyncio.get_running_loop().run_in_executor(_thread, run)


def _is_opaque_png(tile: TileData) -> bool:
    data = tile.data
    if tile.media is not media.PNG or len(data) <= _PNG_COLOUR_TYPE:
        return False
    has_alpha = data[_PNG_COLOUR_TYPE] & _PNG_WITH_ALPHA
    return not has_alpha and data.find(b"tRNS", 0, data.find(b"IDAT")) < 0


def _measure_cover(
    part: MemberPart, tile: Tile, margin: int, decoded: "DecodedTiles"
) -> GroundCover:
    whole = _own_image(part, decoded)
    left, top, right, bottom = box_within(tile, part.source.z, whole.size)
    near = max(0, math.floor(left) - margin), max(0, math.floor(top) - margin)
    far = min(whole.width, math.ceil(right) + margin), min(whole.height, math.ceil(bottom) + margin)
    least, most = _alpha_of(whole.crop((*near, *far))).getextrema()
    return GroundCover.ALL if least == 255 else GroundCover.SOME if most else GroundCover.NONE


def _own_image(part: MemberPart, decoded: "DecodedTiles") -> "Image":
    from satcached.render.height_encoding import inner_side

    side = media.tile_size(part.data.data) or media.USUAL_PIXELS
    image = decoded.get(part.data, inner_side(side) if part.encoding else side, part.encoding)
    if image is None:
        held = "heights" if part.encoding else "a picture"
        raise BadTile(f"Tile {part.source} of layer {part.member.name} cannot be read as {held}.")
    return image


def _image_of(
    part: MemberPart, tile: Tile, side: int, decoded: "DecodedTiles", smooth: bool
) -> "Image":
    from PIL.Image import Resampling

    whole = _own_image(part, decoded)
    box = box_within(tile, part.source.z, whole.size)
    if box == (0, 0, side, side) and whole.size == (side, side):
        return whole
    if not smooth:
        return whole.resize((side, side), Resampling.NEAREST, box)
    if part.neighbours:
        whole = _with_rim(whole, part, decoded)
        box = box[0] + 1, box[1] + 1, box[2] + 1, box[3] + 1
    return whole.resize((side, side), Resampling.BILINEAR, box)


def _with_rim(whole: "Image", part: MemberPart, decoded: "DecodedTiles") -> "Image":
    """One pixel of each neighbour around it, or enlarging would leave a seam between the two.

    Its own edge is repeated where no neighbour has ground.
    """
    from PIL.Image import new

    side = whole.width
    framed = new(whole.mode, (side + 2, side + 2))
    for corner in ((0, 0), (2, 0), (0, 2), (2, 2), (1, 0), (1, 2), (0, 1), (2, 1)):
        framed.paste(whole, corner)
    for (right, down), data in part.neighbours.items():
        if image := decoded.get(data, side, part.encoding):
            framed.paste(image, (1 + right * side, 1 + down * side), _alpha_of(image))
    framed.paste(whole, (1, 1))
    return framed


def _alpha_of(image: "Image") -> "Image":
    from PIL.Image import new

    from satcached.render.height_encoding import known_mask

    if image.mode == "F":
        return known_mask(image)
    return image.getchannel("A") if image.mode == "RGBA" else new("L", image.size, 255)
