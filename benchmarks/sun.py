"""Methods on the images of Sun et al. (2013), whose kernels restore by EPLL."""

import sys

from torchdeblur.benchmark.__main__ import main

if __name__ == "__main__":
    sys.exit(main(["sun", *sys.argv[1:]]))
