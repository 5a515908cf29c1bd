"""Prints the lowest version of each dependency that pyproject.toml allows, for `pip install -r`."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
for need in project["dependencies"] + project["optional-dependencies"]["fleet"]:
    print(need.replace(">=", "=="))
