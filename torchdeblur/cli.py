"""The `torchdeblur` command's flags and exit status. Torch loads only once they are parsed."""

import argparse
import ast
import sys
from collections.abc import Sequence
from contextvars import copy_context
from pathlib import Path
from typing import Any

from . import __version__
from .core.names import IN_COMMAND

INTERRUPTED = 130
_WORDS = {
    "true": True,
    "yes": True,
    "on": True,
    "false": False,
    "no": False,
    "off": False,
    "none": None,
}


def _option(text: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"{text!r} is not NAME=VALUE")
    if value.lower() in _WORDS:
        return name, _WORDS[value.lower()]
    try:
        return name, ast.literal_eval(value)
    except (ValueError, SyntaxError):
        return name, value


def _positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive whole number")
    return int(text)


def _window(text: str) -> int | tuple[int, ...]:
    sides = tuple(map(_positive, text.split(",")))
    return sides if len(sides) > 1 else sides[0]


def _box(text: str) -> list[int]:
    numbers = [part.strip() for part in text.split(",")]
    if len(numbers) != 4 or not all(map(str.isdecimal, numbers)):
        raise argparse.ArgumentTypeError(f"{text!r} is not TOP,LEFT,HEIGHT,WIDTH in whole pixels")
    return [*map(int, numbers)]


def _share(text: str) -> tuple[int, int]:
    own, _, whole = text.partition("/")
    if not (own.isdecimal() and whole.isdecimal() and 1 <= int(own) <= int(whole)):
        raise argparse.ArgumentTypeError(f"{text!r} is not K/N, with K from 1 to N")
    return int(own), int(whole)


def parser() -> argparse.ArgumentParser:
    result = argparse.ArgumentParser(
        prog="torchdeblur",
        usage="%(prog)s INPUT... -o OUTPUT [options]",
        description="Remove blur from images. Without --psf or --kernel, it is found from each.",
        allow_abbrev=False,
    )
    result.add_argument("--version", action="version", version=f"%(prog)s {__version__}")

    add = result.add_argument_group("files").add_argument
    add(
        "inputs",
        nargs="+",
        metavar="INPUT",
        help="image, raw, FITS or .npy files, folders or patterns",
    )
    add("-o", "--output", required=True, help="a file for one input, or else a folder")
    add(
        "--save-kernel",
        metavar="PATH",
        help="write the kernel: a file or a folder, like -o; .npz also holds a blur that varies",
    )
    add(
        "--report",
        nargs="?",
        const="",
        metavar="PATH",
        help="draw before, after, a detail and the kernel (default: beside the output); "
        "a name that ends in .html gives one page for all files",
    )
    add(
        "--log",
        "--log-file",
        type=Path,
        metavar="FILE",
        help="JSON Lines log (default: in the output folder); torchrun takes --log for its own",
    )
    add("--mask", metavar="FILE", help="an image or stack that is white at the pixels to trust")
    add(
        "--overwrite",
        action="store_true",
        help="replace outputs that other inputs or settings made",
    )
    add(
        "--strip-metadata",
        action="store_true",
        help="for pictures that will be shared: keep only the pixels and their colour space",
    )
    add(
        "--dtype",
        choices=("uint8", "uint16", "int16", "int32", "float32", "float64"),
        help="the result's type (default: the input's); floats are never clipped",
    )
    add(
        "--ndim",
        type=int,
        choices=(2, 3),
        help="3 restores stacks as volumes, 2 plane by plane (default: as the files say)",
    )

    add = result.add_argument_group("the blur").add_argument
    add(
        "--kernel",
        metavar="FILE",
        help="the blur, if known: an image, .npy, .mat, text, or a field in .npz",
    )
    add(
        "--psf",
        action="append",
        default=[],
        metavar="PSF",
        help="a file, gaussian:SIGMA, gaussian:Z,Y,X, moffat:FWHM,BETA, "
        "widefield:NA,WAVELENGTH,INDEX (likewise confocal, light_sheet and pupil), "
        "beads:FILE, stars:FILE, or field:FILE for stars that differ across the frame; "
        "once, or once for each channel",
    )
    add(
        "--prepare-psf",
        action="store_true",
        help="take off the PSF's offset, centre and crop it, and resample it to the image's pixels",
    )
    add(
        "--kernel-size",
        type=_window,
        metavar="N",
        help="a window that holds the unknown blur, or the PSF that is made or prepared: "
        "one side, or Y,X or Z,Y,X",
    )
    add(
        "--region",
        type=_box,
        metavar="T,L,H,W",
        help="remove the blur of this part, as of a face that missed the focus: "
        "its top, left, height and width in pixels",
    )
    add(
        "--estimator",
        default="auto",
        metavar="NAME",
        help="auto, logtv-mm, logtv-pd, mapk, fergus, spectral or symbology",
    )
    add("--estimator-option", type=_option, action="append", default=[], metavar="NAME=VALUE")
    add("--pattern", metavar="FILE", help="the sharp image as far as it is known")
    add("--known", metavar="FILE", help="an image that is white where --pattern is known")
    add(
        "--qr",
        type=int,
        nargs="+",
        metavar="N",
        help="a QR code as the pattern: VERSION PIXELS_PER_MODULE [TOP LEFT]",
    )

    add(
        "--barcode",
        action="store_true",
        help="read a blurred EAN-13, UPC-A or QR code: print its text, and write the clean code",
    )

    add = result.add_argument_group("the restoration").add_argument
    add(
        "--method",
        default="auto",
        metavar="NAME",
        help="auto, learned, adaptive-rl, wiener, rl, rrrl, variational, tv, tv-l1, mem or epll",
    )
    add(
        "--strength",
        type=float,
        default=1.0,
        metavar="SHARE",
        help="from 0 to 1, how much of the change to keep",
    )
    add(
        "--option",
        type=_option,
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="a setting of the method, such as iterations=80",
    )
    add(
        "--camera",
        type=_option,
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="what you know of the camera, such as gamma=1, noise=3, offset=100 or "
        "photograph=false; the rest is measured",
    )

    add = result.add_argument_group("resources").add_argument
    add("--device", help="cpu, cuda, cuda:1, mps ... (default: a GPU if there is one)")
    add("--memory", type=float, metavar="GB", help="working memory, which sets the size of tiles")
    add(
        "--jobs",
        type=_positive,
        default=1,
        metavar="N",
        help="work on N files at once, each with its own memory; on a CPU, one a core is fastest",
    )
    add("--share", type=_share, metavar="K/N", help="do the Kth of N shares, as in a job array")
    add("--max-pixels", type=_positive, metavar="N", help="refuse larger files (default: 10^9)")
    add("--max-kernel-size", type=_positive, metavar="N", help="the same for kernels (2048)")
    return result


def _conflict(options: argparse.Namespace) -> str | None:
    size = options.kernel_size and not options.prepare_psf
    blind = size, options.estimator != "auto", options.estimator_option
    if options.kernel and any(blind):
        return "--kernel gives the blur, so --kernel-size and --estimator do not apply"
    if options.psf and (options.kernel or any(blind[1:])):
        return "--psf gives the blur, so --kernel and --estimator do not apply"
    if not (options.kernel or options.psf) and (options.ndim == 3 or options.prepare_psf):
        return "--ndim 3 and --prepare-psf need --psf or --kernel"
    others = "kernel psf pattern qr region mask dtype camera option kernel_size".split()  # noqa: SIM905
    changed = options.method != "auto", options.strength != 1, *blind
    if options.barcode and (any(changed) or any(getattr(options, name) for name in others)):
        return "--barcode finds and removes the blur by itself, so no flag for those steps applies"
    if options.region and (options.kernel or options.psf or options.pattern or options.qr):
        return "--region says where to find the blur, so a known blur or pattern does not apply"
    if bool(options.pattern) != bool(options.known) or (options.pattern and options.qr):
        return "give --pattern and --known together, or --qr"
    if options.qr and len(options.qr) not in (2, 4):
        return "--qr takes VERSION PIXELS_PER_MODULE, and optionally TOP LEFT"
    return None


def main(argv: Sequence[str] | None = None) -> int:
    """0 if every file is done, 1 if any failed, 2 for bad flags, 130 after Ctrl-C."""
    flags = parser()
    options = flags.parse_args(argv)
    if conflict := _conflict(options):
        flags.error(conflict)
    try:
        from .command.run import run

        (context := copy_context()).run(IN_COMMAND.set, True)
        return context.run(run, options)
    except KeyboardInterrupt:
        print("torchdeblur: interrupted; run the same command to do the rest", file=sys.stderr)
        return INTERRUPTED
    except (OSError, TypeError, ValueError) as error:
        print("torchdeblur:", *str(error).splitlines(), file=sys.stderr)
        return 1
