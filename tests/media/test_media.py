import gzip
import io
import random
import zlib

import pytest
from PIL import Image, ImageFile

from satcached.base.errors import BadTile
from satcached.media import media, plain_pictures
from tests.support import release, tiles

WHOLE = {kind: tiles.noise(kind) for kind in ("JPEG", "PNG", "WEBP")}
WHOLE |= {"vector": tiles.vector(), "gzipped": tiles.vector(gzipped=True)}
WHOLE |= {"zlib": zlib.compress(tiles.vector())}


@pytest.mark.parametrize("kind", WHOLE)
def test_a_tile_cut_anywhere_is_refused(kind):
    data = WHOLE[kind]
    assert media.check(data).media is media.sniff(data)
    for length in {*range(0, len(data), len(data) // 100 + 1), len(data) - 8}:
        with pytest.raises(BadTile):
            media.check(data[:length])


def _picture(kind, mode, **options):
    buffer = io.BytesIO()
    noise = Image.frombytes("RGB", (40, 24), random.Random(1).randbytes(40 * 24 * 3))
    noise.convert(mode).save(buffer, kind, **options)
    return buffer.getvalue()


PICTURES = {
    "JPEG": _picture("JPEG", "RGB", comment=b"a comment"),
    "grey JPEG": _picture("JPEG", "L", optimize=True),
    "CMYK JPEG": _picture("JPEG", "CMYK"),
    "JPEG with restarts": _picture("JPEG", "RGB", restart_marker_blocks=1),
    "progressive JPEG": _picture("JPEG", "RGB", progressive=True),
    "PNG": _picture("PNG", "RGBA", dpi=(96, 96)),
    "PNG with a palette": _picture("PNG", "P", transparency=bytes(range(9))),
    "PNG of one bit": _picture("PNG", "1"),
    "WebP": _picture("WEBP", "RGB"),
}
ROUNDS = 600


def _damaged(data, chance):
    data = bytearray(data)
    for _ in range(chance.choice((1, 1, 1, 2, 5))):
        at = chance.randrange(min(len(data), chance.choice((40, 700, len(data)))) or 1)
        marker = bytes([0xFF, chance.choice((0, 1, 0xFF, *range(0xC0, 0xE2), 0xFE))])
        start, end, new = chance.choice(
            [
                (at, at + 1, chance.randbytes(1)),
                (at, at + 1, bytes([chance.randrange(9)])),
                (at, at + 2, marker),
                (at, at, marker),
                (at, at + 64, bytes(64)),
                (at, at + chance.randrange(200), b""),
                (at, len(data), b""),
                (at, len(data) - chance.choice((2, 12)), b""),
                (len(data) - chance.randrange(20), len(data), b""),
                (len(data), len(data), chance.randbytes(9)),
            ]
        )
        data[start:end] = new
    return bytes(data)


def _damaged_png(data, chance):
    """Damage within a chunk, under true checksums, as a faulty encoder would make it."""
    chunks, at = [], 8
    while at < len(data):
        size = int.from_bytes(data[at : at + 4])
        chunks.append([data[at + 4 : at + 8], data[at + 8 : at + 8 + size]])
        at += 12 + size
    chunk = chance.choice(chunks)
    if chunk[0] == b"IDAT":
        chunk[1] = zlib.compress(_damaged(zlib.decompress(chunk[1]), chance))
    else:
        chunk[1] = chance.choice((_damaged(chunk[1], chance), chunk[1] * 40))
    if chance.random() < 0.2:
        chunks.insert(chance.randrange(len(chunks)), chance.choice(chunks))
    return data[:8] + b"".join(
        len(body).to_bytes(4) + kind + body + zlib.crc32(kind + body).to_bytes(4)
        for kind, body in chunks
    )


def _passes(data):
    try:
        media.check(data)
    except BadTile:
        return False
    return True


def _pillow_decodes(data):
    try:
        with Image.open(io.BytesIO(data), formats=("JPEG", "PNG", "WEBP")) as image:
            if max(image.size) > media.MAX_SIDE_PIXELS:
                return False
            image.load()
    except Exception:
        return False
    return media.sniff(data) is not media.PNG or plain_pictures.png_is_whole(data)


@pytest.mark.filterwarnings("ignore::PIL.Image.DecompressionBombWarning")
@pytest.mark.parametrize("kind", PICTURES)
def test_a_damaged_picture_passes_just_when_pillow_decodes_all_of_it(kind):
    chance, verdicts = random.Random(kind), set()
    for turn in range(ROUNDS):
        damage = _damaged_png if "PNG" in kind and turn % 2 else _damaged
        data = damage(PICTURES[kind], chance)
        assert _passes(data) == _pillow_decodes(data), turn
        verdicts.add(_passes(data))
    assert verdicts == {True, False}


def test_each_byte_of_a_huffman_table_is_judged_as_pillow_does():
    whole = PICTURES["grey JPEG"]
    for at in range(whole.index(b"\xff\xc4"), whole.index(b"\xff\xda")):
        for byte in (0, 15, 16, 255, (whole[at] + 1) % 256, (whole[at] - 1) % 256):
            changed = whole[:at] + bytes([byte]) + whole[at + 1 :]
            moved = changed[: at + 1] + bytes([(whole[at + 1] - 1) % 256]) + whole[at + 2 :]
            for data in (changed, moved):
                assert _passes(data) == _pillow_decodes(data), (at, byte)


@pytest.mark.parametrize("kind", ["JPEG", "JPEG with restarts", "PNG", "PNG with a palette"])
def test_a_usual_picture_is_checked_without_making_its_pixels(kind, monkeypatch):
    media.check(PICTURES[kind])
    monkeypatch.delattr(ImageFile.ImageFile, "load_prepare")
    assert _passes(PICTURES[kind])


def _field(tag, body):
    size = [len(body)] if len(body) < 128 else [len(body) & 127 | 128, len(body) >> 7]
    return bytes([tag, *size]) + body


def test_a_damaged_vector_tile_gets_the_verdict_of_the_release():
    released, source = {}, (release.unpacked() / "satcached/media.py").read_text()
    exec(source.replace("satcached.errors", "satcached.base.errors"), released)
    chance, verdicts = random.Random(1), set()
    features = b"".join(_field(0x12, chance.randbytes(size)) for size in (0, 3, 9, 127, 128, 5))
    layer = b"\x78\x02" + _field(0x0A, b"roads") + features + _field(0x1A, b"key")
    for turn in range(ROUNDS * 5):
        whole = _field(0x1A, layer) + tiles.vector()
        data = chance.choice(
            [
                _damaged(whole, chance),
                _field(0x1A, _damaged(layer, chance)),
                _damaged(gzip.compress(whole, mtime=0), chance),
            ]
        )
        try:
            expected = released["check"](data).layers
        except BadTile:
            expected = None
        assert (media.check(data).layers if _passes(data) else None) == expected, turn
        verdicts.add(expected is None)
    assert verdicts == {True, False}
