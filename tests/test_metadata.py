"""All that describes a picture reaches the output and is true of it, or is named as lost."""

import io
import json
import shutil
import struct
import subprocess
from pathlib import Path

import imagecodecs
import numpy as np
import pillow_heif
import pytest
import tifffile
from PIL import Image
from test_files import ICC, exif_block, noise
from test_formats import RL, SAME, _in_a_folder, photo  # noqa: F401

from torchdeblur.cli import main
from torchdeblur.command.restorer import Restorer
from torchdeblur.files import FileError, Picture, heif_items, read_image, write_image

needs_exiftool = pytest.mark.skipif(not shutil.which("exiftool"), reason="needs exiftool")
TAGS = {"IFD0:Artist": "Zoë", "ExifIFD:ISO": 400, "GPS:GPSLatitude": 51.5, "XMP-dc:Title": "Größe"}
TAGS |= {"IFD0:ImageDescription": "A pier", "IPTC:CopyrightNotice": "Mine"}


def tagged(name):
    write_image(name, Picture(photo(), icc=ICC))
    stated = (f"-{tag}={value}" for tag, value in TAGS.items())
    subprocess.run(["exiftool", "-q", "-overwrite_original", *stated, name], check=True)


def tags(name):
    return json.loads(subprocess.check_output(["exiftool", "-j", "-G1", "-n", name]))[0]


@needs_exiftool
@pytest.mark.parametrize("source", ["jpg", "tif"])
@pytest.mark.parametrize("target", ["jpg", "tif", "png", "webp", "heic", "avif"])
def test_an_independent_reader_finds_each_tag_unless_its_loss_is_named(capsys, source, target):
    tagged(f"a.{source}")
    assert main([f"a.{source}", "-o", f"b.{target}", *SAME]) == 0
    found, lost = tags(f"b.{target}"), "cannot hold its IPTC\n" in capsys.readouterr().err
    assert lost == (target not in ("jpg", "tif"))
    assert {tag for tag in TAGS if found.get(tag) != TAGS[tag]} == {
        *["IPTC:CopyrightNotice"] * lost
    }
    assert read_image(f"b.{target}").icc == ICC


@needs_exiftool
@pytest.mark.parametrize("suffix", ["jpg", "tif", "png"])
def test_a_stripped_picture_keeps_only_its_colours(suffix):
    tagged(f"a.{suffix}")
    assert main([f"a.{suffix}", "-o", f"b.{suffix}", "--strip-metadata", *SAME]) == 0
    assert not set(TAGS) & set(tags(f"b.{suffix}"))
    assert read_image(f"b.{suffix}").icc == ICC


def test_a_turned_picture_states_its_size_and_has_no_thumbnail_on_its_side():
    def directory(entries, following=0):
        rows = b"".join(struct.pack("<HHII", tag, kind, 1, n) for tag, kind, n in entries)
        return struct.pack("<H", len(entries)) + rows + struct.pack("<I", following)

    block = b"II*\0\x08\0\0\0" + directory([(274, 3, 6), (34665, 4, 38)], 68)
    block += directory([(40962, 3, 96), (40963, 3, 64)]) + directory([(513, 4, 98), (514, 4, 5)])
    xmp = b'<a tiff:Orientation="6"><exif:PixelXDimension>96</exif:PixelXDimension></a>'
    Image.fromarray(photo()).save("a.jpg", exif=b"Exif\0\0" + block + b"thumb", xmp=xmp)
    write_image("b.jpg", read_image("a.jpg"))
    with Image.open("b.jpg") as found:
        assert found.size == tuple(found.getexif().get_ifd(34665).values()) == (64, 96)
        assert found.info["xmp"] == xmp.replace(b'"6"', b'"1"').replace(b"96", b"64")
        assert b"thumb" not in found.info["exif"]


def test_a_phones_gain_map_and_clip_stay_where_readers_look_for_them(capsys):
    picture, gains = Image.fromarray(photo()), Image.fromarray(noise((16, 24), "u1"))
    xmp = b'<a hdrgm:Gamma="1" GCamera:MotionPhoto="1" dc:title="Pier"/>'
    described = {"exif": b"Exif\0\0" + exif_block(6), "xmp": xmp}
    picture.save(buffer := io.BytesIO(), "MPO", save_all=True, append_images=[gains], **described)
    Path("a.jpg").write_bytes(buffer.getvalue() + b"ftypmp42")
    assert main(["a.jpg", "-o", "b.jpg", *RL]) == 0
    assert Path("b.jpg").read_bytes().endswith(b"ftypmp42")
    with Image.open("a.jpg") as before, Image.open("b.jpg") as after:
        assert (after.size, after.getexif()[274], after.info["xmp"]) == (before.size, 6, xmp)
        assert abs(np.array(after, int) - before).mean() < 15
        before.seek(1), after.seek(1)
        np.testing.assert_array_equal(after, before)
    assert main(["a.jpg", "-o", "b.png", *RL]) == 0
    assert "gain map, depth map or motion clip" in capsys.readouterr().err
    assert read_image("b.png").extras["xmp"] == b'<a dc:title="Pier"/>'


def test_a_heic_files_maps_reach_the_new_picture():
    def encoded(pixels):
        pillow_heif.from_pillow(Image.fromarray(pixels)).save(buffer := io.BytesIO())
        return buffer.getvalue()

    number, items, _ = heif_items._items(encoded(photo()[..., 0]))
    kind = b"\0\0\0\x1dauxC\0\0\0\0urn:test:gainmap\0"
    items[number].properties.append((1, kind))
    items[number].links[b"auxl"] = [7]
    maps = 7, {8: items[number]}, None, b"heic\0\0\0\0mif1heic"
    Path("a.heic").write_bytes(heif_items.with_maps(encoded(photo()), maps))
    assert main(["a.heic", "-o", "b.heic", *RL]) == 0
    before, after = (pillow_heif.open_heif(name) for name in ("a.heic", "b.heic"))
    assert after.info["aux"] == {"urn:test:gainmap": [8]}
    np.testing.assert_array_equal(after.get_aux_image(8), before.get_aux_image(8))


@pytest.mark.parametrize(("primaries", "curve"), [(9, 16), (12, 13)])
def test_a_colour_space_that_is_stated_by_codes_is_kept_or_named(recwarn, primaries, curve):
    codes = {"color_primaries": primaries, "transfer_characteristics": curve}
    pillow_heif.from_pillow(Image.fromarray(photo())).save("a.heic", **codes)
    for name in "b.heic", "b.png", "b.jpg":
        write_image(name, read_image("a.heic"))
        found = read_image(name)
        named = any("HDR colour space" in str(warning.message) for warning in recwarn)
        assert found.icc if curve == 13 else named != (found.extras.get("cicp") == (9, 16))


@pytest.mark.parametrize(
    ("suffix", "dtype"),
    [("bmp", "u1"), ("tga", "u1"), *((s, t) for s in ("pnm", "jp2") for t in ("u1", "u2"))],
)
@pytest.mark.parametrize("shape", [(9, 12), (9, 12, 3)])
def test_further_formats_keep_their_pixels(suffix, dtype, shape):
    write_image(f"in/a.{suffix}", pixels := noise(shape, dtype))
    assert main(["in", "-o", "out", *SAME]) == 0
    np.testing.assert_allclose(read_image(f"out/a.{suffix}").pixels, pixels, atol=1)
    with Image.open(f"out/a.{suffix}") as peer:
        assert peer.size == (12, 9)


def test_deep_avif_and_a_jpeg_2000_files_boxes_are_read():
    Path("a.avif").write_bytes(
        imagecodecs.avif_encode(photo() * np.uint16(4), 100, bitspersample=10)
    )
    np.testing.assert_allclose(read_image("a.avif").pixels / 256.25, photo(), atol=1)
    write_image("a.jp2", Picture(photo(), icc=ICC, extras={"boxes": [(b"xml ", b"<a/>")]}))
    assert main(["a.jp2", "-o", "b.jp2", *SAME]) == 0
    found = read_image("b.jp2")
    assert (found.icc, found.extras["boxes"]) == (ICC, [(b"xml ", b"<a/>")])


def test_a_format_that_is_only_read_gives_way_to_png():
    Image.fromarray(photo()).save("a.gif")
    assert main(["a.gif", "-o", "out", *SAME]) == 0
    np.testing.assert_array_equal(Image.open("out/a.gif.png"), Image.open("a.gif").convert("RGB"))


def test_a_part_of_an_ome_set_describes_itself_alone():
    planes = noise((4, 12, 14), "u2")
    links = (
        f'<TiffData FirstC="{c}" PlaneCount="4"><UUID FileName="{c}.ome.tif">'
        f"urn:uuid:{c}</UUID></TiffData>"
        for c in range(2)
    )
    xml = (
        '<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" UUID="urn:uuid:1"><Image>'
        '<Pixels DimensionOrder="XYZCT" Type="uint16" SizeX="14" SizeY="12" SizeZ="4" SizeC="2" '
        f'SizeT="1"><Channel Name="DAPI"/><Channel Name="GFP"/>{"".join(links)}'
        "</Pixels></Image></OME>"
    )
    tifffile.imwrite("1.ome.tif", planes, description=xml, metadata=None, photometric="minisblack")
    assert (
        main(["1.ome.tif", "-o", "b.ome.tif", "--psf", "gaussian:0.01,0.01,0.01", *SAME[2:]]) == 0
    )
    with tifffile.TiffFile("b.ome.tif") as file:
        assert file.series[0].axes == "ZYX"
        np.testing.assert_allclose(file.asarray(), planes, atol=1)
        assert [word in file.ome_metadata for word in ("GFP", "DAPI", "FileName")] == [1, 0, 0]


@pytest.mark.parametrize("mode", ["RGB", "CMYK"])
def test_a_damaged_jpeg_is_refused_and_stray_bytes_are_not(mode):
    Image.fromarray(photo()).convert(mode).save(buffer := io.BytesIO(), "JPEG")
    data = buffer.getvalue()
    Path("a.jpg").write_bytes(data[:-2] + bytes(20) + data[-2:])
    assert read_image("a.jpg").pixels.shape[:2] == (64, 96)
    Path("a.jpg").write_bytes(data[:-600] + data[-2:])
    with pytest.raises(FileError, match="damaged"):
        read_image("a.jpg")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["alpha.png", "-o", "b.jpg"], "no room for its alpha"),
        (["pages.tif", "-o", "b.png"], "need a TIFF file"),
        (["wide.png", "-o", "b.webp"], "16383 px a side"),
        (["pages.tif", "-o", "b.tif", "--save-kernel", "k.png"], "saved exactly only as"),
        (["wide.png", "-o", "alpha.png/b.png"], "no folder that can be written"),
        (["wide.png", "-o", "b.png", "--psf", "gaussian:900"], "--max-kernel-size"),
    ],
)
def test_a_refusal_comes_before_the_work(monkeypatch, capsys, arguments, cause):
    write_image("alpha.png", Picture(photo(), photo()[..., 0]))
    write_image("pages.tif", [Picture(photo())] * 2)
    write_image("wide.png", noise((1, 16384), "u1"))
    monkeypatch.setattr(Restorer, "__call__", lambda *_: pytest.fail("the work was begun"))
    assert main(arguments) == 1
    assert cause in capsys.readouterr().err


def test_of_a_stereo_pair_jpeg_takes_the_first(capsys):
    write_image("a.heic", [Picture(photo()), Picture(255 - photo())])
    assert main(["a.heic", "-o", "b.jpg", *SAME]) == 0
    assert "other pictures" in capsys.readouterr().err
    assert abs(read_image("b.jpg").pixels.astype(int) - photo()).mean() < 6
