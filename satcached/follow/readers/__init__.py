"""Position readers: a module for each protocol, imported only when it is configured."""

from importlib import import_module

from satcached.base.clock import Clock
from satcached.config.position import parse_position
from satcached.config.settings import FollowConfig
from satcached.follow.fix import FixReceiver


async def read(config: FollowConfig, receiver: FixReceiver, clock: Clock) -> None:
    """Reads `config.position` for ever, with the `read` of the module that its scheme names."""
    address = parse_position(config.position or "")
    module = import_module(f"{__name__}.{address.scheme.partition('+')[0]}")
    await module.read(address, config, receiver, clock)
