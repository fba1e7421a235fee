"""The widefield PSF against psfmodels', and the command's memory on a longer time series."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import harness
import numpy as np
import psfmodels
import tifffile
import torch

import torchdeblur as td

OBJECTIVES = (1.4, 1.515, 1.515), (1.4, 1.515, 1.33), (1.2, 1.33, 1.33), (0.75, 1.0, 1.0)
"""The aperture, and the indices of the immersion and of the sample."""
WAVELENGTH, PIXEL, STEP, SHAPE = 0.52, 0.065, 0.2, (31, 63, 63)


def correlations() -> Iterator[list]:
    for na, index, sample in OBJECTIVES:
        voxel = STEP, PIXEL, PIXEL
        ours = td.psf.widefield(na, WAVELENGTH, index, voxel, SHAPE, sample_index=sample)
        optics = {"NA": na, "wvl": WAVELENGTH, "ni": index, "ni0": index, "ns": sample}
        theirs = psfmodels.make_psf(*SHAPE[:2], dxy=PIXEL, dz=STEP, **optics)
        correlation = np.corrcoef(ours.flatten(), theirs.flatten())[0, 1]
        yield [f"{na}, {index}, {sample}", f"{correlation:.4f}"]


def series(times: int, device: torch.device) -> list[float]:
    """The file's gigabytes, and the run's seconds and gigabytes."""
    shape, random = (times, 16, 2, 256, 256), np.random.default_rng(0)
    planes = (random.integers(90, 200, shape[3:], "u2") for _ in np.ndindex(shape[:3]))
    with tempfile.TemporaryDirectory() as folder:
        source, output = (Path(folder, name) for name in ("in.ome.tif", "out.ome.tif"))
        tifffile.imwrite(source, planes, shape=shape, dtype="u2", metadata={"axes": "TZCYX"})
        flags = ["--psf", "gaussian:1,1,1", "--method", "rl", "--option", "iterations=2"]
        run = harness.command([str(source), "-o", str(output), *flags], device)
        return [source.stat().st_size / 1e9, *run]


if __name__ == "__main__":
    device = harness.parser(__doc__).parse_args().device
    harness.print_table(["Aperture and indices", "Correlation"], correlations())
    rows = ([times, *series(times, device)] for times in (6, 60))
    harness.print_table(["Times", "File, GB", "Seconds", "Peak memory, GB"], rows)
