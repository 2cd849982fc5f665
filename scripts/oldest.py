"""Print, as constraints for pip, the oldest version that pyproject.toml allows of each dependency."""

import re
import sys
import tomllib
from pathlib import Path


def oldest(requirement: str) -> str:
    """`scipy>=1.15` as `scipy==1.15`."""
    bounded = re.match(r"([\w.-]+)[^;]*?(?:>=|==|~=) *([\w.]+)", requirement)
    if not bounded:
        sys.exit(f"pyproject.toml gives no lower bound in {requirement!r}")
    return f"{bounded[1]}=={bounded[2]}"


if __name__ == "__main__":
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))["project"]
    extras = project["optional-dependencies"]
    optional = extras["cluster"] + extras["hdf5"] + extras["onnx"]
    print(*map(oldest, project["dependencies"] + optional), sep="\n")
