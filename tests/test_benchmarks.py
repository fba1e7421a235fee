import csv

import kohler
import numpy as np
import pytest
import sparse_prior
import sun
from PIL import Image
from scenes import blurred, picture, psnr, shake

import torchdeblur as td


def save(image, path):
    path.parent.mkdir(exist_ok=True)
    Image.fromarray((255 * image.squeeze().clamp(0, 1)).round().byte().numpy()).save(path)


@pytest.mark.parametrize("with_truth", [True, False])
def test_sun_scores_estimated_and_saved_kernels_and_resumes(tmp_path, monkeypatch, with_truth):
    sharp, kernel = picture(150, 160), shake(9)
    save(blurred(sharp, kernel, 0.01), tmp_path / "input80imgs8kernels/3_2_blurred.png")
    save(kernel / kernel.max(), tmp_path / "all_deblur_results/kernel2_groundtruth_kernel.png")
    if with_truth:
        save(sharp[..., 50:-50, 50:-50], tmp_path / "all_deblur_results/img3_groundtruth_img.png")
    np.savez(tmp_path / "=none.npz", **{"3_2": np.ones((1, 1))})
    arguments = [
        str(tmp_path),
        "--estimator",
        "auto",
        "--kernel-size",
        "11",
        "--output",
        str(tmp_path),
    ]
    arguments += ["--kernels", str(tmp_path / "=none.npz")]
    sun.main(arguments)
    table = (tmp_path / "sun.csv").read_text(encoding="utf-8-sig")
    true, ours, rival = csv.DictReader(table.splitlines())
    assert (rival["kernels"], rival["case"]) == ("'=none", "'3_2")
    assert float(ours["similarity"]) > 0.8 > float(rival["similarity"])
    if with_truth:
        assert float(true["mse"]) < 3e-3
        assert float(ours["error_ratio"]) < float(rival["error_ratio"])
    assert (tmp_path / "sun.png").exists() == with_truth

    with (tmp_path / "sun.jsonl").open("a") as journal:
        journal.write('\n{"context": "cut sho')
    monkeypatch.setattr(td, "estimate_kernel", None)
    sun.main(arguments)
    assert (tmp_path / "sun.csv").read_text(encoding="utf-8-sig") == table


def test_the_sparse_prior_restores():
    kernel = td.operators.motion_kernel(9, 7.0, 30.0)
    image = blurred(picture(64, 64), kernel, 0.003)[0]
    assert (
        psnr(sparse_prior.restore(image, kernel), picture(64, 64)[0])
        > psnr(image, picture(64, 64)[0]) + 3
    )


def test_kohler_is_read_and_scored_wherever_the_sharp_frame_lies(tmp_path, capsys):
    sharp = picture(200, 200)
    save(blurred(sharp, shake(11), 0.003), tmp_path / "blurred/2_10.png")
    save(sharp.roll((17, -30), (2, 3)), tmp_path / "sharp/2.png")
    (case,) = td.datasets.Kohler(tmp_path)
    assert (case.name, case.kernel) == ("2_10", None)
    assert kohler.registered_psnr(0.8 * sharp[0], case.sharp) > 50
    kohler.main([str(tmp_path)])
    before, after = map(float, capsys.readouterr().out.splitlines()[-1].split("|")[2:4])
    assert after > before + 3
