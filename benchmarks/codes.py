"""Photographs of QR codes and of EAN-13 codes, made by SciPy and not by our own operators."""

import io

import numpy as np
import segno
import skimage.data
import zxingcpp
from PIL import Image
from scipy import ndimage, signal

SCENES = "astronaut", "camera", "coffee", "chelsea", "brick", "rocket", "gravel", "text"
FINE = 3
"""Samples to a pixel, before the sensor averages them."""


def qr_code(draw, version):
    """Its text, and its modules with the quiet zone, where one is paper."""
    error = draw.choice(list("LMMQ"))
    length = int(min(version**2 + 6 * version, 150) * draw.uniform(0.7, 1))
    text = "".join(draw.choice(list("abcdefghijklmnopqrstuvwxyz0123456789/."), length))
    code = segno.make_qr(text, error=error, version=version, boost_error=False)
    return text, 1.0 - np.array(list(code.matrix_iter(border=4)))


def line_code(draw):
    digits = draw.integers(10, size=12)
    text = "".join(map(str, [*digits, -(digits.sum() + 2 * digits[1::2].sum()) % 10]))
    code = zxingcpp.create_barcode(text, zxingcpp.BarcodeFormat.EAN13)
    row = np.array(code.to_image(scale=1, add_quiet_zones=False))[0] / 255
    return text.removeprefix("0"), np.pad(
        np.tile(row, (50, 1)), ((6, 6), (9, 9)), constant_values=1
    )


def blur_kernel(draw, size):
    """Defocus of this diameter, or as often a shake of one and a half times that length."""
    offsets = np.arange(-np.ceil(size) - 1, np.ceil(size) + 2)
    if draw.random() < 0.5:
        return (size / 2 + 0.5 - np.hypot(offsets[:, None], offsets)).clip(0, 1)
    path = ndimage.gaussian_filter1d(draw.standard_normal((2, 400)), 30).cumsum(1)
    path = (path - path.mean(1, keepdims=True)) * 1.5 * size / np.ptp(path, axis=1).max()
    down, across = ((1 - abs(x[:, None] - offsets)).clip(0) for x in path)
    return down.T @ across


def photograph(draw, modules, pitch, blur, noise=0.01):
    """At any turn and tilted by up to 25°, with `pitch` pixels and a `blur` in modules."""
    side = int(pitch * np.hypot(*modules.shape) * draw.uniform(1.1, 1.6))
    turn, axis, tilt = *draw.uniform(0, 2 * np.pi, 2), np.radians(draw.uniform(0, 25))
    y, x = (np.mgrid[: FINE * side, : FINE * side] / FINE - side / 2) / pitch
    place = (x + 1j * y - complex(*draw.uniform(-2, 2, 2))) * np.exp(1j * axis)
    depth = 1 - place.real * np.tan(tilt) / (2.5 * max(modules.shape))
    place = (place.real / np.cos(tilt) + 1j * place.imag) / depth * np.exp(1j * turn)
    where = place.imag + len(modules) / 2 - 0.5, place.real + modules.shape[1] / 2 - 0.5
    printed = ndimage.map_coordinates(modules, where, order=0, mode="grid-constant", cval=-1)
    scene = Image.fromarray(getattr(skimage.data, draw.choice(SCENES))()).convert("L")
    scene = (np.array(scene.resize(printed.shape)) / 255) ** 2.2
    ink, paper = draw.uniform(0.02, 0.12), draw.uniform(0.55, 0.85)
    light = np.where(printed < 0, scene, ink + (paper - ink) * printed)
    light = light * (1 + draw.uniform(0, 0.15) * place.real / max(modules.shape) * 2).clip(
        0.5, 1.15
    )
    light, kernel = (
        light.reshape(side, FINE, side, FINE).mean((1, 3)),
        blur_kernel(draw, blur * pitch),
    )
    light = signal.fftconvolve(
        np.pad(light, len(kernel) // 2, "edge"), kernel / kernel.sum(), "valid"
    )
    values = light.clip(0, 1) ** (1 / draw.choice([1, 2.2, 2.2])) + noise * draw.standard_normal(
        light.shape
    )
    Image.fromarray((255 * values.clip(0, 1)).round().astype("u1")).save(
        file := io.BytesIO(), "JPEG", quality=92
    )
    return np.array(Image.open(file))


def unreadable(kind, seed, large=False):
    """The text and the photograph of a `"qr"` or an `"ean"` code that zxing-cpp cannot read."""
    draw = np.random.default_rng(seed)
    while True:
        text, modules = (
            qr_code(draw, (7 + seed % 4) if large else 1 + seed % 6)
            if kind == "qr"
            else line_code(draw)
        )
        pitch, blur = ((3, 6), (1.6, 3.4)) if kind == "qr" else ((1.2, 3), (2, 5))
        picture = photograph(draw, modules, draw.uniform(*pitch), draw.uniform(*blur))
        if not zxingcpp.read_barcodes(picture):
            return text, picture
