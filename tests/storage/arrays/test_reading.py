"""Real MATLAB files read as SciPy reads them; oversized, damaged and pickled ones are refused."""

import io
import struct
import tracemalloc
import zipfile
import zlib
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_array_equal

from unfolded_admm.storage.arrays.reading import read_arrays
from unfolded_admm.storage.arrays.writing import write_arrays

# SciPy ships files that MATLAB itself wrote, in both byte orders.
MATLAB_FILES = Path(scipy.io.matlab.__file__).parent / "tests" / "data"
needs_matlab_files = pytest.mark.skipif(not MATLAB_FILES.is_dir(), reason="SciPy has no test data")


@needs_matlab_files
@pytest.mark.parametrize("release", ["6.1_SOL2", "6.5.1_GLNX86", "7.4_GLNX86"])
def test_matlabs_own_files_read_as_scipy_reads_them(release):
    for name in "testcomplex", "test3dmatrix", "testminus", "teststring", "testonechar":
        path = MATLAB_FILES / f"{name}_{release}.mat"
        assert_array_equal(read_arrays(path, [name]).values[name], scipy.io.loadmat(path)[name])
    path = MATLAB_FILES / f"teststruct_{release}.mat"
    expected = scipy.io.loadmat(path)["teststruct"][0, 0]
    values = read_arrays(path, expected.dtype.names).values
    for name in expected.dtype.names:
        assert_array_equal(values[name], expected[name])


@needs_matlab_files
def test_matlabs_own_hdf5_file_has_its_axes_put_back():
    values = read_arrays(MATLAB_FILES / "testhdf5_7.4_GLNX86.mat", ["testdouble"]).values
    np.testing.assert_allclose(values["testdouble"], np.pi / 4 * np.arange(9)[None])


def declare_in_npz(path, shape):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f8", "fortran_order": False, "shape": shape}
    )
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("samples.npy", header.getvalue())


def declare_in_mat5(path, shape, variables=None):
    plain = io.BytesIO()
    scipy.io.savemat(plain, variables or {"samples": np.ones((3, 7))})
    element = plain.getvalue()[128:].replace(struct.pack("<2i", 3, 7), struct.pack("<2i", *shape))
    packed = zlib.compress(element)
    path.write_bytes(plain.getvalue()[:128] + struct.pack("<2I", 15, len(packed)) + packed)


def declare_in_mat5_struct(path, shape):
    declare_in_mat5(path, shape, {"rx": {"samples": np.ones((3, 7))}})


def declare_in_mat73(path, shape):
    write_arrays(path, {"x": 1.0}, "7.3")
    with h5py.File(path, "r+") as file:
        file.create_dataset("samples", shape, "f8", chunks=(64, 64), compression="gzip")


@pytest.mark.parametrize("shape", [(10**6, 10**6), (10**4, 10**4)])
@pytest.mark.parametrize(
    "declare", [declare_in_npz, declare_in_mat5, declare_in_mat5_struct, declare_in_mat73]
)
def test_a_small_file_that_declares_a_huge_array_is_refused_unread(declare, shape, tmp_path):
    declare(path := tmp_path / "huge.mat", shape)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=r"samples would .* over the limit"):
            read_arrays(path, ["samples"])
        assert tracemalloc.get_traced_memory()[1] < 10e6
    finally:
        tracemalloc.stop()


def test_a_huge_cell_beside_the_samples_is_never_built(tmp_path):
    cell = np.full((3, 7), 1.0, object)
    declare_in_mat5(tmp_path / "a.mat", (10**6, 10**6), {"rx": {"log": cell, "samples": 2.0}})
    assert read_arrays(tmp_path / "a.mat", ["samples"]).values["samples"] == 2


class Touches:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_nothing_is_unpickled(tmp_path):
    np.savez(path := tmp_path / "a.npz", samples=np.ones(2), taps=Touches(tmp_path / "ran"))
    assert list(read_arrays(path, ["samples"]).values) == ["samples"]
    with pytest.raises(ValueError, match="taps is a pickled Python object"):
        read_arrays(path, ["samples", "taps"])
    assert not (tmp_path / "ran").exists()


def test_a_pickled_dict_of_variables_is_explained(tmp_path):
    np.savez(tmp_path / "a.npz", {"samples": np.ones(2)})
    with pytest.raises(ValueError, match=r"np.savez\(path, \*\*variables\)"):
        read_arrays(tmp_path / "a.npz", ["samples"])


def test_links_to_other_files_are_not_followed(tmp_path):
    write_arrays(other := tmp_path / "other.mat", {"x": 1.0}, "7.3")
    write_arrays(path := tmp_path / "a.mat", {"x": 1.0}, "7.3")
    with h5py.File(path, "r+") as file:
        file["samples"] = h5py.ExternalLink(other, "x")
        file.create_dataset("taps", (8,), "u1", external=[(other, 0, 8)])
    for name in "samples", "taps":
        with pytest.raises(ValueError, match="never followed"):
            read_arrays(path, [name])


@pytest.mark.filterwarnings("ignore:.* is not read")
@pytest.mark.parametrize("kind", ["npz", "6", "7", "7 in a struct", "7.3"])
def test_a_cut_or_corrupted_file_raises_value_error_alone(kind, tmp_path):
    rng, path = np.random.default_rng(0), tmp_path / ("a.npz" if kind == "npz" else "a.mat")
    variables = {"constellation": "qpsk", "samples": rng.normal(size=(4, 6)).view(complex)}
    if kind in ("npz", "7.3"):
        write_arrays(path, variables, kind)
    else:
        stored = {"rx": variables} if "struct" in kind else variables
        scipy.io.savemat(path, stored, do_compression=kind != "6")
    whole = path.read_bytes()
    for length in rng.integers(len(whole) // 2, len(whole) - 8, 10):
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match=r"a\.(npz|mat)"):
            read_arrays(path, ["samples", "constellation"])
    for position in rng.integers(128, len(whole), 0 if kind == "7.3" else 60):
        path.write_bytes(whole[:position] + bytes([whole[position] ^ 0x55]) + whole[position + 1 :])
        try:
            values = read_arrays(path, ["samples", "constellation"]).values
        except ValueError:
            continue
        if kind != "6":  # the others have checksums
            assert_array_equal(values["samples"], variables["samples"])


@pytest.mark.parametrize("content", [b"", b"# Created by Octave 7.3.0\n# name: samples\n"])
def test_another_format_gets_the_line_that_saves_it(content, tmp_path):
    (tmp_path / "a.mat").write_bytes(content)
    with pytest.raises(ValueError, match=r"save\('-v7'"):
        read_arrays(tmp_path / "a.mat", ["samples"])
