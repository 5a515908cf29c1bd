"""What the daemon and its worker process for tile files say to each other.

Each message is MessagePack, after its length. The daemon sends a task. It answers `AskLayers`
with each layer's TargetLayer, and each other step of an import with an ImportJob.
"""

import os
from pathlib import Path
from typing import Any

import msgspec
from msgspec import Struct

from satcached.transfer.area import AreaPart
from satcached.transfer.batches import TileRow
from satcached.transfer.header import ImportHeader
from satcached.transfer.tasks import Exported, Notice, Progress

LENGTH_BYTES = 4


class AskLayers(Struct, tag=True):
    """The file has been read, and its layer is to be chosen."""


class BeginImport(Struct, tag=True):
    """This and the next three are the steps of an ImportTarget."""

    header: ImportHeader
    found: list[str]  # sentences for the user


class AddTiles(Struct, tag=True):
    rows: list[TileRow]


class AddArea(Struct, tag=True):
    part: AreaPart


class FinishImport(Struct, tag=True):
    """Every batch has been sent."""


class Done(Struct, tag=True):
    exported: Exported | None = None


class Failed(Struct, tag=True):
    reason: str
    needs_replace: bool = False


ImportStep = AskLayers | BeginImport | AddTiles | AddArea | FinishImport
Message = Progress | Notice | ImportStep | Done | Failed


def encode(message: object) -> bytes:
    data = msgspec.msgpack.encode(message, enc_hook=bytes)  # a Path, which need not be UTF-8
    return len(data).to_bytes(LENGTH_BYTES) + data


def decode(data: bytes, kind: Any) -> Any:
    return msgspec.msgpack.decode(data, type=kind, dec_hook=lambda _, raw: Path(os.fsdecode(raw)))
