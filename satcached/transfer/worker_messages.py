"""What the daemon and its worker process for tile files say to each other."""

from msgspec import Struct

from satcached.tilefiles.source import Scheme
from satcached.transfer.area import AreaPart
from satcached.transfer.header import ImportHeader, TileRow

LENGTH_BYTES = 4  # before each message of the worker, which is MessagePack


class ReadFile(Struct, tag=True):
    path: str
    name: str
    scheme: Scheme | None


class WriteFile(Struct, tag=True):
    path: str
    store: str
    job_id: str
    only_layer: str | None  # if the job has others too
    max_zoom: int
    reserve: int  # bytes that must stay free on the disk


class Progress(Struct, tag=True):
    done: int
    total: int | None


class Scanned(Struct, tag=True):
    header: ImportHeader
    bad_rows: int
    warnings: list[str]


class TilesMessage(Struct, tag=True):
    rows: list[TileRow]


class AreaMessage(Struct, tag=True):
    part: AreaPart


class Done(Struct, tag=True):
    tiles: int = 0
    name: str | None = None
    warnings: list[str] = []


class Failed(Struct, tag=True):
    reason: str


Task = ReadFile | WriteFile
Message = Progress | Scanned | TilesMessage | AreaMessage | Done | Failed
