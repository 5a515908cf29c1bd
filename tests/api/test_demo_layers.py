import io

import pytest
from PIL import Image

from satcached.geo.tile import Tile
from satcached.sources.kinds import demo
from tests.support import tile_files
from tests.support.node import Process


def picture(data):
    return Image.open(io.BytesIO(data))


def metres(image, x, y):
    red, green, blue = image.getpixel((x, y))
    return red * 256 + green + blue / 256 - 32768


async def test_the_demo_has_three_layers_and_leaves_the_users_files_alone(make_node, tmp_path):
    raster = tile_files.mbtiles(tmp_path / "raster.mbtiles")
    own = {"marks": {"url": "http://127.0.0.1:9/{z}/{x}/{y}"}, "chart": {"max_size": "9MB"}}
    node = make_node(Process, layers=own, store={"raster_path": str(raster)})
    (node.folder / "marks.mbtiles").write_bytes(b"mine")
    before = raster.read_bytes()
    await node.start("--demo")
    layers = await node.layers()
    assert (layers["marks"]["overlay"], layers["dem"]["encoding"]) == (True, "terrarium")
    assert layers["raster"]["kind"] == "read-only"
    base, marks, dem = [
        picture((await node.layer_tile(name, 3, 4, 2)).body) for name in ("default", "marks", "dem")
    ]
    assert (base.format, marks.getchannel("A").getextrema()) == ("JPEG", (0, 255))
    assert -1000 < metres(dem, 9, 9) < 2600
    await node.stop()
    files = {path.stem for path in node.folder.glob("*.mbtiles")}
    assert files == {"marks", "satcached-demo", "satcached-demo-marks", "satcached-demo-dem"}
    assert ((node.folder / "marks.mbtiles").read_bytes(), raster.read_bytes()) == (b"mine", before)


def test_heights_join_across_tiles_and_zooms():
    tiles = [(14, 9000, 5000), (14, 9001, 5000), (14, 9000, 5001), (15, 18000, 10000)]
    here, east, south, child = (picture(demo.heights(Tile(*tile))) for tile in tiles)
    assert abs(metres(here, 0, 0) - metres(here, 255, 255)) > 10
    for n in range(0, 256, 16):
        assert metres(here, 255, n) == pytest.approx(metres(east, 0, n), abs=1.5)
        assert metres(here, n, 255) == pytest.approx(metres(south, n, 0), abs=1.5)
        assert metres(here, n // 2, n // 2) == pytest.approx(metres(child, n, n), abs=1)
