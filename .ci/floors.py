"""Print the lowest version of each dependency that pyproject.toml allows, as pip requirements."""

import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
for requirement in (*project["dependencies"], *extras["plot"], *extras["cluster"]):
    print(requirement.replace(">=", "==", 1))
