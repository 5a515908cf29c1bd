"""Checks that the members of each stack exist and fit together, as far as the config tells."""

from collections.abc import Mapping

from msgspec.structs import replace

from satcached.base.errors import ConfigError
from satcached.config.created_layers import CreatedLayerConfig
from satcached.layers.cached import format_in_url
from satcached.layers.layer import LayerSettings
from satcached.media import media

MAX_MEMBERS = 8

# What a member holds. A layer that has not told it yet has none of these.
HEIGHTS, PICTURES, VECTORS = "heights", "pictures", "vector tiles"


def with_plain_members(wanted: Mapping[str, LayerSettings]) -> dict[str, LayerSettings]:
    """A member that is a stack gives way to its own members. Raises ConfigError."""
    found = dict(wanted)
    for name, settings in wanted.items():
        if settings.config.stack is None:
            continue
        try:
            members = _members_of(wanted, (name,))
            kinds = {member: _kind_of(wanted[member]) for member in members}
            if reason := why_unfit(kinds, settings.config.encoding):
                raise ConfigError(f"`layers.{name}.stack`: {reason}")
            found[name] = settings._replace(config=replace(settings.config, stack=members))
        except ConfigError as error:
            # A created stack must not stop the daemon, since only the daemon can delete it.
            if not isinstance(settings.config, CreatedLayerConfig):
                raise
            found[name] = settings._replace(fault=str(error))
    return found


def why_unfit(kinds: Mapping[str, str | None], encoding: str | None) -> str | None:
    """Why members that hold these kinds cannot be one stack, whose config has that `encoding`."""
    holder = {kind: name for name, kind in kinds.items()}
    if VECTORS in holder:
        return f"{holder[VECTORS]} holds vector tiles, which cannot be stacked."
    if PICTURES in holder and HEIGHTS in holder:
        return (
            f"{holder[HEIGHTS]} holds heights, but {holder[PICTURES]} holds pictures. "
            "If that one holds heights too, give it an `encoding`."
        )
    if PICTURES in holder and encoding:
        return f"the stack has an `encoding` of heights, but {holder[PICTURES]} holds pictures."
    return None


def _members_of(wanted: Mapping[str, LayerSettings], path: tuple[str, ...]) -> tuple[str, ...]:
    """`path` leads from the outermost stack to the one in question."""
    key, members = f"`layers.{path[-1]}.stack`", list[str]()
    for name in wanted[path[-1]].config.stack or ():
        if name not in wanted:
            known = ", ".join(wanted)
            raise ConfigError(f"{key}: there is no layer {name[:50]!r}; the layers are {known}.")
        if name in path:
            cycle = " > ".join((*path[path.index(name) :], name))
            raise ConfigError(f"{key}: a stack cannot contain itself, but {cycle} is a cycle.")
        for member in _members_of(wanted, (*path, name)) if wanted[name].config.stack else [name]:
            if member in members:
                raise ConfigError(f"{key}: {member} is in the stack twice.")
            members.append(member)
    if not 2 <= len(members) <= MAX_MEMBERS:
        raise ConfigError(f"{key} takes 2 to {MAX_MEMBERS} layers, not {len(members)}.")
    return tuple(members)


def _kind_of(settings: LayerSettings) -> str | None:
    """A file, or a source that describes itself, may state an encoding when it is read."""
    config, source = settings.config, settings.source
    if format_in_url(config) is media.VECTOR:
        return VECTORS
    if config.encoding:
        return HEIGHTS
    return PICTURES if source and not source.needs_description else None
