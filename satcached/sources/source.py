"""What every source of tiles offers. The config file and the messages call a source "upstream"."""

from abc import ABC, abstractmethod
from collections.abc import AsyncGenerator, Awaitable, Callable, Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, Protocol

from satcached.base.errors import BadTile
from satcached.base.meter import Meter
from satcached.config.settings import UpstreamConfig
from satcached.geo.extent import Extent
from satcached.geo.tile import Tile
from satcached.media.tile_data import Answer, Validators

if TYPE_CHECKING:
    from satcached.http.client import HttpClient
    from satcached.sources.secret import Credentials

# Told of each tile of a batch as it arrives. An Absent is believed with no check.
Deliver = Callable[[Tile, Answer | BadTile], Awaitable[None]]

MAX_BATCH_TILES = 256


class Wanted(NamedTuple):
    """What a batch may be made of. Call the functions only while planning."""

    first: Tile
    others: Iterable[Tile]  # the most useful first
    max_bytes: float  # the first tile alone may be more
    is_refresh: bool
    is_needed: Callable[[Tile], bool]  # any of `others` must pass this
    validators: Callable[[Tile], Validators | None]  # only of a stored copy that is whole
    priority: int | None = None  # of the job


@dataclass
class SourceBatch:
    """Tiles for one request. A source adds what it needs to make that request."""

    tiles: list[Tile]  # `Wanted.first` comes first
    size: int  # the bytes expected


class Station(Protocol):
    """The batches of an upstream that is another satcached. `satcached.nodes` implements it."""

    def note_single_answer(self) -> None:
        """A single request has worked, so a batch is worth another try."""

    def plan(self, wanted: Wanted) -> SourceBatch | None:
        """As `Source.plan_batch`."""

    def get(
        self, plan: SourceBatch, meter: Meter
    ) -> AsyncGenerator[tuple[Tile, Answer | BadTile], None]:
        """As `Source.get_batch`, but it yields each tile."""


# Takes the address of the station's batch route, and what the source asks for single tiles with.
OpenStation = Callable[[str, UpstreamConfig, "HttpClient", "Credentials"], Station]


class SourceFacts(NamedTuple):
    """What a preset or an address says of a source before it is asked. See `Source` for each."""

    origin: str | None = None
    former_origin: str | None = None
    attribution: str | None = None
    extent: Extent = Extent()


NOTHING_KNOWN = SourceFacts()


class Source(ABC):
    """Where a layer's tiles come from. It makes requests, and says what the answers mean."""

    origin: str  # the default name of its tile set: it tells the imagery apart, and holds no secret
    former_origin: str | None = None  # only where release 1.0.0 computed another origin
    attribution: str | None = None
    encoding: str | None = None  # of heights, once the source has stated one
    extent = Extent()  # where it has tiles; the layer puts the config's own limits over these
    # For a source that must read a document before it knows its tiles, such as TileJSON.
    # The layer saves `description` whenever it changes, and gives it to `restore` at a start.
    needs_description = False
    description: str | None = None  # holds no secret
    sends_batches = False  # it has `plan_batch` and `get_batch`
    lists_its_tiles = False  # so no log-in page or proxy can be the cause of an Absent

    @property
    def host(self) -> str:
        """The server that it asks, or its preset."""
        return self.origin.partition("#")[0]

    def _start_from(self, facts: SourceFacts, own_origin: str) -> None:
        self.origin, self.former_origin = facts.origin or own_origin, facts.former_origin
        self.attribution, self.extent = facts.attribution, facts.extent

    @abstractmethod
    async def get(self, tile: Tile, validators: Validators | None, meter: Meter) -> Answer:
        """Raises BadTile for what may concern this tile alone, and Unreachable for the rest."""

    async def get_for_job(
        self, tile: Tile, validators: Validators | None, meter: Meter, priority: int
    ) -> Answer:
        """As `get`. Only another satcached is told the priority."""
        return await self.get(tile, validators, meter)

    def use_stations(self, open_station: OpenStation) -> None:  # noqa: B027
        """Lets a source fetch in batches, if its server turns out to be a satcached."""

    def plan_batch(self, wanted: Wanted) -> SourceBatch | None:
        """Makes no request. None if the first tile is best fetched alone."""
        return None

    async def get_batch(self, batch: SourceBatch, meter: Meter, deliver: Deliver) -> None:
        """Tiles that are not delivered are asked for again, so it must progress, or else raise.

        It is called only with a batch from `plan_batch`, so a source overrides both or neither.
        """
        raise NotImplementedError

    async def describe(self, meter: Meter) -> None:  # noqa: B027
        """Reads that document. Sets `description`, `extent` and `attribution`. Raises as `get`."""

    async def describe_again(self, meter: Meter) -> None:
        """As `describe`, to learn what it has gained since. It may decline to read so soon."""
        await self.describe(meter)

    def restore(self, description: str) -> None:  # noqa: B027
        """As `describe`, from a saved description. Raises ValueError if it is not usable."""

    async def close(self) -> None:  # noqa: B027 (a source may have no connections)
        """Drops the connections. A later request makes new ones."""
