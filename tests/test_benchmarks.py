"""`td.benchmark` scores anything, and never reports a stale score."""

import csv
import os
import subprocess
import sys

import numpy as np
import pytest
import torch
from PIL import Image
from scenes import blurred, picture, psnr, shake
from scipy.io import savemat

import torchdeblur as td
from torchdeblur.benchmark import evaluate, sparse_prior
from torchdeblur.benchmark.__main__ import main
from torchdeblur.benchmark.protocols import registered_error


def save(image, path):
    path.parent.mkdir(exist_ok=True, parents=True)
    Image.fromarray((255 * image.squeeze().clamp(0, 1)).round().byte().numpy()).save(path)


@pytest.fixture
def levin(tmp_path):
    for number in 1, 2:
        sharp, kernel = picture(64, 64), shake(7, number)
        arrays = {"x": sharp, "y": blurred(sharp, kernel, 0.003), "f": kernel.flip(0, 1)}
        arrays = {name: x.squeeze().numpy() for name, x in arrays.items()}
        savemat(tmp_path / f"im05_flit0{number}.mat", arrays)
    return td.datasets.Levin(tmp_path)


@pytest.fixture
def pairs(tmp_path):
    for clip in "ab":
        save(blurred(picture(48, 56), shake(5)), tmp_path / f"pairs/{clip}/blur/blur_1.png")
        save(picture(48, 56), tmp_path / f"pairs/{clip}/gt/gt_1.png")
    return td.datasets.Pairs(tmp_path / "pairs")


def test_kernels_images_and_non_blind_methods_are_scored(levin, tmp_path):
    methods = {
        "=point & more": lambda image: torch.ones(1, 1),
        "same": lambda image: image,
        "known": lambda image, kernel: td.deconvolve(image, kernel, "wiener"),
    }
    table = evaluate(methods, levin, output=tmp_path / "out")
    scores = table.summary()
    assert scores["=point & more"]["Mean ratio"] > 2 > scores["true kernel"]["Mean ratio"] == 1
    assert scores["same"]["Image's PSNR, dB"] == scores["input"]["Image's PSNR, dB"]
    assert scores["known"]["Image's PSNR, dB"] > scores["input"]["Image's PSNR, dB"] + 3
    assert r"=point \& more" in table.latex()
    rows = csv.DictReader((tmp_path / "out/levin.csv").read_text("utf-8-sig").splitlines())
    assert "'=point & more" in {row["method"] for row in rows}
    assert {path.suffix for path in (tmp_path / "out").glob("levin.*")} >= {".md", ".tex", ".pdf"}


def test_a_run_resumes_unless_the_code_or_a_file_that_it_reads_has_changed(pairs, tmp_path, capsys):
    def score(factor):
        def method(image):
            print("ran")
            return image * factor * np.load(tmp_path / "gain.npy").item()

        table = evaluate([method], pairs, output=tmp_path / "out", only=["a/blur_1"])
        return table.summary()["method"]["Image's PSNR, dB"], capsys.readouterr().out.count("ran")

    np.save(tmp_path / "gain.npy", 1.0)
    first, runs = score(1.0)
    assert runs == 1
    with (tmp_path / "out/journal-0.jsonl").open("a") as journal:
        journal.write('\n{"key": "cut sho')
    assert score(1.0) == (first, 0)
    halved, _ = score(0.5)
    np.save(tmp_path / "gain.npy", 0.5)
    assert score(1.0) == (halved, 1)
    assert halved < first


def test_saved_kernels_are_scored_afresh_when_their_file_changes(tmp_path, capsys):
    sharp, kernel = picture(120, 124), shake(9)
    save(blurred(sharp, kernel, 0.01), tmp_path / "input80imgs8kernels/3_2_blurred.png")
    save(kernel / kernel.max(), tmp_path / "all_deblur_results/kernel2_groundtruth_kernel.png")
    similarities = []
    for saved in np.ones((1, 1)), kernel.numpy():
        np.savez(tmp_path / "saved.npz", **{"3_2": saved})
        assert main(["sun", *map(str, (tmp_path, tmp_path / "saved.npz", "-o", tmp_path))]) == 0
        similarities.append(float(capsys.readouterr().out.splitlines()[-1].split("|")[-2]))
    assert similarities[0] < 0.8 < similarities[1]


def test_a_fault_names_the_method_and_the_case(pairs):
    with pytest.raises(ValueError, match="no image") as caught:
        evaluate({"mine": lambda image: image[:, 1:]}, pairs)
    assert caught.value.__notes__ == ["That was mine on a/blur_1."]
    with pytest.raises(ValueError, match="no true kernel"):
        evaluate(["tv"], pairs)


def test_ranks_share_the_cases(pairs, tmp_path):
    (tmp_path / "mine.py").write_text("def same(image):\n    print('ran')\n    return image\n")
    code = (
        "import sys, torch.distributed as d, torchdeblur as td\n"
        f"store, rank = 'file://{tmp_path}/store', int(sys.argv[1])\n"
        "d.init_process_group('gloo', store, rank=rank, world_size=2)\n"
        "print(len(td.benchmark.evaluate(['mine:same'], td.datasets.Pairs('pairs')).rows))"
    )
    ranks = [
        subprocess.Popen(
            [sys.executable, "-c", code, rank],
            env=os.environ | {"RANK": rank, "WORLD_SIZE": "2", "GLOO_SOCKET_IFNAME": "lo"},
            cwd=tmp_path,
            stdout=subprocess.PIPE,
            text=True,
        )
        for rank in "01"
    ]
    assert [rank.communicate()[0].split()[-2:] for rank in ranks] == [["ran", "4"]] * 2


def test_the_sparse_prior_restores():
    kernel, sharp = td.operators.motion_kernel(9, 7.0, 30.0), picture(64, 64)
    image = blurred(sharp, kernel, 0.003)[0]
    assert psnr(sparse_prior.restore(image, kernel), sharp[0]) > psnr(image, sharp[0]) + 3


def test_kohler_is_read_as_its_authors_ship_it_and_scored_by_the_nearest_frame(tmp_path):
    sharp = picture(200, 200)
    save(sharp, tmp_path / "Image2/Kernel10/Blurry2_10.png")
    save(blurred(sharp, shake()), tmp_path / "Image2/Kernel10/GroundTruth2_10_1.png")
    save(sharp.roll((17, -30), (2, 3)), tmp_path / "Image2/Kernel10/GroundTruth2_10_2.png")
    (case,) = data = td.datasets.Kohler(tmp_path)
    assert (case.name, case.kernel) == ("2_10", None)
    assert registered_error(0.8 * sharp[0], case.sharp) < 1e-5
    assert evaluate({}, data).summary()["input"]["Image's PSNR, dB"] > 50
