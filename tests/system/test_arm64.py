"""The arm64 package, run by Debian's arm64 Python under QEMU."""

import subprocess

import pytest

from tests.support import node as nodes
from tests.support.node import Process
from tests.support.programs import require
from tests.support.tile_files import read
from tests.system import debian, package


@pytest.fixture
def python(tmp_path):
    """The command that runs it, and the folder of the unpacked package."""
    qemu, root = require("qemu-aarch64-static"), debian.unpacked("arm64", "python3", "libstdc++6")
    subprocess.run(["dpkg", "-x", package.build("arm64"), tmp_path / "deb"], check=True)
    return [qemu, "-L", root, root / "usr/bin/python3.11", "-BIS"], tmp_path / "deb"


def test_every_module_loads(python):
    command, folder = python
    script = package.IMPORT_EVERYTHING.replace('"/usr', f'"{folder}/usr')
    script += "import platform; print(platform.machine())"
    assert subprocess.check_output([*command, "-c", script], text=True) == "aarch64\n"


async def test_the_demo_prefetches_draws_and_exports(python, make_node, monkeypatch, tmp_path):
    command, folder = python
    node = make_node(Process, upstream=None)
    with monkeypatch.context() as patch:
        patch.setattr(nodes, "SATCACHED", [*command, folder / "usr/bin/satcached"])
        await node.start("--demo")
        assert (await node.prefetch(zoom=(0, 2)))["status"] == "completed"
        assert (await node.command("ready")).returncode == 0
        assert (await node.command("export", tmp_path / "a.pmtiles")).returncode == 0
    exported = read(tmp_path / "a.pmtiles")
    assert (len(exported), exported[2, 1, 1]) == (21, (await node.tile(2, 1, 1)).body)
    picture = await node.get("/cutout?lat=45&lon=13&size_m=500&pixels=256")
    assert (picture.status, float(picture.headers["X-Coverage"])) == (200, 1)
