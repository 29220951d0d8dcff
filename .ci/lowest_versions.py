"""Print pip constraints that hold every dependency, the extras' too, to the lowest version in pyproject.toml."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = [listed for name, listed in project["optional-dependencies"].items() if name not in ("dev", "docs", "bench")]
for requirement in [*project["dependencies"], *(each for listed in extras for each in listed)]:
    bound = re.match(r"([\w.-]+)(?:\[.*\])?>=([\w.]+)", requirement)
    if bound is None:
        raise SystemExit(f"pyproject.toml gives no lowest version for {requirement}.")
    print(f"{bound[1]}=={bound[2]}")
