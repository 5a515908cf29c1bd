"""Undoes an answer's Content-Encoding, within a size limit."""

import zlib

from satcached.base.errors import BadTile
from satcached.media import media

MAX_ENCODINGS = 3


def decode(body: bytes, header: str) -> bytes:
    """Raises BadTile. An unknown name is passed over: some servers write `UTF-8` or `binary`."""
    for name in reversed(header.lower().split(",")[-MAX_ENCODINGS:]):
        if body and (decoder := _DECODERS.get(name.strip())):
            body = decoder(body)
    return body


def _inflate(data: bytes) -> bytes:
    """The standard asks for a zlib wrapper, which some servers leave out."""
    for bits in (zlib.MAX_WBITS, -zlib.MAX_WBITS):
        inflater = zlib.decompressobj(bits)
        try:
            plain = inflater.decompress(data, media.MAX_UNPACKED_BYTES + 1)
        except zlib.error:
            continue
        return _whole("deflate", plain, inflater.eof)
    raise BadTile("damaged deflate data")


def _unbrotli(data: bytes) -> bytes:
    import brotli

    unpacker, plain = brotli.Decompressor(), bytearray()
    try:
        # The limit is not exact, so small steps keep close to ours.
        while len(plain) <= media.MAX_UNPACKED_BYTES and not unpacker.is_finished():
            if not (piece := unpacker.process(data, output_buffer_limit=250_000)):
                break
            plain += piece
            data = b""
    except brotli.error:
        raise BadTile("damaged brotli data") from None
    return _whole("brotli", bytes(plain), unpacker.is_finished())


def _whole(name: str, plain: bytes, is_finished: bool) -> bytes:
    if len(plain) > media.MAX_UNPACKED_BYTES:
        raise BadTile(f"{name} data that unpacks to over {media.MAX_UNPACKED_BYTES:,} bytes")
    if not is_finished:
        raise BadTile(f"{name} data that is cut off")
    return plain


_DECODERS = {"gzip": media.gunzip, "x-gzip": media.gunzip, "deflate": _inflate, "br": _unbrotli}
