"""Run the tests with every dependency of the package at the floor that pyproject.toml gives it.

    python scripts/oldest.py FOLDER [PYTEST'S ARGUMENTS]

FOLDER gets a virtual environment of several gigabytes. Use the oldest Python that the package
allows, since old releases have no wheels for new ones.
"""

import argparse
import subprocess
import sys
import tomllib
import venv
from pathlib import Path

ROOT = Path(__file__).parent.parent
EXTRAS = "heif", "raw", "fits", "ducc"
"""Those that the package itself imports."""


def pins() -> list[str]:
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    optional = [line for extra in EXTRAS for line in project["optional-dependencies"][extra]]
    return [line.replace(">=", "==") for line in project["dependencies"] + optional]


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path, help="where to make the environment")
    options, for_pytest = parser.parse_known_args()
    venv.create(options.folder, with_pip=True)
    python = options.folder.resolve() / ("Scripts" if sys.platform == "win32" else "bin") / "python"
    for step in ["pip", "install", "--quiet", "-e", ".[test]", *pins()], ["pytest", *for_pytest]:
        if status := subprocess.call([python, "-m", *step], cwd=ROOT):
            return status
    return 0


if __name__ == "__main__":
    sys.exit(main())
