"""What reading a picture gives."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Tensor


class Found(NamedTuple):
    """As `Barcode`, with white at one."""

    text: str
    format: str
    image: Tensor
    kernel: Tensor
    corners: Tensor


@dataclass(frozen=True)
class Barcode:
    """The code in one picture. All its parts are None unless the text is sure.

    Attributes:
        text: What it says. UPC-A has twelve digits, and EAN-13 thirteen.
        format: `"EAN-13"`, `"UPC-A"` or `"QR"`.
        image: The clean code `(H, W)`, upright, with four pixels to a module, in the input's units.
        kernel: The blur in the picture's pixels. Bars tell only its profile across them, `(1, w)`.
        corners: `(4, 2)`: the rows and columns of the code's corners, clockwise from its top left.
            For a line code they are those of the strip that was read.
    """

    text: str | None = None
    format: str | None = None
    image: Any = None
    kernel: Any = None
    corners: Any = None

    @property
    def verdict(self) -> str:
        """`"read"`, or `"no code"` if there is none or it cannot be read for sure."""
        return "no code" if self.text is None else "read"
