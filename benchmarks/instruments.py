"""Microscopes and a telescope, simulated by NumPy and SciPy alone.

Every scene goes on beyond its frame. The camera counts photons, multiplies them by a gain, and adds
read noise and an offset.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, signal, special

GAIN, READ_NOISE, OFFSET = 2.0, 3.0, 100.0
LIGHTS = {"dim": 10, "fair": 200, "bright": 5000}
"""Photons in the brightest voxel of a stack. A star field has twenty times as many."""
APERTURE, INDEX, WAVELENGTH, VOXEL = 1.3, 1.515, 0.52, (0.25, 0.1, 0.1)


@dataclass(frozen=True)
class Case:
    """What the camera has `seen` of the `truth`, in counts above its offset.

    `spots` are the places of points that stand alone on a `ground` of that many counts.
    """

    seen: np.ndarray
    psf: np.ndarray
    truth: np.ndarray
    spots: list[tuple[int, ...]]
    ground: float


def widefield(shape: tuple[int, ...] = (21, 31, 31)) -> np.ndarray:
    """Debye's scalar integral."""
    z, y, x = ((np.arange(n) - n // 2) * step for n, step in zip(shape, VOXEL, strict=True))
    angles = np.linspace(0, np.arcsin(APERTURE / INDEX), 200)
    k, radii = 2 * np.pi * INDEX / WAVELENGTH, np.hypot(y[:, None], x)
    waves = np.exp(1j * k * z[:, None] * np.cos(angles)) * np.sqrt(np.cos(angles)) * np.sin(angles)
    return abs(np.tensordot(waves, special.j0(k * radii[..., None] * np.sin(angles)), (1, 2))) ** 2


def confocal() -> np.ndarray:
    lens = widefield((11, 15, 15))
    return lens * ndimage.uniform_filter(lens, (1, 3, 3), mode="constant")


def light_sheet() -> np.ndarray:
    z = (np.arange(13) - 6) * VOXEL[0]
    return widefield((13, 21, 21)) * np.exp(-0.5 * (z / 0.5) ** 2)[:, None, None]


def seeing() -> np.ndarray:
    y, x = np.mgrid[-12:13, -12:13]
    return (1 + (y**2 + x**2) / 3.4**2) ** -3.0


def filaments(shape: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Smooth random walks, about a voxel thick."""
    scene = np.zeros(shape)
    for _ in range(int(np.prod(shape)) // 15000):
        turns = ndimage.gaussian_filter1d(random.normal(size=(400, 3)), 60, 0) * (0.2, 1, 1)
        path = random.random(3) * shape + (turns / np.hypot(*turns.T[1:])[:, None] / 4).cumsum(0)
        np.add.at(scene, tuple((path.astype(int) % shape).T), random.uniform(0.3, 1))
    return ndimage.gaussian_filter(scene, (0.5, 0.7, 0.7))


def tissue(shape: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Grainy bodies with edges, which fill a third of a thick sample."""
    bodies, grain = (
        ndimage.gaussian_filter(random.normal(size=shape), (width / 2, width, width))
        for width in (6, 1.5)
    )
    inside = ndimage.gaussian_filter(1.0 * (bodies > 0.4 * bodies.std()), 0.7)
    return inside * np.exp(0.4 * grain / grain.std()) + 0.03


def _points(scene: np.ndarray, steps: tuple[int, ...], margin: np.ndarray, random) -> list:
    """Adds them on a loose grid within the frame, and gives their places there."""
    inner = np.array(scene.shape) - 2 * margin
    cells = np.ndindex(*(inner // steps))
    places = [
        tuple((np.add(cell, 0.5) * steps).astype(int) + random.integers(-2, 3, scene.ndim))
        for cell in cells
    ]
    for place in places:
        scene[tuple(margin + place)] += 10 ** -random.uniform(0, 1)
    return places


MICROSCOPES = {"widefield": widefield, "confocal": confocal, "light sheet": light_sheet}
SAMPLES = {"filaments": filaments, "tissue": tissue}
KINDS = [
    *((scope, sample) for scope in MICROSCOPES for sample in ("spots", *SAMPLES)),
    ("telescope", "stars"),
    ("telescope", "galaxies"),
]


def _sky(shape: np.ndarray, margin: np.ndarray, sample: str, random) -> tuple[np.ndarray, list]:
    scene = np.zeros(shape)
    if sample == "stars":
        return scene, _points(scene, (26, 26), margin, random)
    y, x = np.indices(shape)
    for row, column, turn, radius in random.random((12, 4)) * (*shape, np.pi, 5):
        offsets = ((y - row) + 1j * (x - column)) * np.exp(1j * turn)
        scene += 0.02 * np.exp(-np.hypot(offsets.real, 2 * offsets.imag) / (radius + 1.5))
    scene[tuple(random.integers(0, shape, (60, 2)).T)] += 0.2 * 100 ** -random.random(60)
    return scene, []


def simulated(instrument: str, sample: str, light: str, seed: int = 0, shape=None) -> Case:
    random, is_sky = np.random.default_rng(seed), instrument == "telescope"
    psf = seeing() if is_sky else MICROSCOPES[instrument]()
    psf, margin, spots = psf / psf.sum(), np.array(psf.shape) // 2, []
    whole = 2 * margin + (shape or ((160, 160) if is_sky else (32, 64, 64)))
    if is_sky:
        scene, spots = _sky(whole, margin, sample, random)
    elif sample == "spots":
        spots = _points(scene := np.zeros(whole), (16, 21, 21), margin, random)
        scene = ndimage.gaussian_filter(scene, 0.5)
    else:
        scene = SAMPLES[sample](whole, random)
    peak = LIGHTS[light] * (20 if is_sky else 1)
    scene *= peak / signal.fftconvolve(scene, psf, "valid").max()
    ground = peak**0.5 * 4 if is_sky else peak / 200
    photons = random.poisson(signal.fftconvolve(scene, psf, "valid").clip(0) + ground)
    seen = np.rint(GAIN * photons + random.normal(OFFSET, READ_NOISE, photons.shape))
    truth = GAIN * (scene + ground)[tuple(slice(n, -n) for n in margin)]
    return Case(seen.astype("f4"), psf.astype("f4"), truth, spots, GAIN * ground)
