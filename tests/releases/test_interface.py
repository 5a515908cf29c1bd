"""All that release 1.1.0 offered is still there. A later version may only add to it."""

import gzip
import shutil

from tests.releases import interface
from tests.store.release_1_1_0 import make
from tests.support.node import run_command

OFFERED = set(gzip.decompress((make.FROZEN / "interface.txt.gz").read_bytes()).decode().split("\n"))
COMMANDS = {line for line in OFFERED if line.startswith("satcached")}


async def test_every_route_parameter_and_field_is_still_described(start, upstream):
    node = await start(**make.tables(upstream))
    assert sorted(OFFERED - COMMANDS - await interface.of_api(node)) == []


def test_every_command_and_flag_is_still_there():
    assert sorted(COMMANDS - interface.of_commands({})) == []


async def test_every_config_key_is_still_taken(tmp_path):
    config = shutil.copy(make.FROZEN / "every_key.toml", make.unpack("keys", tmp_path))
    done = await run_command("token", "--config", config)
    assert (done.returncode, done.stderr) == (0, "")
