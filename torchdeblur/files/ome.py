"""OME's description of a TIFF file."""

import itertools
import math
import warnings
from typing import Any
from xml.dom import minidom

_TYPES = {"float32": "float", "float64": "double", "bool": "bit"}


def _all(parent: Any, name: str) -> list[Any]:
    return list(parent.getElementsByTagNameNS("*", name))


def _remove(element: Any, *attributes: str) -> None:
    for name in filter(element.hasAttribute, attributes):
        element.removeAttribute(name)
    if not attributes:
        element.parentNode.removeChild(element)


def pixels_of(xml: str) -> list[dict[str, str]]:
    """The attributes of each image's pixels."""
    return [dict(own.attributes.items()) for own in _all(minidom.parseString(xml), "Pixels")]


def alone(xml: str, dtype: str | None = None) -> str:
    """For a copy, perhaps in another type, with no name that leads readers to the old pixels.

    Of a data set in several files it describes the part that this one holds.
    """
    root: Any = minidom.parseString(xml).documentElement
    files = {own: own.firstChild and own.firstChild.data for own in _all(root, "UUID")}
    is_shared = len(set(files.values())) > 1
    for name, identity in files.items():
        is_foreign = is_shared and identity != root.getAttribute("UUID")
        _remove(name.parentNode if is_foreign else name)
    _remove(root, "UUID")
    for pixels in _all(root, "Pixels"):
        pixels.setAttribute("BigEndian", "false") if pixels.hasAttribute("BigEndian") else None
        if dtype and pixels.getAttribute("Type") != _TYPES.get(dtype, dtype):
            pixels.setAttribute("Type", _TYPES.get(dtype, dtype))
            _remove(pixels, "SignificantBits")
        if is_shared and not _cut_to_its_planes(pixels):
            _remove(pixels.parentNode)
    if not _all(root, "Pixels"):
        warnings.warn("an OME description that needs other files is left out", stacklevel=2)
        return ""
    return '<?xml version="1.0" encoding="UTF-8"?>' + root.toxml()


def _cut_to_its_planes(pixels: Any) -> bool:
    """False unless they are all depths, times and channels within some ranges."""
    axes = pixels.getAttribute("DimensionOrder")[:1:-1]
    every = list(itertools.product(*(range(int(pixels.getAttribute(f"Size{a}"))) for a in axes)))

    def place(element: Any, prefix: str) -> tuple[int, ...]:
        return tuple(int(element.getAttribute(prefix + axis) or 0) for axis in axes)

    numbers, held = {own: n for n, own in enumerate(every)}, set()
    for data in _all(pixels, "TiffData"):
        first = numbers[place(data, "First")]
        held.update(every[first : first + int(data.getAttribute("PlaneCount") or 1)])
    ranges = [sorted(set(own)) for own in zip(*held, strict=True)]
    if not held or len(held) != math.prod(map(len, ranges)):
        return False
    for name, prefix in ("TiffData", "First"), ("Plane", "The"):
        for element in _all(pixels, name):
            if (old := place(element, prefix)) not in held:
                _remove(element)
                continue
            for axis, own, index in zip(axes, ranges, old, strict=True):
                element.setAttribute(prefix + axis, str(own.index(index)))
    for number, channel in enumerate(_all(pixels, "Channel")):
        _remove(channel) if number not in ranges[axes.index("C")] else None
    for axis, own in zip(axes, ranges, strict=True):
        pixels.setAttribute(f"Size{axis}", str(len(own)))
    return True
