"""Reads blurred barcodes and QR codes in photographs."""

from .reading import restore
from .result import Barcode

__all__ = ["Barcode", "restore"]
