"""The file that a result becomes. Unless a type was asked for, a measurement loses no light."""

import argparse
import os
import shutil
from collections.abc import Iterable
from typing import NamedTuple

from ..files import Picture, tiff, write_image
from ..files.atomic import created
from ..files.fitting import stripped
from ..files.formats import regular, to_write
from ..files.images import write_stack
from ..files.stack import Stack
from .pixels import is_photograph
from .plan import Job
from .restorer import Restored
from .storing import Plane


class Results(NamedTuple):
    """Of one file: what was `found` in its pieces, its `planes`, and the `stack` if it is one."""

    found: list[Restored]
    planes: Iterable[Plane]
    stack: Stack | None = None


class Output:
    """Of one job.

    Attributes:
        is_widened: Whether it is in floats, since the input's type cannot hold its light.
        has_copy: Whether floats go beside it instead, since it is made to be looked at.
        clipped: How many of its values do not fit, unless it is a photograph.
    """

    def __init__(self, job: Job, results: Results, options: argparse.Namespace) -> None:
        self.job, self.results, self.options = job, results, options
        self.first, form = next(iter(results.planes)).page, to_write(job.output)
        keeps_light = not options.dtype and any(x.prior == "adaptive-rl" for x in results.found)
        counted = (own for own in results.planes if keeps_light or not is_photograph(own.page))
        misfits = sum(own.misfits(options.dtype) for own in counted)
        # Floats that such a format gets are taken to run from 0 to 1.
        is_scaled = bool(form.types) and self.first.pixels.dtype.name not in form.types
        needs_floats = keeps_light and (misfits > 0 or is_scaled)
        self.has_copy = needs_floats and (bool(form.types) or is_photograph(self.first))
        self.is_widened = needs_floats and not self.has_copy
        self.clipped = 0 if self.is_widened else misfits

    def stored(self, plane: Plane) -> Picture:
        return plane.in_floats() if self.is_widened else plane.stored(self.options.dtype)

    def write(self) -> None:
        (found, planes, stack), job, options = self.results, self.job, self.options
        if self.has_copy:
            pages = (self._shared(own.in_floats()).noting(description="") for own in planes)
            with created(job.floats, overwrite=True) as file:
                tiff.stream(file, pages, [len(stack or found)])
        elif os.path.lexists(job.floats):
            # An earlier run's would pass for this one's.
            job.floats.unlink()
        stays = all(own.verdict not in (None, "deblurred") for own in found)
        alike = self.first.extras.get("format") == to_write(job.output).name
        pages = (self._shared(self.stored(own)) for own in planes)
        if stays and alike and not (job.is_converted or options.dtype or options.strip_metadata):
            # It is not compressed again.
            with regular(job.source) as source, created(job.output, overwrite=True) as copy:
                shutil.copyfileobj(source, copy)
        elif stack:
            write_stack(job.output, stack, pages, overwrite=True)
        else:
            write_image(job.output, [*pages], overwrite=True)

    def _shared(self, picture: Picture) -> Picture:
        return stripped(picture) if self.options.strip_metadata else picture

    def remarks(self) -> list[str]:
        dtype, job = self.options.dtype or self.first.pixels.dtype, self.job
        lost = f"{self.clipped} pixel(s) were clipped to fit {dtype}: --dtype float32 keeps them"
        said = {
            f"warning: {lost}": self.clipped and not self.has_copy,
            f"{job.output.name} cannot hold its light, which {job.floats} keeps": self.has_copy,
            f"written in floats, since its light does not fit {dtype}": self.is_widened,
            f"written as {job.output}": job.is_converted,
        }
        return [remark for remark, holds in said.items() if holds]
