"""Which layer takes a file, and whether the file's tiles are of that layer's kind."""

import contextlib
from collections.abc import Mapping
from sqlite3 import Connection
from typing import Annotated, Any

import msgspec
from msgspec import Meta, Struct

from satcached.base.errors import BadTile, ConfigError, Invalid, NeedsReplace, NotFound
from satcached.config import strict
from satcached.config.created_layers import CreatedLayer
from satcached.config.settings import DEFAULT_LAYER, LAYER_NAME, LayerConfig
from satcached.store.tiles import station_tileset
from satcached.store.tiles.tileset import load as load_tileset

METADATA_NAME = "satcached_layer"

TilesetId = Annotated[str, Meta(min_length=1, max_length=200)]  # see `station_tileset`


class TileKind(Struct, frozen=True, omit_defaults=True):
    """What tiles are for. With neither field, they are an ordinary map."""

    encoding: Annotated[str, Meta(max_length=20)] | None = None  # of heights
    overlay: bool = False

    def __str__(self) -> str:
        if self.encoding:
            return f"heights in the {self.encoding} encoding"
        return "an overlay" if self.overlay else "a base map"

    def as_layer(self) -> CreatedLayer:
        """Raises Invalid for an encoding that is not known here."""
        return strict.convert(msgspec.structs.asdict(self), CreatedLayer)


class TargetLayer(Struct, kw_only=True):
    """What an import must know of a layer that might take it."""

    tileset: str | None
    kind: TileKind = TileKind()
    is_empty: bool = False
    has_source: bool = True

    @classmethod
    def of_view(cls, view: Mapping[str, Any]) -> "TargetLayer":
        """From a layer as /api/v1/layers lists it."""
        return cls(
            tileset=view["tileset"],
            kind=TileKind(view["encoding"], view["overlay"]),
            is_empty=view["tiles"] == 0,
            has_source=view["state"] != "no-upstream",
        )

    @classmethod
    def new(cls, kind: TileKind) -> "TargetLayer":
        """One that the import will make."""
        return cls(tileset=None, kind=kind, is_empty=True, has_source=False)

    @property
    def takes_any_kind(self) -> bool:
        """Nothing has said yet what it is for."""
        return self.is_empty and not self.has_source and not self.kind.encoding

    def differs_from(self, kind: TileKind | None, tileset: str | None) -> bool:
        """Whether a file of this kind and tile set is known to hold something else."""
        if kind is None or self.takes_any_kind:
            return False
        # Heights may be shown as an overlay. So may a tile set that only imports have brought.
        has_adopted = not self.has_source and tileset is not None and tileset == self.tileset
        if kind.encoding or has_adopted:
            return kind.encoding != self.kind.encoding
        return kind != self.kind


class ExportedLayer(Struct):
    """The layer that an export was made from. Its encoding is in the usual metadata row."""

    name: Annotated[str, Meta(pattern=f"^{LAYER_NAME}\\Z")]
    overlay: bool = False
    tileset_id: TilesetId | None = None


def configured_kind(config: LayerConfig) -> TileKind:
    """For a command that has no daemon to ask."""
    with contextlib.suppress(ConfigError):  # stored tiles can be saved, whatever the source is
        if config.preset:
            from satcached.sources import presets

            preset = presets.find(config.preset)
            return TileKind(preset.encoding or config.encoding, preset.overlay or config.overlay)
    return TileKind(config.encoding, config.overlay)


def tileset_id_of(db: Connection) -> str | None:
    """Behind a station, a tile set's name is only an address. This tells the imagery too."""
    held = load_tileset(db)
    return station_tileset.id_of(held.name, station_tileset.load(db).accepted) if held else None


def as_metadata(name: str, kind: TileKind, tileset_id: str | None) -> dict[str, str]:
    rows = {
        METADATA_NAME: msgspec.json.encode(ExportedLayer(name, kind.overlay, tileset_id)).decode(),
        "type": "overlay" if kind.overlay else "baselayer",
    }
    return rows | ({"encoding": kind.encoding} if kind.encoding else {})


def read(metadata: Mapping[str, str]) -> ExportedLayer | None:
    """The row `type` is not read, because GDAL writes `overlay` there for any picture."""
    if METADATA_NAME not in metadata:
        return None
    try:
        return msgspec.json.decode(metadata[METADATA_NAME], type=ExportedLayer)
    except (ValueError, RecursionError) as error:
        raise Invalid(f"its metadata `{METADATA_NAME}` is damaged ({error})") from None


def choose(named: str | None, tileset: str | None, layers: Mapping[str, TargetLayer]) -> str:
    """The layer that the file names, or else the first that has its tile set."""
    if named and named in layers:
        return named
    for name, layer in layers.items():
        if tileset and layer.tileset == tileset:
            return name
    if named:
        raise NotFound(
            f"The file is of layer {named}, but the layers here are {', '.join(layers)}. "
            "Add that layer to the config, make it with --create, or choose another with --layer."
        )
    return DEFAULT_LAYER


def refuse_other_kind(
    kind: TileKind | None, tileset: str | None, name: str, layer: TargetLayer
) -> None:
    """`kind` and `tileset` are the file's. Another tool's file states neither, and passes."""
    if layer.differs_from(kind, tileset):
        raise NeedsReplace(f"The file holds {kind}, but layer {name} holds {layer.kind}.")


def refuse_other_look(samples: list[bytes], name: str, layer: TargetLayer) -> None:
    """For an export of release 1.1.0, which does not state its kind. Only its pixels can tell."""
    from satcached.media.comparison import is_see_through
    from satcached.render.height_encoding import ENCODINGS, why_not_heights

    see_through = []
    for data in samples:
        with contextlib.suppress(BadTile, OSError):
            see_through.append(is_see_through(data))
    if not see_through or layer.takes_any_kind or layer.kind.encoding:
        return
    if not all(see_through) and not all(why_not_heights(samples, each) for each in ENCODINGS):
        look = "heights"
    elif all(each != layer.kind.overlay for each in see_through):
        look = str(TileKind(overlay=see_through[0]))
    else:
        return
    raise NeedsReplace(f"The file seems to hold {look}, but layer {name} holds {layer.kind}.")
