import errno
import json
import os
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor, wait

import numpy as np
import pytest
import torch
from scenes import blurred, picture, shake
from test_files import ICC, noise, ten_gigapixels

import torchdeblur as td
from torchdeblur.cli import main, parser
from torchdeblur.files import Picture, read_image, read_pages, write_image, write_kernel

COMMAND = [sys.executable, "-m", "torchdeblur"]
QUICK = ["--kernel", "kernel.txt", "--method", "rl"]


@pytest.fixture(autouse=True)
def _in_a_folder_with_a_kernel(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_kernel("kernel.txt", shake(5))


def fill(folder, names):
    for index, name in enumerate(names):
        write_image(f"{folder}/{name}", np.roll(noise((20 + index % 3, 24), "u1"), index))


def contents(folder):
    return {
        p.name: p.read_bytes() for p in folder.iterdir() if p.is_file() and p.suffix != ".jsonl"
    }


def statuses(path):
    return [json.loads(line)["status"] for line in path.read_text().splitlines()]


def test_a_photograph_is_deblurred_and_its_saved_kernel_gives_the_same(tmp_path):
    sharp = picture(128, 144, "astronaut")
    write_image(
        "in.png",
        (255 * blurred(sharp, shake(), 0.003)[0].clamp(0, 1)).byte().movedim(0, -1).numpy(),
    )
    assert main(["in.png", "-o", "a.png", "--save-kernel", "k.png", "--report"]) == 0
    assert main(["in.png", "-o", "b.png", "--kernel", "k.png"]) == 0
    assert (tmp_path / "a.png").read_bytes() == (tmp_path / "b.png").read_bytes()
    before, after = (
        td.metrics.aligned_mse(read_image(f).pixels / 255, sharp[0].movedim(0, -1).numpy())
        for f in ("in.png", "a.png")
    )
    assert after < before / 2
    assert read_image("a.png.report.png").pixels.shape[1] > 1000


@pytest.mark.parametrize(
    ("size", "verdict", "words"),
    [(0, "sharp", "sharp already"), (61, "no kernel", "no kernel found")],
)
def test_an_unchanged_picture_is_explained(tmp_path, capsys, size, verdict, words):
    image = blurred(picture(200, 200, "gravel"), shake(size), 0.03) if size else picture(200, 200)
    write_image("in.png", (255 * image[0, 0].clamp(0, 1)).byte().numpy())
    flags = ["--camera", "gamma=1.8", "--log", "log.jsonl"]
    assert main(["in.png", "-o", "a.png", *flags]) == 0
    assert words in capsys.readouterr().err
    entry = json.loads((tmp_path / "log.jsonl").read_text())
    assert (entry["verdict"], entry["camera"]["gamma"]) == (verdict, 1.8)
    assert np.array_equal(read_image("a.png").pixels, read_image("in.png").pixels)


def test_a_low_confidence_is_said(capsys, monkeypatch):
    doubtful = torch.tensor([False]), torch.tensor([0.45])
    monkeypatch.setattr("torchdeblur.blind.auto.choice._forecast", lambda *_, **__: doubtful)
    write_image("in.png", (255 * blurred(picture(), shake(5))[0, 0].clamp(0, 1)).byte().numpy())
    assert main(["in.png", "-o", "a.png", "--kernel-size", "5"]) == 0
    assert "in.png: low confidence" in capsys.readouterr().err


@pytest.mark.parametrize("dtype", ["u1", "u2", "i4"])
def test_a_point_kernel_changes_no_page(dtype):
    write_kernel("point.npy", np.ones((1, 1)))
    pages = [
        Picture(noise(shape, dtype), noise(shape[:2], dtype), ICC) for shape in [(9, 8, 3), (7, 6)]
    ]
    write_image("in.tif", pages)
    assert main(["in.tif", "-o", "out.tif", "--kernel", "point.npy", "--method", "rl"]) == 0
    for found, page in zip(read_pages("out.tif"), pages, strict=True):
        np.testing.assert_array_equal(
            found.with_alpha_channel(), page.with_alpha_channel(), strict=True
        )
        assert found.icc == ICC


def test_richardson_lucy_keeps_negative_values():
    write_kernel("point.npy", np.ones((1, 1)))
    write_image("in.tif", values := noise((9, 8), "f4") - 0.5)
    assert main(["in.tif", "-o", "out.tif", "--kernel", "point.npy", "--method", "rl"]) == 0
    np.testing.assert_allclose(read_image("out.tif").pixels, values, atol=1e-5)


def test_a_stack_with_a_missing_value_is_restored_as_a_volume():
    volume, kernel = noise((6, 9, 8), "f4"), noise((3, 2, 3), "f4")
    volume[2, 3, 4] = np.nan
    write_image("in.tif", Picture(volume, ndim=3))
    write_image("psf.tif", Picture(kernel, ndim=3))
    assert (
        main(
            [
                "in.tif",
                "-o",
                "out.tif",
                "--kernel",
                "psf.tif",
                "--ndim",
                "3",
                "--option",
                "iterations=3",
            ]
        )
        == 0
    )
    expected = (
        td.deconvolve(volume, kernel, ndim=3, iterations=3, mask=np.isfinite(volume)) + 0 * volume
    )
    np.testing.assert_allclose(read_image("out.tif", ndim=3).pixels, expected, atol=1e-5)


def test_a_qr_pattern_gives_the_kernel():
    pattern, _ = td.qr_pattern(1, 3)
    write_image("in.npy", blurred(pattern[None, None], shake(7))[0, 0].numpy())
    assert (
        main(
            [
                "in.npy",
                "-o",
                "a.npy",
                "--qr",
                "1",
                "3",
                "--kernel-size",
                "7",
                "--method",
                "mem",
                "--save-kernel",
                "k.npy",
            ]
        )
        == 0
    )
    assert td.metrics.kernel_similarity(np.load("k.npy"), shake(7).numpy()) > 0.95


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["gone.png", "-o", "a.png"], "gone.png: No such file"),
        (["kernel.txt", "-o", "a.png"], "kernel.txt: it is not a known image format"),
        (["in/a.png", "-o", "in/a.png", "--overwrite"], "it is an input"),
        (["in", "-o", "in", "--overwrite"], "it is an input"),
        (["in/a.png", "-o", "in/b.png"], "--overwrite"),
        (["in", "-o", "out", *QUICK, "--log", "kernel.txt"], "cannot be an image or an input"),
        (
            ["in/a.png", "-o", "a.png", "--kernel", "k.mat:A", "--save-kernel", "k.mat"],
            "it is an input",
        ),
        (["in", "-o", "one.png"], "need a folder"),
        (["in/*.jpg", "-o", "out"], "no image files"),
        (["in/a.png", "-o", "a.gif"], "extension"),
        (["in", "-o", "out", "--method", "tvv"], "choose from"),
        (["in", "-o", "out", "--option", "steps=3"], "no option 'steps'"),
        (["in", "-o", "out", "--kernel", "gone.csv"], "gone.csv"),
        (["in", "-o", "out", "--camera", "curve=2"], "choose from noise, gamma"),
        (["in", "-o", "out", "--camera", "gamma=0"], "gamma must be"),
        (["in", "-o", "out", "--device", "abacus"], "abacus"),
        (["in/a.png", "-o", "a.png", "--max-pixels", "99"], "over the limit"),
    ],
)
def test_a_mistake_gets_one_line_and_changes_nothing(tmp_path, capsys, arguments, cause):
    fill("in", ["a.png", "b.png"])
    before = contents(tmp_path / "in")
    assert main(arguments) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line
    assert contents(tmp_path / "in") == before
    assert sorted(os.listdir()) == ["in", "kernel.txt"]


def test_a_folder_goes_on_past_a_bad_file_and_keeps_what_exists(tmp_path, capsys):
    fill("in", ["a b.PNG", "größe.jpg", "deep/写真.tif", "mine.png"])
    (tmp_path / "in/broken.png").write_bytes((tmp_path / "in/mine.png").read_bytes()[:60])
    fill("in/out", ["x.png", "mine.png"])
    mine = (tmp_path / "in/out/mine.png").read_bytes()
    assert main(["in", "-o", "in/out", *QUICK]) == 1
    assert "broken.png" in capsys.readouterr().err
    assert sorted(statuses(tmp_path / "in/out/torchdeblur.jsonl")) == ["done"] * 3 + ["failed"] * 2
    assert (tmp_path / "in/out/deep/写真.tif").exists()
    assert (tmp_path / "in/out/mine.png").read_bytes() == mine
    assert main(["in/m*", "-o", "in/out", "--overwrite", *QUICK]) == 1
    assert (tmp_path / "in/out/mine.png").read_bytes() == mine
    assert main(["in/mine.png", "-o", "in/out", "--overwrite", *QUICK]) == 0
    assert (tmp_path / "in/out/mine.png").read_bytes() != mine


def test_a_pattern_may_lie_below_the_output_folder(tmp_path):
    fill("in", ["a.png"])
    assert main(["in/*.png", "-o", ".", *QUICK]) == 0
    assert main(["in", "-o", ".", "--report", *QUICK]) == 0
    assert sorted(path.name for path in tmp_path.glob("*.png")) == ["a.png", "a.png.report.png"]


def test_namesakes_get_outputs_of_their_own(tmp_path):
    fill("in", ["a/x.png", "b/x.png"])
    assert main(["in/*/x.png", "-o", "out", *QUICK]) == 0
    assert [read_image(f"out/{name}/x.png").pixels.shape[0] for name in "ab"] == [20, 21]


@pytest.mark.parametrize(
    ("error", "status"), [(OSError(errno.ENOSPC, "No space"), 1), (KeyboardInterrupt(), 130)]
)
def test_a_full_disk_and_ctrl_c_end_cleanly(tmp_path, monkeypatch, capsys, error, status):
    def fail(_):
        raise error

    fill("in", ["a.png", "b.png"])
    monkeypatch.setattr(os, "fsync", fail)
    assert main(["in", "-o", "out", *QUICK]) == status
    assert len(capsys.readouterr().err.splitlines()) == 1
    assert contents(tmp_path / "out") == {}


def test_a_killed_run_resumes_and_two_ranks_agree_with_one(tmp_path):
    fill("in", [f"{n:03}.png" for n in range(40)])
    assert main(["in", "-o", "whole", *QUICK]) == 0
    with subprocess.Popen([*COMMAND, "in", "-o", "resumed", *QUICK]) as process:
        while len(list(tmp_path.glob("resumed/*.png"))) < 12 and process.poll() is None:
            time.sleep(0.001)
        process.kill()
    finished = {path: path.stat().st_mtime_ns for path in tmp_path.glob("resumed/*.png")}
    assert main(["in", "-o", "resumed", *QUICK]) == 0
    assert all(path.stat().st_mtime_ns == stamp for path, stamp in finished.items())
    assert contents(tmp_path / "resumed") == contents(tmp_path / "whole")

    ranks = [
        subprocess.Popen(
            [*COMMAND, "in", "-o", "shared", *QUICK],
            env=os.environ | {"RANK": r, "WORLD_SIZE": "2", "TORCHELASTIC_RUN_ID": "none"},
        )
        for r in "01"
    ]
    assert [rank.wait() for rank in ranks] == [0, 0]
    assert contents(tmp_path / "shared") == contents(tmp_path / "whole")
    assert sum(len(statuses(log)) for log in tmp_path.glob("shared/*.rank?.jsonl")) == 40


@pytest.mark.skipif(sys.platform != "linux", reason="caps memory by Linux's rules")
def test_ten_gigapixels_are_refused_under_a_memory_cap(tmp_path):
    (tmp_path / "huge.png").write_bytes(ten_gigapixels())
    capped = [
        "sh",
        "-c",
        'ulimit -d 2000000; exec "$@"',
        "sh",
        *COMMAND,
        "huge.png",
        "-o",
        "a.png",
        "--device",
        "cpu",
    ]
    result = subprocess.run(capped, capture_output=True, text=True)
    assert result.returncode == 1
    assert result.stderr.count("\n") == 1
    assert "over the limit" in result.stderr


def test_help_loads_no_torch_and_the_library_no_torchvision():
    script = """
import contextlib, sys, torchdeblur.cli
with contextlib.suppress(SystemExit): torchdeblur.cli.main(["--help"])
assert "torch" not in sys.modules
torchdeblur.deblur
assert not {"torchvision", "kornia", "scipy"} & set(sys.modules)
"""
    result = subprocess.run(
        [sys.executable, "-c", script], check=True, capture_output=True, text=True
    )
    assert all(
        name in result.stdout
        for name in [*td.nonblind.METHODS, *td.blind.ESTIMATORS]
        if "-" not in name
    )


def test_only_torchrun_or_a_flag_shares_out_the_files(tmp_path, monkeypatch):
    fill("in", ["a.png", "b.png", "c.png"])
    monkeypatch.setenv("RANK", "1")
    monkeypatch.setenv("WORLD_SIZE", "4")
    assert main(["in", "-o", "all", *QUICK]) == 0
    assert main(["in", "-o", "some", "--share", "2/3", *QUICK]) == 0
    assert (len(contents(tmp_path / "all")), list(contents(tmp_path / "some"))) == (3, ["b.png"])


def test_under_torchrun_a_rank_with_a_bad_file_waits_for_the_others(tmp_path, monkeypatch):
    fill("in", ["b.png"])
    (tmp_path / "in/a.png").write_text("no picture")
    # The launcher's store, but on the loopback interface alone.
    listener = socket.create_server(("127.0.0.1", 0))
    host, port = listener.getsockname()
    _store = torch.distributed.TCPStore(
        host, port, is_master=True, master_listen_fd=listener.detach(), use_libuv=False
    )
    launcher = {"RUN_ID": "none", "USE_AGENT_STORE": "True"}
    variables = {f"TORCHELASTIC_{name}": value for name, value in launcher.items()}
    for name, value in (
        variables | {"MASTER_ADDR": host, "MASTER_PORT": port, "WORLD_SIZE": 2}
    ).items():
        monkeypatch.setenv(name, str(value))
    own = threading.local()
    monkeypatch.setattr("torchdeblur.core.ranks._under_torchrun", lambda: (own.rank, 2))

    def as_rank(rank):
        own.rank = rank
        return main(["in", "-o", "out", *QUICK, "--log-file", "log.jsonl"])

    with ThreadPoolExecutor() as pool:
        for _ in "first run", "second run":
            first = pool.submit(as_rank, 0)
            waited = not wait([first], 0.5).done
            assert (as_rank(1), first.result(), waited) == (0, 1, True)
    assert statuses(tmp_path / "log.rank1.jsonl") == ["done", "skipped"]


def test_every_flag_has_a_spelling_that_torchrun_passes_on():
    from torch.distributed.run import get_args_parser

    theirs = get_args_parser()._option_string_actions
    for action in parser()._actions[1:]:
        flags = action.option_strings
        assert not flags or not any(own.startswith(flags[-1]) for own in theirs)


@pytest.mark.skipif(torch.accelerator.is_available(), reason="needs a machine without a GPU")
def test_the_cpu_takes_over_where_an_apple_gpu_cannot_go_on(tmp_path, monkeypatch, capsys):
    fill("in", ["a.png", "b.png"])
    assert main(["in", "-o", "plain", *QUICK]) == 0
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    assert main(["in", "-o", "out", *QUICK]) == 0
    assert capsys.readouterr().err.count("the CPU takes over") == 1
    assert contents(tmp_path / "out") == contents(tmp_path / "plain")
