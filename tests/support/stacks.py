"""A small survey with transparent edges, and nodes that stack it over a provider."""

import io
import itertools

import numpy as np
from PIL import Image

from satcached.config import config_file
from tests.support import tile_files

X, Y = 2100, 1400  # of the one tile of zoom 12 that the survey lies in
RED, BLUE = (220, 30, 30), (30, 60, 200)
BEST = {"stack": ["default", "survey"]}


def at(z, column, row):
    """The tile that is so far from the top left corner of the survey's tile of zoom 12."""
    return z, (X << z - 12) + column, (Y << z - 12) + row


INNER, EDGE, BESIDE = at(14, 1, 1), at(14, 0, 1), at(14, -1, 1)


def encoded(image, kind):
    image.save(file := io.BytesIO(), kind)
    return file.getvalue()


def pixels(answer):
    assert answer.status == 200, answer.text
    return np.asarray(Image.open(io.BytesIO(answer.body)).convert("RGBA")).astype(int)


def shows(colours, colour):
    return np.abs(colours - (*colour, 255)).max() <= 12


def survey(colour=RED, finest=14, shift=0):
    """It leaves out an eighth of its tile of zoom 12 on each side. `shift` moves it to the east."""
    found = {}
    for z in range(12, finest + 1):
        side = 256 << z - 12
        whole = Image.new("RGBA", (side, side))
        whole.paste((*colour, 255), (side // 8, side // 8, side * 7 // 8, side * 7 // 8))
        for x, y in itertools.product(range(side // 256), repeat=2):
            tile = whole.crop((x * 256, y * 256, x * 256 + 256, y * 256 + 256))
            least, most = tile.getchannel("A").getextrema()
            if most:
                data = encoded(tile.convert("RGB"), "JPEG") if least else encoded(tile, "PNG")
                found[at(z, x + (shift << z - 12), y)] = data
    return found


def file_layer(path, content, **metadata):
    return {"path": str(tile_files.mbtiles(path, content, **metadata)), "read_only": True}


async def reload(node, **layers):
    node.configure(layers=None)
    node.configure(layers=layers)
    await node.daemon.reload(config_file.load(node.config_path))
