"""A large photograph is searched as a smaller copy, whose kernel is then enlarged."""

from dataclasses import replace

from ...core.pixels import resize
from ...solvers.batch import along_batch, peak
from ..base import Fit, Scene
from ..kernel_step import project
from ..pyramid import RATIO, centring
from .light import shape_at


def reduced(scene: Scene, depth: int) -> Scene:
    """The scene as a camera with larger pixels would have taken it."""
    shape, factor = shape_at(scene.images.shape[2:], depth), RATIO**depth
    mask = None if scene.mask is None else resize(scene.mask, shape).square()
    measured = scene.measured._replace(band_noise=scene.measured.band_noise / factor)
    scene = replace(scene, images=resize(scene.images, shape), mask=mask, measured=measured)
    stated = scene.camera.noise
    return scene.stating(noise=None if stated is None else stated / factor, oversampling=1.0)


def enlarged(fit: Fit, depth: int, size: tuple[int, ...] | None = None) -> Fit:
    """The fit `depth` levels up. A point stays one."""
    size = size or tuple(int(n * RATIO**depth) | 1 for n in fit.kernel.shape[2:])
    larger = zoomed(fit, RATIO**depth, size)
    return larger.unblurred(peak(fit.kernel) == 1) if depth else larger


def zoomed(fit: Fit, zoom: float, size: tuple[int, ...]) -> Fit:
    """With its kernels enlarged, and centred in a window of `size`. A field moves as one."""
    rows, columns = centring(fit.kernel, size, zoom, exactly=False)
    kernel = project(rows @ fit.kernel @ columns.mT)
    if fit.field is None:
        return replace(fit, kernel=kernel)
    field = rows[:, None] @ fit.field @ columns[:, None].mT
    field = project(field.flatten(0, 2)[:, None]).view_as(field)
    # Rounding must not make a field of a single kernel.
    single = (fit.field == fit.kernel[:, None]).flatten(1).all(1)
    return replace(
        fit, kernel=kernel, field=kernel[:, None].where(along_batch(single, field), field)
    )
