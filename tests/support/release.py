"""Old releases as real processes, taken from the history, and checks of their frozen answers."""

import atexit
import base64
import functools
import io
import json
import os
import shutil
import subprocess
import tarfile
import tempfile
from pathlib import Path

import pytest

from tests.support.node import Process, run_command

COMMITS = {"1.0.0": "8ffbca5", "1.1.0": "0258197"}
REPOSITORY = Path(__file__).parent.parent.parent
# These tell of the program, the machine or the moment, and not of what is stored.
NOT_STORED = {
    "concurrency",
    "uptime_s",
    "free_disk_bytes",
    "file_bytes",
    "reads",
    "free_bytes",
    "wal_bytes",
    "ageSeconds",
    "age_s",
    "state_age_s",
    "last_seen_age_s",
    "node_id",
}


def unpacked(version="1.0.0"):
    """The folder that holds the release's package. Skips the test if there is no history."""
    return _unpacked(COMMITS[version])


@functools.cache
def _unpacked(commit):
    try:
        archive = subprocess.run(
            ["git", "-C", REPOSITORY, "archive", commit, "satcached"],
            capture_output=True,
            check=True,
        )
    except (OSError, subprocess.CalledProcessError):
        pytest.skip(f"commit {commit} is not in this copy's history")
    folder = Path(tempfile.mkdtemp(prefix="satcached-release-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as tar:
        for member in filter(tarfile.TarInfo.isfile, tar):
            (folder / member.name).parent.mkdir(parents=True, exist_ok=True)
            (folder / member.name).write_bytes(tar.extractfile(member).read())
    return folder


class Release(Process):
    """Release 1.0.0. Use it as `Process`: `await make_node(Release).start()`.

    Its commands are the old ones.
    """

    version = "1.0.0"

    def spawn(self, *flags, **options):
        super().spawn(*flags, **self.from_release(options))

    async def command(self, name, *arguments, **options):
        return await super().command(name, *arguments, **self.from_release(options))

    @classmethod
    async def run_command(cls, *arguments):
        """An old command that is given no config file, or another node's."""
        return await run_command(*arguments, **cls.from_release({}))

    @classmethod
    def from_release(cls, options):
        """`python -m` looks in the working folder first, so that must not be the repository."""
        folder = unpacked(cls.version)
        environment = dict(options.get("env") or os.environ) | {"PYTHONPATH": str(folder)}
        return {"cwd": folder} | options | {"env": environment}


class Release110(Release):
    version = "1.1.0"


def differences(old, new, at=""):
    """Where `new` lacks or changes a value of `old`. It may have more fields."""
    if isinstance(old, dict) and isinstance(new, dict):
        for name, value in old.items():
            if name not in new:
                yield f"{at}.{name} is gone"
            elif name not in NOT_STORED and not (name == "version" and str(value) in COMMITS):
                yield from differences(value, new[name], f"{at}.{name}")
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        for index, pair in enumerate(zip(old, new, strict=True)):
            yield from differences(*pair, f"{at}[{index}]")
    elif old != new:
        yield f"{at} was {old!r}, and is {new!r}"


async def changed_answers(node, answers):
    """`answers` has the frozen JSON of each path, with FOLDER for the node's folder."""
    changed = []
    for path, answer in answers.items():
        text = (await node.get(path)).text.replace(str(node.folder), "FOLDER")
        changed += differences(answer, json.loads(text), path)
    return changed


async def assert_tiles_are_served(node, tiles, under="/tiles"):
    """`tiles` has the frozen ETag and base64 body of each z/x/y."""
    for name, (etag, body) in tiles.items():
        answer = await node.get(f"{under}/{name}")
        assert (answer.body, answer.headers["ETag"]) == (base64.b64decode(body), etag), name
