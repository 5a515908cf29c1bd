"""Adds following the vehicle to a daemon."""

from collections.abc import Coroutine
from typing import Any

from satcached.api.routes import follow, follow_map
from satcached.api.server.routing import HttpRoute
from satcached.api.services import Services
from satcached.config.settings import FollowConfig
from satcached.follow import readers
from satcached.follow.follower import Follower


def wire(
    config: FollowConfig, services: Services, routes: list[HttpRoute], *, demo: bool
) -> list[Coroutine[Any, Any, None]]:
    """Adds its routes, and returns its workers."""
    follower = Follower(config, services.layers, services.jobs.queue.order)
    services.extensions[Follower] = follower
    services.features.append("follow")
    routes += [*follow.routes, *follow_map.routes]
    workers = follower.workers()
    if demo and config.position == "demo":
        from satcached.follow.demo import travel

        workers.append(travel(follower, [*services.layers.writable.values()], services.clock))
    elif config.position:
        workers.append(readers.read(config, follower, services.clock))
    return workers
