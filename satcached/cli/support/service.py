"""Runs the daemon in this process."""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn

from satcached.base.errors import ConfigError
from satcached.config.settings import Config
from satcached.daemon import libraries

if TYPE_CHECKING:
    from satcached.daemon.process import OnReady


def serve(
    config_path: Path | None,
    *,
    demo: bool = False,
    adapt: Callable[[Config], Config] = lambda config: config,
    on_ready: "OnReady" = lambda running: None,
) -> NoReturn:
    libraries.load_less()
    from satcached.daemon import process, systemd
    from satcached.daemon.config_files import ConfigFiles

    files = ConfigFiles(config_path, adapt, None if demo else systemd.state_folder())
    try:
        sys.exit(process.run(files, demo=demo, on_ready=on_ready))
    except ConfigError as error:
        if config_path is None or str(error).startswith(f"{config_path}:"):
            raise
        raise ConfigError(f"{config_path}: {error}") from None
