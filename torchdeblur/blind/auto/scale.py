"""A large photograph is searched as a smaller copy, whose kernel is then enlarged."""

from dataclasses import replace

from torch import Tensor

from ...core.pixels import resize
from ...solvers.batch import peak
from ..base import Scene
from ..kernel_step import point_kernel
from ..pyramid import RATIO, recentred
from .light import shape_at


def reduced(scene: Scene, depth: int) -> Scene:
    """The scene as a camera with larger pixels would have taken it."""
    shape, factor = shape_at(scene.images.shape[2:], depth), RATIO**depth
    mask = None if scene.mask is None else resize(scene.mask, shape).square()
    measured = scene.measured._replace(band_noise=scene.measured.band_noise / factor)
    scene = replace(scene, images=resize(scene.images, shape), mask=mask, measured=measured)
    stated = scene.camera.noise
    return scene.stating(noise=None if stated is None else stated / factor, oversampling=1.0)


def enlarged(kernel: Tensor, depth: int, size: tuple[int, ...] | None = None) -> Tensor:
    """The kernel `depth` levels up. A point stays one."""
    size = size or tuple(int(n * RATIO**depth) | 1 for n in kernel.shape[2:])
    larger = recentred(kernel, size, RATIO**depth)
    return point_kernel(kernel, size).where(peak(kernel) == 1, larger) if depth else larger
