"""Methods on the 32 captures of Levin et al. (2009), by their protocol."""

import sys

from torchdeblur.benchmark.__main__ import main

if __name__ == "__main__":
    sys.exit(main(["levin", *sys.argv[1:]]))
