"""A small capture made with NumPy alone, and writers that share nothing with the package's."""

import itertools

import h5py
import numpy as np
import pytest
import scipy.io

import unfolded_admm as ua
from unfolded_admm.captures.options import CaptureOptions
from unfolded_admm.captures.reading import read_capture


def make_capture(batch=(5,), shared=False, antennas=3, users=2, bits=2, pilots=True, seed=0):
    """32 bins with data around DC, 4 taps, and a uniform ADC whose levels are ±0.35, ±1.05, ..."""
    rng = np.random.default_rng(seed)

    def normal(*shape):
        return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / 2**0.5

    bins = np.r_[0:7, 26:32]
    taps = normal(*(() if shared else batch), 4, antennas, users) / users**0.5 * 0.7
    known = np.zeros((32, users))
    known[[8, 9, 12, 21, 23]] = rng.choice([-1.0, 1.0], (5, users)) * pilots
    grid = np.broadcast_to(known, (*batch, 32, users)).astype(complex)
    grid[..., bins, :] = (
        rng.choice([1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j], (*batch, 13, users)) / 2**0.5
    )
    spectrum = (np.fft.fft(taps, 32, axis=-3) @ grid[..., None])[..., 0]
    received = np.fft.ifft(spectrum, axis=-2, norm="ortho") + 0.1 * normal(*spectrum.shape)
    levels = 0.7 * (np.arange(2**bits) - (2**bits - 1) / 2)
    real, imag = (
        levels[np.abs(part[..., None] - levels).argmin(-1)]
        for part in (received.real, received.imag)
    )
    capture = {"samples": real + 1j * imag, "taps": taps, "data_subcarriers": bins}
    capture |= {"noise_power": 0.01, "adc_levels": levels, "constellation": "qpsk"}
    return capture | ({"pilots": known} if pilots else {})


def as_matlab_holds_it(value):
    if isinstance(value, dict):
        return {name: as_matlab_holds_it(field) for name, field in value.items()}
    if isinstance(value, str):
        return value
    array = np.atleast_2d(value)
    while array.ndim > 2 and array.shape[-1] == 1:
        array = array[..., 0]
    return array.astype(float) if array.dtype == np.int64 else array


def fill_hdf5(group, variables):
    for name, value in variables.items():
        if isinstance(value, dict):
            fill_hdf5(group.create_group(name), value)
            kind = "struct"
        elif isinstance(value, str):
            group[name], kind = np.array([[ord(letter)] for letter in value], np.uint16), "char"
        elif value.size == 0:
            group[name], kind = np.array(value.shape, np.uint64), "double"
            group[name].attrs["MATLAB_empty"] = np.uint8(1)
        elif value.dtype == bool:
            group[name], kind = value.T.astype(np.uint8), "logical"
        else:
            if np.iscomplexobj(value):
                value = np.rec.fromarrays([value.real, value.imag], names="real,imag")
            group.create_dataset(name, data=value.T, compression="gzip")
            kind = "double"
        group[name].attrs["MATLAB_class"] = np.bytes_(kind)


@pytest.fixture
def make():
    return make_capture


@pytest.fixture
def save(tmp_path):
    """save(variables, "npz" | "6" | "7" | "7.3") gives a path. None leaves a variable out."""
    numbers = itertools.count()

    def save(variables, kind):
        variables = {name: value for name, value in variables.items() if value is not None}
        path = tmp_path / f"capture{next(numbers)}.{'npz' if kind == 'npz' else 'mat'}"
        if kind == "npz":
            np.savez_compressed(path, **variables)
        elif kind == "7.3":
            with h5py.File(path, "w", userblock_size=512) as file:
                fill_hdf5(file, as_matlab_holds_it(variables))
            with path.open("rb+") as file:
                file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
        else:
            scipy.io.savemat(path, as_matlab_holds_it(variables), do_compression=kind == "7")
        return path

    return save


@pytest.fixture(params=["npz", "6", "7", "7.3"])
def kind(request):
    return request.param


@pytest.fixture
def estimate(save):
    """The LMMSE estimate from variables: through a file of a kind, or without one directly."""

    def estimate(variables, kind=None, **options):
        if kind is None:
            observation = ua.Observation(**variables)
        else:
            observation = read_capture(
                save(variables, kind), CaptureOptions(**options)
            ).observation()
        result = ua.load("lmmse")(observation)
        return np.concatenate([result.signal.numpy(), result.symbols.numpy()], -1)

    return estimate
