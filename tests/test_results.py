"""What results offer, what a run shows while it lasts, and what exports."""

import matplotlib.pyplot as plt
import pytest
import torch
from PIL import Image
from scenes import blurred, close, every_method, lopsided, picture, recent_torch, shake

import torchdeblur as td
from torchdeblur.nonblind import METHODS


def images():
    return blurred(torch.cat([picture(), picture(name="coins")]), lopsided(), 0.01)


@every_method
def test_the_history_has_a_value_for_each_step_and_image(method):
    history = (
        METHODS[method](iterations=3, tolerance=0).solve(images(), lopsided(), history=True).history
    )
    assert history.shape == (3, 2)
    assert history.isfinite().all()


@pytest.mark.parametrize("kind", [td.TV, td.RL, td.Variational])
def test_the_history_falls_to_the_objective(kind):
    layer = kind(iterations=20, boundary="circular")
    solution = layer.solve(images(), lopsided(), history=True)
    assert (solution.history[-1] < solution.history[0]).all()
    close(
        layer.objective(solution.image, images(), lopsided()) / solution.history[-1],
        torch.ones(2),
        1e-3,
    )


def test_results_index_move_and_plot(capsys):
    batch, shapes = blurred(picture(64, 64), shake(7), 0.003).repeat(2, 1, 1, 1), set()
    result = td.deblur(batch, progress=True, callback=lambda _, x: shapes.add(x.shape[2:]))
    assert "2.0/2" in capsys.readouterr().err
    assert (64, 64) in shapes
    assert len(shapes) > 1
    first, _ = result.to(torch.float64)
    assert (first.image.shape, first.kernel.ndim, first.verdict) == ((1, 64, 64), 2, "deblurred")
    assert first.image.dtype == torch.float64
    assert result.to("meta").confidence.is_meta
    solution = td.TV(iterations=2).solve(batch, shake(7), history=True)
    assert [len(x.plot(batch).axes) for x in (result, solution)] == [6, 6]
    plt.close("all")


def test_deblur_takes_a_pillow_image():
    assert td.deblur(Image.new("L", (20, 16), 90)).image.shape == (16, 20)


LAYERS = {
    "rl": lambda: td.RL(iterations=1, data_range=1.0),
    "tv": lambda: td.TV(iterations=1, weight=1e-3, data_range=1.0),
    "wiener": lambda: td.Wiener(weight=1e-2, data_range=1.0, boundary="circular"),
}


@pytest.mark.parametrize("name", LAYERS)
@pytest.mark.filterwarnings("ignore")
@recent_torch
def test_a_layer_exports_for_any_batch_and_to_onnx(name):
    pytest.importorskip("onnxruntime")
    layer, given = LAYERS[name]().eval(), (images(), lopsided().repeat(2, 1, 1, 1))
    batch = {0: torch.export.Dim("batch", min=2, max=64)}
    program = torch.export.export(layer, given, dynamic_shapes=(batch, batch))
    larger = [x.repeat(3, 1, 1, 1) for x in given]
    close(program.module()(*larger), layer(*larger))
    close(torch.onnx.export(program, verbose=False)(*larger)[0], layer(*larger), 1e-3)
