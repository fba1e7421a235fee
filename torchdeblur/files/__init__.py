"""Image and kernel files. Nothing here needs torch, and nothing is unpickled."""

from .fields import read_field, write_field
from .images import read_image, read_pages, write_image
from .kernels import read_kernel, write_kernel
from .picture import FileError, Picture

__all__ = [
    "FileError",
    "Picture",
    "read_field",
    "read_image",
    "read_kernel",
    "read_pages",
    "write_field",
    "write_image",
    "write_kernel",
]
