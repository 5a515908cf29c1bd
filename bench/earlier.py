"""The code of an earlier commit, to measure beside this tree."""

import os
import subprocess
from contextlib import AbstractContextManager
from pathlib import Path
from unittest import mock

RELEASE_1_0_0 = "8ffbca5"
RELEASE_1_1_0 = "0258197"


def unpack(commit: str, folder: Path) -> Path:
    folder.mkdir()
    archive = subprocess.check_output(["git", "archive", commit, "satcached"])
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    return folder


def using(code: Path) -> AbstractContextManager[object]:
    """The daemons that start meanwhile run the package in this folder."""
    return mock.patch.dict(os.environ, PYTHONPATH=str(code))
