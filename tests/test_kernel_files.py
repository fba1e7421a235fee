from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from PIL import Image
from scenes import lopsided
from scipy.io import savemat

from torchdeblur.files import FileError, read_kernel, write_kernel
from torchdeblur.files.kernel_text import parse_table
from torchdeblur.files.kernels import KERNEL_SUFFIXES

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=300)


@pytest.mark.parametrize("suffix", KERNEL_SUFFIXES)
def test_a_saved_kernel_reads_back_exactly(tmp_path, suffix):
    write_kernel(tmp_path / f"k{suffix}", lopsided())
    np.testing.assert_array_equal(read_kernel(tmp_path / f"k{suffix}"), lopsided())


def test_a_grey_picture_in_colour_is_one_kernel(tmp_path):
    taps = (255 * lopsided()).byte().numpy()
    Image.fromarray(taps).convert("RGBA").save(tmp_path / "k.png")
    np.testing.assert_array_equal(read_kernel(tmp_path / "k.png"), taps)
    with pytest.raises(FileError, match="over the limit of 4"):
        read_kernel(tmp_path / "k.png", max_size=4)


def test_one_of_several_matrices_is_named(tmp_path):
    savemat(tmp_path / "k.mat", {"a": np.ones((2, 3)), "b": np.ones((4, 5))})
    with pytest.raises(FileError, match=r"\(a, b\) as k.mat:NAME"):
        read_kernel(tmp_path / "k.mat")
    assert read_kernel(f"{tmp_path}/k.mat:b").shape == (4, 5)


@pytest.mark.parametrize(
    "text",
    [
        "k = [0.5 1.25; 2 0];",
        "   5.0000000e-01   1.2500000e+00\n   2.0000000e+00   0.0000000e+00\n",
        'sep=,\n"0,5","1,25"\n2,0\n',
        "Kernel 2 x 2;\n;\n0,5;1,25;\r\n2;0;\r\n",
        "# measured\n0.5, 1.25\r2, 0",
    ],
)
def test_dialects(text):
    assert parse_table(text.encode()).tolist() == [[0.5, 1.25], [2, 0]]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1 2\n3", "line 2 has 1 values"),
        ("1,2,3\n4,,6", "line 2: an empty cell"),
        ("o.1 2 3\n4 5 6", "line 1: 'o.1'"),
        ("1,234;5\n6;7", "thousands"),
        ("0,25\n0,5\n0,25", "two columns"),
        ("0,1,2\n0.1,0.2,0.3", "heading"),
        ("title", "no numbers"),
    ],
)
def test_doubtful_text_is_refused_with_its_cause(text, cause):
    with pytest.raises(ValueError, match=cause):
        parse_table(text.encode())


@seeded
@given(
    arrays(float, st.tuples(st.integers(1, 4), st.integers(2, 4)), elements=st.floats(0, 0.99)),
    st.sampled_from(
        [(",", "."), (";", "."), (";", ","), ("\t", "."), ("\t", ","), (" ", "."), (" ", ",")]
    ),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    st.sampled_from(["\n", "\r\n", "\n\n"]),
    st.sampled_from(["", "Noyau mesuré"]),
)
def test_every_spelling_gives_the_same_table(table, marks, encoding, newline, title):
    rows = [marks[0].join(repr(float(x)).replace(".", marks[1]) for x in row) for row in table]
    np.testing.assert_array_equal(parse_table(newline.join([title, *rows]).encode(encoding)), table)


@seeded
@given(st.binary() | st.text('0123456789.,;-e \t\r\n"[]#=|x').map(str.encode))
def test_any_input_gives_a_table_or_a_value_error(data):
    with suppress(ValueError):
        assert parse_table(data).ndim == 2
