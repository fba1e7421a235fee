"""The library's messages name its arguments. The command's name its flags."""

_FLAGS = {
    "use read_pages, or ": "use ",
    "`kernel_size`": "--kernel-size",
    "`size`": "--kernel-size",
    "ndim=2": "--ndim 2",
    "ndim=3": "--ndim 3",
    "(max-pixels)": "(--max-pixels)",
    "(max-kernel-size)": "(--max-kernel-size)",
    "torchdeblur.psf.prepare": "--prepare-psf",
    "overwrite=True": "--overwrite",
}


def in_flags(message: str) -> str:
    """On one line."""
    for argument, flag in _FLAGS.items():
        message = message.replace(argument, flag)
    return " ".join(message.splitlines())
