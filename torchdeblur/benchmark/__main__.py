"""The `torchdeblur-benchmark` command."""

import argparse
import sys
from collections.abc import Sequence
from typing import Any

from .. import datasets
from ..core.ranks import own_share
from .evaluation import evaluate

_SETS: dict[str, Any] = {
    "levin": datasets.Levin,
    "sun": datasets.Sun,
    "kohler": datasets.Kohler,
    "pairs": datasets.Pairs,
}


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="torchdeblur-benchmark", description="Score methods on a data set."
    )
    add = parser.add_argument
    add("set", choices=_SETS)
    add("folder", help="where it lies")
    add(
        "methods",
        nargs="*",
        default=["auto"],
        metavar="METHOD",
        help="a name, NAME:OPTION=VALUE, module:function, or saved results",
    )
    add(
        "-o",
        "--output",
        default="results",
        help="the folder of the tables, the plot and the journal",
    )
    add("--kernel-size", type=int, metavar="N", help="0 lets the estimators choose")
    add("--only", nargs="+", default=(), metavar="ENDING", help="the cases whose names end so")
    add("--device", default="cpu")
    options = vars(parser.parse_args(arguments))
    try:
        data = _SETS[options.pop("set")](options.pop("folder"))
        table = evaluate(options.pop("methods"), data, **options)
    except (OSError, ImportError, KeyError, TypeError, ValueError) as error:
        print("torchdeblur-benchmark:", error, *getattr(error, "__notes__", ()), file=sys.stderr)
        return 1
    if own_share(None)[0] == 0:
        print(table)
    return 0


if __name__ == "__main__":
    sys.exit(main())
