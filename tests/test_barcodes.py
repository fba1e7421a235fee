"""Blurred codes are read wherever they lie, and nothing else is."""

import json

import codes
import numpy as np
import pytest
import torch
import zxingcpp
from PIL import Image
from scenes import picture

import torchdeblur as td
from torchdeblur.barcodes.ean.digits import QUIET, REACH, Trellis, modules_of, printed, text_of
from torchdeblur.cli import main
from torchdeblur.core.pixels import smoothed


def test_a_list_of_line_codes_and_qr_codes_is_read():
    texts, photos = zip(
        *(codes.unreadable(kind, n) for kind, n in (("ean", 1), ("ean", 2), ("qr", 1))), strict=True
    )
    results = td.barcodes.restore(photos)
    assert [code.text for code in results] == list(texts)
    assert [code.format for code in results] == ["EAN-13"] * 2 + ["QR"]
    for code, photo in zip(results, photos, strict=True):
        assert zxingcpp.read_barcode(code.image.astype(np.uint8)).text == code.text
        assert code.kernel.sum() == pytest.approx(1, abs=1e-4)
        assert abs(code.corners.mean(0) / photo.shape - 0.5).max() < 0.15


def test_the_kernel_is_that_of_the_picture():
    text, modules = codes.qr_code(np.random.default_rng(0), 1)
    sharp = torch.nn.functional.pad(
        torch.tensor(modules).float().kron(torch.ones(4, 4)), (9,) * 4, value=1
    )
    kernel = td.operators.motion_kernel(15, 13.0, 30.0)
    code = td.barcodes.restore(
        td.operators.Blur(kernel, sharp.shape, "replicate")(sharp.rot90()[None, None])[0]
    )
    assert code.text == text
    # It is known to half a module.
    assert td.metrics.kernel_similarity(code.kernel, smoothed(kernel, (1, 1))) > 0.9


def test_a_code_that_fails_its_check_is_not_mended_into_another():
    draw = np.random.default_rng(0)
    _, modules = codes.line_code(draw)
    digits = modules[:, 9 + 50 :][:, :14]
    assert (digits[:, :7] != digits[:, 7:]).any()
    digits[:, :7] = digits[:, 7:]
    assert td.barcodes.restore(codes.photograph(draw, modules, 2, 3)).text is None


def test_pictures_without_a_code_get_a_clear_answer():
    stripes = torch.rand(60).gt(0.5).float().repeat_interleave(2).expand(100, -1)
    results = td.barcodes.restore(
        [picture(90, 110, "brick")[0], stripes, torch.ones(50, 50), torch.rand(3, 5)]
    )
    assert [(code.text, code.image, code.verdict) for code in results] == [
        (None, None, "no code")
    ] * 4


def test_the_trellis_ranks_strings_by_their_squared_error():
    kernel, true = (
        torch.zeros(1, 2 * REACH + 1),
        torch.tensor([0, 11, 2, 13, 14, 5, *range(21, 27)]),
    )
    kernel[:, 6:13] = torch.rand(7) / 3.5

    def seen(states):
        bars = printed(modules_of(states, kernel), 2 * QUIET + REACH)[0]
        return bars.unfold(-1, 2 * REACH + 1, 1) @ kernel[0]

    data = seen(true) + 0.02 * torch.randn(210)
    trellis = Trellis(data[None, None], kernel, torch.zeros(1))
    strings = trellis.runners_up(50)[0]
    assert strings[0].tolist() == trellis.best()[0, 0].tolist() == true.tolist()
    assert ((seen(strings) - data).square().sum(1).diff() > -1e-4).all()
    assert text_of([0, 7, 1, 8, 3, 1, 20, 20, 27, 29, 29, 25]) == "071831007995"


def test_the_command_prints_the_text_and_writes_the_clean_code(tmp_path, capsys):
    text, photo = codes.unreadable("ean", 1)
    (tmp_path / "in").mkdir()
    Image.fromarray(photo).save(tmp_path / "in/code.png")
    Image.new("L", (30, 30)).save(tmp_path / "in/none.png")
    out = tmp_path / "out"
    assert main([str(tmp_path / "in"), "-o", str(out), "--barcode", "--report"]) == 1
    printed, complaints = capsys.readouterr()
    assert printed == f"{tmp_path / 'in/code.png'}\t{text}\n"
    assert "none.png: it holds no" in complaints
    assert zxingcpp.read_barcode(Image.open(out / "code.png")).text == text
    assert json.loads((out / "torchdeblur.jsonl").read_text().splitlines()[0])["text"] == text
