"""A frame description: the arguments of `Slot` that a stream's bursts share, from a YAML file."""

import itertools
import re
from pathlib import Path
from typing import Any

import numpy as np
import torch
import yaml

from unfolded_admm.captures import pusch, typed
from unfolded_admm.captures.bins import MAX_DFT_SIZE
from unfolded_admm.phy import ofdm
from unfolded_admm.storage.arrays.variable import FileError, check_size
from unfolded_admm.version import check_format_version

FORMAT_VERSION = 3
_OF_RECEIVER = ("delays", "adc_levels", "adc_thresholds", "noise_power")
_OF_ANY_FRAME = f"format_version frequency_offset carrier_hz {' '.join(_OF_RECEIVER)}"


def read_description(path: Path) -> dict[str, Any]:
    """The arguments of `Slot`, and perhaps `sample_rate_hz` and what `pusch.described` adds."""
    try:
        text = path.read_bytes()
        if b"\0" not in text:  # UTF-8, where text from a web page may have no-break spaces
            text = text.replace("\N{NO-BREAK SPACE}".encode(), b" ")
        return _arguments(yaml.load(text, _TextLoader))
    except yaml.reader.ReaderError as error:
        if error.encoding == "unicode":
            raise FileError(
                f"{path} has the control character {error.character:#04x} at position "
                f"{error.position}. Remove it, or save the file as UTF-8."
            ) from None
        raise FileError(f"{path} is not UTF-8 text. Save it as UTF-8.") from None
    except (yaml.YAMLError, RecursionError) as error:
        cure = "indent with spaces" if "'\\t'" in str(error) else "correct it at this place"
        raise FileError(f"{path} is not valid YAML; {cure}. {error}") from None
    except ValueError as error:
        raise FileError(f"{path}: {error}") from None


class _TextLoader(yaml.BaseLoader):
    """Leaves every value as text, so that 010 is ten, and refuses a key that stands twice."""

    def construct_mapping(self, node: Any, deep: bool = False) -> dict[Any, Any]:
        _check_commas([part for pair in node.value for part in pair] * bool(node.flow_style))
        keys = [key.value for key, _ in node.value]
        if twice := [key for key in keys if keys.count(key) > 1]:
            raise ValueError(f"The key {twice[0]} stands twice. Remove one.")
        return super().construct_mapping(node, deep)

    def construct_sequence(self, node: Any, deep: bool = False) -> list[Any]:
        _check_commas(node.value)
        return super().construct_sequence(node, deep)


def _check_commas(nodes: list[Any]) -> None:
    """YAML parts [0,05] and [0,5, 1,5] at each comma. [0,16] stays a list."""
    pairs = [pair for pair in itertools.pairwise(nodes) if all(n.id == "scalar" for n in pair)]
    tight = [(a.value, b.value) for a, b in pairs if b.start_mark.index == a.end_mark.index + 1]
    for before, after in tight:
        digits = "." not in before + after and re.fullmatch(r".*\d,\d.*", f"{before},{after}")
        if digits and (len(tight) < len(pairs) or re.match(r"0\d|\d+ ", after)):
            raise ValueError(
                f"{before},{after} in line {nodes[0].start_mark.line + 1} could be one number or "
                "two. Write a decimal point, or a space after the comma."
            )


def _arguments(top: Any) -> dict[str, Any]:
    if isinstance(top, dict) and "format_version" in top:
        check_format_version("It", typed.whole(top, "format_version", 1), FORMAT_VERSION)
    described = pusch.described if isinstance(top, dict) and "pusch" in top else _listed
    arguments = described(top, _OF_ANY_FRAME)
    for key in _OF_RECEIVER:
        if key in top:
            arguments[key] = np.real_if_close(typed.numbers(key, top[key]))
    for key in "frequency_offset", "sample_rate_hz":
        if key in top:
            arguments[key] = typed.number(key, top[key])
    return arguments


def _listed(top: Any, optional: str) -> dict[str, Any]:
    """From a description that lists its pilots and symbols."""
    optional += " constellation dft_spread rotations sample_rate_hz"
    typed.check_keys("The file", top, "dft_size prefix users patterns symbols", optional)
    size, prefix = typed.whole(top, "dft_size", 1, MAX_DFT_SIZE), typed.whole(top, "prefix", 0)
    users = typed.whole(top, "users", 1, 1024)
    if not isinstance(top["patterns"], dict) or not isinstance(top["symbols"], list):
        raise ValueError("Give patterns as lines `name: ...`, and symbols as lines `- count: ...`.")
    patterns = {name: _pattern(name, entry, size) for name, entry in top["patterns"].items()}

    groups = [group for group in top["symbols"] if isinstance(group, dict) and "count" in group]
    check_size("The frame", 16 * sum(typed.whole(g, "count", 1) for g in groups) * size * users)
    pilots, data = [], []
    gaps: list[int] = []
    for number, group in enumerate(top["symbols"], 1):
        name = f"Entry {number} of symbols"
        typed.check_keys(name, group, "count", "prefixes pilots factors data")
        count = typed.whole(group, "count", 1)
        sent = np.zeros((size, users), complex)
        for user, pattern in enumerate(typed.each_user(name, group, "pilots", users)):
            if pattern not in patterns and pattern.lower() not in typed.NONE:
                raise ValueError(f"{name} names {pattern!r}. Choose from {', '.join(patterns)}.")
            sent[:, user] = patterns.get(pattern, 0)
        mask = np.zeros((size, users), bool)
        for user, bins in enumerate(typed.each_user(name, group, "data", users)):
            mask[typed.bins(f"{name}: data", bins, size), user] = True
        factors = np.resize(typed.numbers(f"{name}: factors", group.get("factors", "1")), count)
        pilots += [factor * sent for factor in factors]
        data += [mask & ~sent.any(1, keepdims=True)] * count
        prefixes = typed.numbers(f"{name}: prefixes", group.get("prefixes", str(prefix)), True)
        if (prefixes != abs(prefixes).round()).any():
            raise ValueError(f"{name} has prefixes that are not whole numbers from 0 on.")
        gaps += np.resize(prefixes.real.astype(int), count).tolist()
    if not gaps:
        raise ValueError("symbols is empty. List the frame's symbols, as in `- count: 2`.")

    allocation, names = np.array(data), top.get("constellation", "qpsk")
    arguments = {
        "pilots": np.array(pilots),
        "data": allocation[..., 0] if (allocation == allocation[..., :1]).all() else allocation,
        "prefix": prefix,
        "starts": np.cumsum(np.array(gaps) + size) - gaps[0] - size,
        "constellation": _constellation(names),
    }
    if "dft_spread" in top:
        flags = typed.each_user("The file", top, "dft_spread", users)
        arguments["dft_spread"] = [typed.flag("dft_spread", flag) for flag in flags]
    if "rotations" in top or "carrier_hz" in top:
        arguments["rotations"] = _rotations(top, arguments["starts"])
    return arguments


def _rotations(top: dict[str, Any], starts: np.ndarray) -> np.ndarray:
    if "carrier_hz" not in top:
        return typed.numbers("rotations", top["rotations"])
    if "rotations" in top or "sample_rate_hz" not in top:
        raise ValueError("Give carrier_hz together with sample_rate_hz, and without rotations.")
    carrier, rate = (typed.number(key, top[key]) for key in ("carrier_hz", "sample_rate_hz"))
    if rate < 1e3 or 0 != carrier < 1e5:
        raise ValueError("Give carrier_hz and sample_rate_hz in Hz, as in 3.5e9 and 30.72e6.")
    return ofdm.carrier_rotations(torch.from_numpy(starts), carrier, rate).numpy()


def _pattern(name: str, entry: Any, size: int) -> np.ndarray:
    typed.check_keys(f"The pattern {name}", entry, "bins values", "")
    bins, values = (
        typed.bins(f"{name}: bins", entry["bins"], size),
        typed.numbers(name, entry["values"]),
    )
    if len(values) != len(bins):
        raise ValueError(
            f"The pattern {name} has {len(values)} values for {len(bins)} bins. Give one for each, "
            "with a decimal point and no space inside, as in 0.7-0.7j."
        )
    spectrum = np.zeros(size, complex)
    spectrum[bins] = values
    return spectrum


def _constellation(value: Any) -> Any:
    """A name, or points, or a list with one of these for each user."""
    if isinstance(value, list) and not all(_is_point(one) for one in value):
        return list(map(_constellation, value))
    words = typed.words("constellation", value)
    points = len(words) > 1 and all(map(_is_point, words))
    return typed.numbers("constellation", value) if points else " ".join(words)


def _is_point(value: Any) -> bool:
    return isinstance(value, str) and bool(re.fullmatch(r"[\d.+−eEij-]+", value))
