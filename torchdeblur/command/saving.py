"""What `--save-kernel` writes for the pages of one file."""

import numpy as np
import torch
from torch import Tensor

from ..core.kernels import in_one_window
from ..files import FileError, write_field
from ..files.kernels import as_array, check_suffix, write_psf
from .blurs import Given
from .plan import Job
from .restorer import Restored


def check_blur(job: Job, given: list[Given], pages: int) -> None:
    """Refuse a file that will not hold the blurs of so many pages."""
    shapes = {own.blur.shape for own in given if isinstance(own.blur, np.ndarray)}
    if job.kernel and job.kernel != job.field:
        for shape in shapes or [(pages, 1, 3, 3)]:
            check_suffix(job.kernel, shape)
    elif job.kernel and any(len(shape) != 2 for shape in shapes):
        raise FileError(f"{job.kernel}: volumes and channels need .npy")


def save_blur(job: Job, pages: list[Restored]) -> str | None:
    """Write the kernel, the field or both. Returns a remark if a field had to be left out."""
    assert job.kernel is not None
    varies = any(page.field is not None for page in pages)
    shapes = {page.plane.values.shape[:2] for page in pages}
    if job.field == job.kernel:
        if len(shapes) > 1:
            raise FileError(f"{job.kernel}: pages of several sizes need .npy")
        write_field(job.kernel, _fields(pages), *shapes, overwrite=True)
        return None
    shared = all(page.kernel is pages[0].kernel for page in pages)
    if not shared and any(page.kernel.ndim != 2 for page in pages):
        raise FileError(f"{job.kernel}: the file's images have different PSFs, so none is saved")
    kernels = pages[0].kernel
    if not shared:
        kernels = in_one_window([torch.as_tensor(page.kernel)[None] for page in pages], 2)
    write_psf(job.kernel, as_array(kernels), pages[0].spacing, overwrite=True)
    if varies and job.field and len(shapes) == 1:
        write_field(job.field, _fields(pages), *shapes, overwrite=True)
        return None
    if job.field:
        # An earlier run's field would pass for this one's.
        job.field.unlink(missing_ok=True)
    remark = "its blur varies, and only the centre's kernel was saved: .npz holds a page's field"
    return remark if varies else None


def _fields(pages: list[Restored]) -> Tensor:
    """A single kernel fills every cell."""
    grids = [page.kernel[None, None] if page.field is None else page.field for page in pages]
    cells = max(grid.shape[:2] for grid in grids)
    return in_one_window([torch.as_tensor(grid).expand(*cells, -1, -1) for grid in grids], 2)
