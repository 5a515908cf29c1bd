"""Asks another satcached for many tiles in one request, and hands each over as it arrives."""

import asyncio
import hashlib
from collections.abc import Awaitable, Callable, Mapping, Sequence
from typing import NamedTuple

from satcached.base.errors import BadTile, NoAnswer
from satcached.base.meter import Meter
from satcached.config.settings import UpstreamConfig
from satcached.geo.tile import Tile
from satcached.http.client import HttpClient, Reply
from satcached.media import media
from satcached.media.tile_data import Absent, CacheRules, TileData, Validators
from satcached.sources import frames, response
from satcached.sources.frames import BatchRequest, Content, End, Frame, Head, NoTile, NotNow

MAX_REPEATED_TILE_BYTES = 64_000
MAX_DIGESTS_REMEMBERED = 256
_FRAMING_BYTES = 600_000  # the most that frames add to the tiles of one answer


class NotOffered(BadTile):
    """The server, or a proxy before it, does not take batches. Single requests may still work."""


class Body(NamedTuple):
    """A tile's bytes, as they crossed and as the other node stores them."""

    sent: bytes
    stored: bytes
    digest: bytes


class Repeats:
    """Tiles that have come more than once, such as open sea. Requests name them as known."""

    def __init__(self) -> None:
        self.known: dict[bytes, Body] = {}
        self._seen: dict[bytes, None] = {}

    def note(self, body: Body) -> None:
        is_again = body.digest in self._seen or body.digest in self.known
        if is_again and len(body.stored) <= MAX_REPEATED_TILE_BYTES:
            self.known.pop(body.digest, None)
            self.known[body.digest] = body
        self._seen[body.digest] = None
        for kept, most in ((self.known, frames.MAX_KNOWN), (self._seen, MAX_DIGESTS_REMEMBERED)):
            if len(kept) > most:
                del kept[next(iter(kept))]


class Endpoint(NamedTuple):
    client: HttpClient
    url: str  # ends in /tiles/batch, with any query
    headers: Mapping[str, str]
    repeats: Repeats | None = None
    max_tile_bytes: int = int(UpstreamConfig().max_tile_size)


async def exchange(
    endpoint: Endpoint,
    request: BatchRequest,
    meter: Meter,
    take: Callable[[Frame, Body | None], Awaitable[None]],
) -> None:
    """`take` gets each frame, and a Content's body. Raises NotOffered, or as `Source.get`."""
    repeats = endpoint.repeats or Repeats()
    bodies = dict(repeats.known)
    request.known = list(bodies)
    reader = frames.AnswerReader(sum(run[3] for run in request.runs), endpoint.max_tile_bytes)
    limit = min(request.max_bytes, frames.MAX_ANSWER_BYTES) + endpoint.max_tile_bytes

    # aiohttp drops what it has buffered when a connection breaks. So the answer, whose size is
    # limited, is read as fast as it comes, while its frames are checked here.
    pieces: asyncio.Queue[bytes] = asyncio.Queue()

    async def sink(reply: Reply, piece: bytes) -> None:
        if reply.headers.get("Content-Type") != frames.CONTENT_TYPE:
            raise NotOffered("Its answer is not a batch of tiles.")
        pieces.put_nowait(piece)

    asking = asyncio.create_task(
        endpoint.client.ask(
            endpoint.url,
            {**endpoint.headers, "Accept-Encoding": "identity"},
            meter,
            frames.write_request(request),
            limit=limit + _FRAMING_BYTES,
            sink=sink,
        )
    )
    asking.add_done_callback(lambda _: pieces.put_nowait(b""))
    try:
        while piece := await pieces.get():
            for frame in reader.feed(piece):
                body = _body_of(frame, bodies) if isinstance(frame, Content) else None
                if body:
                    repeats.note(body)
                await take(frame, body)
    except ValueError as error:
        raise BadTile(f"The batch of tiles is malformed: {error}.") from None
    finally:
        asking.cancel()
        await asyncio.gather(asking, return_exceptions=True)  # it meters what it received
    reply = asking.result()
    if reader.has_ended:
        return
    if reader.has_begun or reply.headers.get("Content-Type") == frames.CONTENT_TYPE:
        raise NoAnswer("The batch of tiles was cut off.")
    if reply.status in (401, 429, 500, 502, 503, 504):
        response.raise_unless_ok(reply)
    raise NotOffered(f"It answered {reply.status} to a batch of tiles.")


def _body_of(frame: Content, bodies: dict[bytes, Body]) -> Body:
    """Only the packed form is kept for repeats, so that memory is bounded by the answer's size."""
    if frame.is_repeat:
        if (body := bodies.get(frame.data)) is None:
            raise ValueError("a frame repeats a tile that was never sent")
        return body._replace(stored=body.stored or media.unpacked(body.sent))
    stored = media.unpacked(frame.data) if frame.is_packed else frame.data
    body = Body(frame.data, stored, hashlib.sha256(stored).digest()[: frames.DIGEST_BYTES])
    bodies[body.digest] = body._replace(stored=b"") if frame.is_packed else body
    return body


async def copy_stored(
    endpoint: Endpoint,
    tiles: Sequence[Tile],
    max_bytes: int,
    meter: Meter,
    deliver: Callable[[Head, Tile, TileData | Absent | None], Awaitable[None]],
) -> None:
    """Asks a peer for up to `batch.MAX_TILES` distinct tiles, which it answers from its store.

    `deliver` gets None for a tile that the peer lacks, and may raise an Unavailable to stop.
    Tiles beyond `max_bytes` are not delivered. Raises as `exchange`.
    """
    head = Head(frames.VERSION)

    async def take(frame: Frame, body: Body | None) -> None:
        nonlocal head
        if isinstance(frame, Head):
            head = frame
        elif isinstance(frame, Content) and body:
            await deliver(head, tiles[frame.index], await _peer_tile(frame, body.stored))
        elif isinstance(frame, NoTile):
            await deliver(head, tiles[frame.index], Absent(frame.age_s))
        elif isinstance(frame, NotNow):
            await deliver(head, tiles[frame.index], None)
        elif not isinstance(frame, End):
            raise ValueError("it compares tiles, which was not asked for")

    request = BatchRequest(frames.VERSION, frames.runs_of(tiles), max_bytes, as_peer=True)
    await exchange(endpoint, request, meter, take)


async def _peer_tile(frame: Content, data: bytes) -> TileData:
    if len(data) <= response.INLINE_JPEG_BYTES and media.sniff(data) is media.JPEG:
        tile = TileData.checked(data)
        await asyncio.sleep(0)  # one piece may hold many tiles, and clients must not wait for all
    else:
        tile = await asyncio.to_thread(TileData.checked, data)
    tile.validators = Validators(frame.etag, frame.last_modified)
    tile.age_s, tile.from_peer = frame.age_s, True
    if frame.lifetime_s is not None:
        tile.rules = CacheRules(frame.lifetime_s, frame.age_s)
    return tile
