"""The Debian package of this working copy."""

import functools
import os
import subprocess

from satcached import __version__
from tests.system.debian import REPOSITORY


@functools.cache
def build(arch=None):
    """For this machine by default. With $KEEP_DEB, a package in dist/ is not built again."""
    arch = arch or subprocess.check_output(["dpkg", "--print-architecture"], text=True).strip()
    path = REPOSITORY / f"dist/satcached_{__version__}_{arch}.deb"
    if not (os.environ.get("KEEP_DEB") and path.exists()):
        subprocess.run(["make", "-C", REPOSITORY, "deb", f"ARCH={arch}"], check=True)
    return path
