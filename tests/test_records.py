"""Whatever is run, no stranger's file changes, and no result passes for another's."""

import json
import os
import random
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image, IptcImagePlugin
from scenes import picture

import torchdeblur as td
from torchdeblur.cli import main
from torchdeblur.files import read_image

FOLDERS = "a", "b", "a/sub", "out"
posix = pytest.mark.skipif(os.name != "posix", reason="needs modes, pipes and links")


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def put(path, seed=0):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(np.random.default_rng(seed).integers(50, 200, (12, 14), "u1")).save(path)


def flags(steps=1):
    return ["--psf", "gaussian:1", "--method", "rl", "--option", f"iterations={steps}"]


@pytest.mark.parametrize("seed", range(6))
def test_any_sequence_of_runs_is_safe_and_truthful(seed, monkeypatch):
    draw, strangers, fsync = random.Random(seed), {}, os.fsync
    for number in range(12):
        path = Path(draw.choice(FOLDERS[:3]), draw.choice("xyz") + ".png")
        put(path, 100 * seed + number)
        strangers[path] = path.read_bytes()
        source, steps, log = path.parts[0], draw.randint(1, 2), Path(f"{number}.jsonl")
        output, left = draw.choice(FOLDERS), iter(range(draw.choice([1, 2, 3, 99, 99])))

        def interrupted(descriptor, left=left):
            if next(left, None) is None:
                raise KeyboardInterrupt
            fsync(descriptor)

        monkeypatch.setattr(os, "fsync", interrupted)
        # In a folder that is no input, --overwrite is leave to replace anything.
        inside = output == "out" or Path(output).is_relative_to(source)
        more = ["--overwrite"] * (inside and draw.random() < 0.5)
        main([source, "-o", output, "--log", str(log), *flags(steps), *more])
        assert {path: path.read_bytes() for path in strangers} == strangers
        for line in log.read_text().splitlines() if log.exists() else []:
            if (entry := json.loads(line))["status"] != "failed":
                given = read_image(entry["input"])
                expected = td.deconvolve(given.pixels, td.psf.gaussian(1), "rl", iterations=steps)
                found = read_image(entry["output"]).pixels
                np.testing.assert_allclose(found, expected.clip(0, 255), atol=0.51)


def test_an_output_is_kept_only_for_its_own_input_and_settings(capsys):
    put("a/x.png")
    assert main(["a", "-o", "out", *flags()]) == 0
    os.rename("out", "moved")
    assert main(["a", "-o", "moved", *flags(), "--overwrite"]) == 0
    assert "kept 1" in capsys.readouterr().err
    assert main(["a", "-o", "moved", *flags(2)]) == 1
    put("a/x.png", 1)
    assert main(["a", "-o", "moved", *flags()]) == 1
    assert capsys.readouterr().err.count("another input or other settings") == 2
    assert main(["a", "-o", "moved", *flags(), "--overwrite"]) == 0


@posix
def test_a_result_is_as_private_as_its_input_and_odd_entries_stop_nothing(capsys):
    put("a/x.png")
    os.chmod("a/x.png", 0o600)
    os.mkfifo("a/pipe.png")
    os.symlink("loop.png", "a/loop.png")
    assert main(["a", "-o", "out", "--report", *flags()]) == 1
    assert "2 of 3 files failed" in capsys.readouterr().err
    assert [path.stat().st_mode & 0o077 for path in Path("out").glob("x.*")] == [0, 0]


def test_a_picture_that_is_left_as_it_is_keeps_its_bytes():
    Image.fromarray((255 * picture(200, 200)[0, 0]).byte().numpy()).save("a.jpg", quality=80)
    assert main(["a.jpg", "-o", "b.jpg"]) == 0
    assert Path("b.jpg").read_bytes() == Path("a.jpg").read_bytes()


def test_the_page_holds_no_erased_pixel_and_no_private_path(tmp_path):
    pixels = np.full((64, 64, 4), (40, 90, 40, 255), "u1")
    pixels[16:48, 16:48] = 255, 0, 255, 0
    Image.fromarray(pixels).save("a.png")
    assert main([str(tmp_path / "a.png"), "-o", "r/b.png", "--report", "r/i.html", *flags()]) == 0
    for path in Path("r/i.html"), *Path("r/i.html.files").iterdir():
        assert os.fsencode(tmp_path) not in path.read_bytes()
        if "before" in path.name or "after" in path.name:
            assert np.asarray(Image.open(path))[..., 0].max() < 100


def test_arrays_that_would_be_misread_are_refused():
    image, kernel = np.ones((9, 9)), np.ones((3, 3))
    with pytest.raises(TypeError, match=r"mask=~array\.mask"):
        td.deconvolve(np.ma.masked_array(image, np.eye(9)), kernel)
    with pytest.raises(TypeError, match="palette"):
        td.deconvolve(Image.new("P", (9, 9)), kernel)
    np.save("a.npy", np.ones((3, 9, 9)))
    with pytest.raises(td.files.FileError, match="channels first"):
        read_image("a.npy")
    Path("k.csv").write_text("0,1,2\n1,4,1\n4,16,4\n1,4,1\n")
    with pytest.raises(td.files.FileError, match="like a heading"):
        td.files.read_kernel("k.csv")


def test_georeferencing_is_kept_and_no_data_is_missing():
    heights = np.full((20, 24), 100, "f4")
    heights[:, :6] = -9999
    tags = [(33550, "d", 3, (30.0, 30.0, 0.0)), (42113, "s", 0, "-9999")]
    tifffile.imwrite("a.tif", heights, metadata=None, extratags=tags)
    assert main(["a.tif", "-o", "b.tif", *flags(5)]) == 0
    with tifffile.TiffFile("b.tif") as file:
        assert [file.pages.first.tags[tag[0]].value for tag in tags] == [tag[3] for tag in tags]
        np.testing.assert_allclose(file.asarray(), heights, atol=0.01)


def test_a_jpeg_keeps_its_iptc_copyright():
    entry = b"\x1c\x02\x74\0\x05(c) X"
    block = b"Photoshop 3.0\x008BIM\x04\x04\0\0" + len(entry).to_bytes(4) + entry
    Image.new("L", (16, 16), 90).save(
        "a.jpg", extra=b"\xff\xed" + (len(block) + 2).to_bytes(2) + block
    )
    assert main(["a.jpg", "-o", "b.jpg", *flags()]) == 0
    assert IptcImagePlugin.getiptcinfo(Image.open("b.jpg")) == {(2, 116): b"(c) X"}
