"""Building the Debian package of this working copy, and using it on a Machine."""

import functools
import json
import os
import subprocess

from satcached import __version__
from tests.support import tiles
from tests.system.debian import REPOSITORY

INSTALL = "apt-get install --yes"  # it has no input, so a question would make it fail
CONFIG = "/etc/satcached/satcached.toml"
TILE = tiles.jpeg(3, 4, 2)
IMPORT_EVERYTHING = """
import importlib, pkgutil, sys
sys.path.append("/usr/lib/satcached")
import aiosqlite, rich.progress, rich.table, satcached
for module in pkgutil.walk_packages(satcached.__path__, "satcached."):
    # Rasters need an extra that the package leaves out. Other modules load what they need of them.
    if not module.name.startswith(("satcached.__main__", "satcached.transfer.rasters.")):
        importlib.import_module(module.name)
"""


@functools.cache
def build(arch=None):
    """For this machine by default. With $KEEP_DEB, a package in dist/ is not built again."""
    arch = arch or subprocess.check_output(["dpkg", "--print-architecture"], text=True).strip()
    path = REPOSITORY / f"dist/satcached_{__version__}_{arch}.deb"
    if not (os.environ.get("KEEP_DEB") and path.exists()):
        subprocess.run(["make", "-C", REPOSITORY, "deb", f"ARCH={arch}"], check=True)
    return path


def install(machine, deb, *others):
    path = machine.copy(deb, "/srv")
    machine.download(path, *others)
    return machine.run(f"{INSTALL} --no-install-recommends {path} {' '.join(others)} 2>&1")


def import_tile(machine, tmp_path, *flags):
    (tmp_path / "area/3/4").mkdir(parents=True, exist_ok=True)
    (tmp_path / "area/3/4/2.jpg").write_bytes(TILE)
    machine.run(f"satcached import {machine.copy(tmp_path / 'area', '/srv')} {' '.join(flags)}")


def get(machine, path, port=8470):
    fetch = f"import urllib.request as u; print(u.urlopen('http://127.0.0.1:{port}{path}').read().hex())"
    return bytes.fromhex(machine.run("python3", stdin=fetch))


def status(machine):
    return json.loads(machine.run("satcached status --json"))
