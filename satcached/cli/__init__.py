"""The command line."""

import sys
from pathlib import Path

from satcached.cli.support.failure import explaining_errors


def main() -> None:
    """The service's own command line needs no parser, which would hold 1.5 MB while it runs."""
    match sys.argv[1:]:
        case ["serve", "--config", path]:
            from satcached.cli.support.service import serve

            with explaining_errors():
                serve(Path(path))
        case _:
            from satcached.cli.commands import satcached

            satcached(prog_name="satcached")
