"""Streams as SDRs and the sigmf package write them."""

import gzip
import hashlib
import json
import re
import shutil
import tarfile
from pathlib import Path

import numpy as np
import pytest
import sigmf

from benchmarks.streams import draw, frame_of
from unfolded_admm.captures import levels
from unfolded_admm.captures.options import CaptureOptions
from unfolded_admm.captures.streams import open_recording
from unfolded_admm.commands import estimate

PARTS = np.random.default_rng(0).integers(-100, 100, (50, 2, 2))
Y = PARTS @ [1, 1j]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(name="a", data=None, captures=(), **core):
    top = {"datatype": "ci16_le", "num_channels": 2} | core
    meta = {"global": {f"core:{k}": v for k, v in top.items()}, "captures": list(captures)}
    Path(f"{name}.sigmf-meta").write_text(json.dumps(meta), "utf-8-sig")
    Path(f"{name}.sigmf-data").write_bytes(PARTS.astype("<i2").tobytes() if data is None else data)


def samples(name, **options):
    recording = open_recording(Path(name), CaptureOptions(**options))
    recording.verify()
    return np.concatenate([recording.read(0, 7), recording.read(7, recording.length)])


@pytest.mark.parametrize("order", ["_le", "_be"])
@pytest.mark.parametrize("kind", ["f32", "f64", "i8", "i16", "i32", "u8", "u16", "u32"])
def test_every_datatype(kind, order):
    bits = int(kind[1:])
    codes = PARTS + (kind[0] == "u") * 2 ** (bits - 1)
    dtype = f"{'<' if order == '_le' else '>'}{kind[0]}{bits // 8}"
    write(data=codes.astype(dtype).tobytes(), datatype=f"c{kind}{order * (bits > 8)}")
    np.testing.assert_array_equal(samples("a.sigmf-data"), Y)


def test_headers_trailing_bytes_and_an_upper_case_hash():
    first, second = (part.astype("<i2").tobytes() for part in (PARTS[:20], PARTS[20:]))
    data = b"head" + first + b"abc" + second + b"end"
    captures = [{"core:sample_start": s, "core:header_bytes": n} for s, n in [(0, 4), (20, 3)]]
    write("a", data, captures, trailing_bytes=3, sha512=hashlib.sha512(data).hexdigest().upper())
    np.testing.assert_array_equal(samples("a.sigmf-meta"), Y)


def test_a_recording_that_stops_within_a_sample():
    write(data=PARTS.astype("<i2").tobytes()[:-3])
    with pytest.warns(UserWarning, match="within a sample"):
        np.testing.assert_array_equal(samples("a.sigmf-meta"), Y[:-1])


@pytest.mark.parametrize("suffix", [".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip"])
def test_the_sigmf_packages_archives(suffix):
    write()
    about = {"core:datatype": "ci16_le", "core:num_channels": 2}
    file = sigmf.SigMFFile(data_file="a.sigmf-data", global_info=about)
    file.add_capture(0)
    file.tofile(f"b{suffix}")
    np.testing.assert_array_equal(samples(f"b{suffix}"), Y)


def test_a_collection_and_an_archive_of_several_are_one_array():
    Path("in").mkdir()
    for antenna, name in enumerate(["rx2", "rx10"]):
        write(f"in/{name}", PARTS[:, antenna].astype("<i2").tobytes(), num_channels=1)
    shutil.move(shutil.make_archive("b", "gztar", ".", "in"), "b.sigmf.gz")
    np.testing.assert_array_equal(samples("b.sigmf.gz"), Y)
    listed = {"collection": {"core:streams": [{"name": "rx10"}, ["rx2", "hash"]]}}
    Path("in/c.sigmf-collection").write_text(json.dumps(listed))
    shutil.move(shutil.make_archive("c", "tar", ".", "in"), "c.sigmf")
    for name in "in/c.sigmf-collection", "c.sigmf":
        np.testing.assert_array_equal(samples(name), Y[:, ::-1])


@pytest.mark.parametrize(
    ("name", "dtype", "zero", "datatype"),
    [
        ("gqrx_20240101_100000000_1920000_fc.raw", "<f4", 0, None),
        ("rtl.CU8", "u1", 128, None),
        ("hackrf.cs8", "i1", 0, None),
        ("other.dat", ">i2", 0, "ci16_be"),
    ],
)
def test_bare_iq(name, dtype, zero, datatype):
    (PARTS + zero).astype(dtype).tofile(name)
    np.testing.assert_array_equal(samples(name, datatype=datatype, antennas=2), Y)


@pytest.mark.parametrize(
    ("core", "message"),
    [
        ({"dataset": "../a.sigmf-data"}, "in the metadata's folder"),
        ({"sha512": "0" * 128}, "damaged or changed"),
        ({"datatype": "rf32_le"}, "real samples"),
        ({"datatype": "complex64"}, "is unknown"),
        ({"num_channels": 2000}, "the limit is"),
        ({"num_channels": "2"}, "does not allow"),
        ({"num_channels": True}, "whole number"),
        ({"offset": 1e300}, "whole number"),
        ({"offset": 0.5}, "whole number"),
        ({"offset": float("nan")}, "whole number"),
        ({"trailing_bytes": 10**6}, "no whole sample"),
    ],
)
def test_each_fault_has_its_own_message(core, message):
    write(**core)
    with pytest.raises(ValueError, match=message):
        samples("a.sigmf-meta")


def test_an_archive_that_would_expand_too_far_or_is_cut_is_refused():
    member = tarfile.TarInfo("z/z.sigmf-data")
    member.size = 300 << 20
    Path("z.sigmf.gz").write_bytes(gzip.compress(member.tobuf() + bytes(1 << 20)))
    with pytest.raises(ValueError, match="limit of 500 times"):
        samples("z.sigmf.gz")
    Path("y.sigmf.gz").write_bytes(Path("z.sigmf.gz").read_bytes()[:30])
    with pytest.raises(ValueError, match="cut short"):
        samples("y.sigmf.gz")


@pytest.mark.parametrize(("codes", "moved"), [(np.floor, 0.5), (np.round, 0), (np.ceil, 0)])
def test_only_a_truncating_adcs_codes_are_moved(codes, moved):
    y = codes(np.random.default_rng(0).normal(size=(500, 2))).clip(-2, 1) @ [1, 1j]
    np.testing.assert_array_equal(levels.centred(y), y + moved * (1 + 1j))


def test_a_burst_across_a_declared_gap_is_left_out(capsys):
    frame = frame_of("preamble", 14)
    y, firsts, _ = draw(np.random.default_rng(0), frame, 2, 20, gap=300)
    captures = [{"core:sample_start": 0}, {"core:sample_start": 900, "core:global_index": 950}]
    y = np.delete(y, np.s_[900:950], 0).astype(np.complex64)
    write("a", y.tobytes(), captures, datatype="cf32_le", num_channels=4)
    np.savez("f.npz", **frame)
    estimate.main(["a.sigmf-meta", "--frame=f.npz", "-o=o.npz", "--estimator=lmmse"])
    assert "gap at sample 900" in capsys.readouterr().err
    assert np.load("o.npz")["burst_starts"] == pytest.approx([firsts[1] - 54], abs=3)


@pytest.mark.parametrize(
    ("core", "extra", "message"),
    [
        ({"sample_rate": 2e6}, "sample_rate_hz: 1e6", "resample"),
        ({}, "", "the frame takes 1,028 samples"),
        ({"num_channels": 1024}, "", "over the limit"),
    ],
)
def test_what_cannot_work_is_refused_before_the_search(core, extra, message, capsys):
    write(data=bytes(4096), **core)
    Path("f.yaml").write_text(
        "dft_size: 512\nprefix: 4\nusers: 1\npatterns: {p: {bins: 1 2, values: 1 1}}\n"
        f"symbols: [{{count: 1, pilots: p}}, {{count: 1, data: 1 2}}]\n{extra}"
    )
    with pytest.raises(SystemExit):
        estimate.main(["a.sigmf-meta", "--frame=f.yaml", "-o=o.npz"])
    said = capsys.readouterr().err
    assert message in said
    assert "Searching" not in said


@pytest.mark.parametrize(("bits", "datatype", "dtype"), [(2, "cu8", "u1"), (12, "cu16_le", "<u2")])
def test_a_shorter_adcs_codes_in_unsigned_words(bits, datatype, dtype, capsys):
    frame = frame_of("preamble", 14)
    y, _, sent = draw(np.random.default_rng(0), frame, 1, 25)
    codes = np.floor(y.view(float) * (1 if bits == 2 else 300)) + 2 ** (bits - 1)
    data = codes.clip(0, 2**bits - 1).astype(dtype).tobytes()
    write(data=data, datatype=datatype, num_channels=4)
    np.savez("f.npz", **frame)
    estimate.main(["a.sigmf-meta", "--frame=f.npz", "-o=o.npz"])
    assert ((np.load("o.npz")["llr"] > 0) != sent)[:, frame["data"]].mean() < 0.005
    assert "DC offset" not in capsys.readouterr().err


def write_spelt(name, offset, *captures):
    """Each capture is text such as `sample_start:2e1`, whose numbers stay as they are spelt."""
    write(name, offset="OFFSET", captures=["CAPTURES"])
    objects = (re.sub(r"(\w+):", r'"core:\1":', "{" + capture + "}") for capture in captures)
    text = (meta := Path(f"{name}.sigmf-meta")).read_text("utf-8-sig")
    meta.write_text(text.replace('"OFFSET"', offset).replace('"CAPTURES"', ",".join(objects)))


@pytest.mark.parametrize(
    ("offset", "first", "second", "breaks"),
    [
        ("1000", "sample_start:1000", "sample_start:1020, global_index:1020", ()),
        ("1e3", "sample_start:1000.0", "sample_start:1.02e3, global_index:1021", (20,)),
        ("1000", "sample_start:1000, global_index:5", "sample_start:1020, global_index:25", ()),
        ("0", "sample_start:0, global_index:500", "sample_start:20", ()),
        ("1e18", "sample_start:1e18", f"sample_start:{10**18 + 20}.0, global_index:2e18", (20,)),
        ("0", "global_index:1e18", f"sample_start:20, global_index:{10**18 + 20}.0", ()),
        ("0", "frequency:3.5e9", "sample_start:20, frequency:3500000000", ()),
        ("0", "frequency:3.5e9", "sample_start:20, frequency:null", ()),
        ("0", "frequency:3.5e9", "sample_start:20, frequency:3500000001", (20,)),
    ],
)
def test_only_a_real_gap_or_retuning_is_a_break(offset, first, second, breaks):
    write_spelt("a", offset, first, second)
    assert open_recording(Path("a.sigmf-meta"), CaptureOptions()).breaks == breaks


@pytest.mark.filterwarnings("error")
def test_recordings_begin_together_however_they_spell_it():
    write_spelt("a", "1000", "sample_start:1000, frequency:3.5e9")
    write_spelt("b", "0", "sample_start:10, global_index:1.01e3, frequency:3500000000")
    listed = {"collection": {"core:streams": [{"name": "a"}, {"name": "b"}]}}
    Path("c.sigmf-collection").write_text(json.dumps(listed))
    assert samples("c.sigmf-collection").shape == (50, 4)
