"""Results as matplotlib figures."""

from types import SimpleNamespace
from typing import Any

import numpy as np

from .core.images import as_batch, as_tensor
from .files.picture import library
from .sheet import drawn

_MOST_ROWS = 8


def pyplot() -> Any:
    return library("matplotlib.pyplot", "matplotlib", "benchmarks", "Plots")


def figure_of(result: Any, blurred: Any, ndim: int = 2) -> Any:
    """A row for each of the first images, with whatever the result holds."""
    if result._is_batch():
        rows = [
            _panels(result[n], None if blurred is None else blurred[n], ndim)
            for n in range(min(len(result), _MOST_ROWS))
        ]
    else:
        rows = [_panels(result, blurred, ndim)]
    size = 3.4 * len(rows[0]), 3.2 * len(rows)
    figure, grid = pyplot().subplots(
        len(rows), len(rows[0]), figsize=size, squeeze=False, layout="constrained"
    )
    for row, panels in zip(grid, rows, strict=True):
        for axes, (title, values) in zip(row, panels.items(), strict=True):
            axes.set_title(title)
            if values.ndim == 1:
                axes.plot(np.arange(1, len(values) + 1), values)
                axes.set_xlabel("Step")
            else:
                axes.imshow(values, cmap="gray", vmin=0, vmax=1)
                axes.set_axis_off()
    return figure


def _panels(result: Any, blurred: Any, ndim: int) -> dict[str, Any]:
    verdict = getattr(result, "verdict", "Restored").capitalize()
    images = {"Blurred": blurred, verdict: getattr(result, "image", None)}
    images = {title: _pixels(x, ndim) for title, x in images.items() if x is not None}
    white = max(np.percentile(next(iter(images.values()), 1.0), 99.9), 1e-30)
    panels = {title: (x / white).clip(0, 1) for title, x in images.items()}
    if hasattr(result, "kernel"):
        kernel, field = (
            x if x is None else _array(x) for x in (result.kernel, getattr(result, "field", None))
        )
        picture, title = drawn(SimpleNamespace(kernel=kernel, field=field), 2)
        panels[title] = np.array(picture) / 255
    if (history := getattr(result, "history", None)) is not None:
        panels["Objective"] = _array(history).ravel()
    return panels


def _array(x: Any) -> Any:
    return as_tensor(x, "result").detach().cpu().numpy()


def _pixels(image: Any, ndim: int) -> Any:
    """A volume shows its brightest values from the top."""
    batch = as_batch(image, ndim)[0]
    planes = _array(batch.amax(2) if ndim == 3 else batch)[0]
    return np.moveaxis(planes, 0, 2) if len(planes) == 3 else planes.mean(0)
