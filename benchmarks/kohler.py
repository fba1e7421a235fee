"""Methods on the real camera shake of Köhler et al. (2012)."""

import sys

from torchdeblur.benchmark.__main__ import main

if __name__ == "__main__":
    sys.exit(main(["kohler", *sys.argv[1:]]))
