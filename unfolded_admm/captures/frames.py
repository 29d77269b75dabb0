"""A frame description: the arguments of `Slot` that a stream's bursts share, from a YAML file."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from unfolded_admm.captures.bins import MAX_DFT_SIZE
from unfolded_admm.storage.arrays.variable import FileError, check_size
from unfolded_admm.version import check_format_version

FORMAT_VERSION = 1
_NONE = ("", "~", "null", "none")


def read_description(path: Path) -> dict[str, Any]:
    try:
        return _arguments(yaml.load(path.read_bytes(), _TextLoader))
    except yaml.reader.ReaderError:
        raise FileError(f"{path} is not UTF-8 text. Save it as UTF-8.") from None
    except (yaml.YAMLError, RecursionError) as error:
        raise FileError(f"{path} is not valid YAML; indent with spaces. {error}") from None
    except ValueError as error:
        raise FileError(f"{path}: {error}") from None


class _TextLoader(yaml.BaseLoader):
    """Leaves every value as text, so that 010 is ten, and refuses a key that stands twice."""

    def construct_mapping(self, node: Any, deep: bool = False) -> dict[Any, Any]:
        keys = [key.value for key, _ in node.value]
        if twice := [key for key in keys if keys.count(key) > 1]:
            raise ValueError(f"The key {twice[0]} stands twice. Remove one.")
        return super().construct_mapping(node, deep)


def _arguments(top: Any) -> dict[str, Any]:
    if isinstance(top, dict) and "format_version" in top:
        check_format_version("It", _whole(top, "format_version", 1), FORMAT_VERSION)
    optional = "format_version constellation delays adc_levels adc_thresholds noise_power"
    _check_keys("The file", top, "dft_size prefix users patterns symbols", optional)
    size, prefix = _whole(top, "dft_size", 1, MAX_DFT_SIZE), _whole(top, "prefix", 0)
    users = _whole(top, "users", 1, 1024)
    if not isinstance(top["patterns"], dict) or not isinstance(top["symbols"], list):
        raise ValueError("Give patterns as lines `name: ...`, and symbols as lines `- count: ...`.")
    patterns = {name: _pattern(name, entry, size) for name, entry in top["patterns"].items()}

    pilots, data = [], []
    gaps: list[int] = []
    for number, group in enumerate(top["symbols"], 1):
        name = f"Entry {number} of symbols"
        _check_keys(name, group, "count", "prefixes pilots factors data")
        count = _whole(group, "count", 1)
        check_size("The frame", 16 * (len(gaps) + count) * size * users)
        sent = np.zeros((size, users), complex)
        for user, pattern in enumerate(_each_user(name, group, "pilots", users)):
            if pattern not in patterns and pattern.lower() not in _NONE:
                raise ValueError(f"{name} names {pattern!r}. Choose from {', '.join(patterns)}.")
            sent[:, user] = patterns.get(pattern, 0)
        mask = np.zeros((size, users), bool)
        for user, bins in enumerate(_each_user(name, group, "data", users)):
            mask[_bins(f"{name}: data", bins, size), user] = True
        factors = np.resize(_numbers(f"{name}: factors", group.get("factors", "1")), count)
        pilots += [factor * sent for factor in factors]
        data += [mask & ~sent.any(1, keepdims=True)] * count
        prefixes = _numbers(f"{name}: prefixes", group.get("prefixes", str(prefix)))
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
        "constellation": (
            list(map(_constellation, names)) if isinstance(names, list) else _constellation(names)
        ),
    }
    for key in "delays", "adc_levels", "adc_thresholds", "noise_power":
        if key in top:
            arguments[key] = np.real_if_close(_numbers(key, top[key]))
    return arguments


def _pattern(name: str, entry: Any, size: int) -> np.ndarray:
    _check_keys(f"The pattern {name}", entry, "bins values", "")
    bins, values = _bins(f"{name}: bins", entry["bins"], size), _numbers(name, entry["values"])
    if len(values) != len(bins):
        raise ValueError(
            f"The pattern {name} has {len(values)} values for {len(bins)} bins. Give one for each, "
            "with a decimal point and no space inside, as in 0.7-0.7j."
        )
    spectrum = np.zeros(size, complex)
    spectrum[bins] = values
    return spectrum


def _bins(name: str, value: Any, size: int) -> list[int]:
    """From whole numbers and ranges such as -26..-1 or 0..62/2, which include both ends."""
    bins: list[int] = []
    for word in _words(name, value):
        found = re.fullmatch(r"([+-]?\d{1,9})(?:\.\.([+-]?\d{1,9})(?:/([1-9]\d*))?)?", word)
        first, last = (int(found[1]), int(found[2] or found[1])) if found else (size, size)
        if found is None or not -size <= first <= last < size:
            raise ValueError(
                f"{name} has {word!r}. Give bins from {-size // 2} to {size - 1}, with DC at 0, "
                "or ascending ranges such as -26..-1, or 0..62/2 for every second bin."
            )
        bins += [bin_ % size for bin_ in range(first, last + 1, int(found[3] or 1))]
    if len(set(bins)) < len(bins):
        raise ValueError(f"{name} names a bin twice. Bin -1 is the same as bin {size - 1}.")
    return bins


def _numbers(name: str, value: Any) -> np.ndarray:
    words = _words(name, value)
    try:
        numbers = np.array([complex(re.sub("i$", "j", word)) for word in words])
    except ValueError:
        numbers = np.empty(0)
    if not len(numbers) or not np.isfinite(numbers).all():
        raise ValueError(f"{name} is {value!r:.60}. Give numbers such as 1 -1 0.7+0.7j.")
    return numbers


def _words(name: str, value: Any) -> list[str]:
    parts = value if isinstance(value, list) else [value]
    if not all(isinstance(part, str) for part in parts):
        raise ValueError(f"{name} is nested. Give one line of values, with spaces between them.")
    text = " ".join(parts).replace("−", "-").replace(",", " ")
    return [] if text.lower() in _NONE else text.split()


def _constellation(value: Any) -> Any:
    words = _words("constellation", value)
    return _numbers("constellation", value) if len(words) > 1 else "".join(words)


def _each_user(name: str, group: dict[str, Any], key: str, users: int) -> list[str]:
    value = group.get(key, "")
    values = value if isinstance(value, list) else [value] * users
    if len(values) != users or not all(isinstance(one, str) for one in values):
        raise ValueError(f"{name}: give {key} once for all users, or as a list of {users}.")
    return values


def _whole(entries: dict[str, Any], key: str, least: int, most: int = 1 << 30) -> int:
    found = re.fullmatch(r"\s*(\d{1,10})(\.0*)?\s*", str(entries[key]))
    if found is None or not least <= int(found[1]) <= most:
        raise ValueError(
            f"{key} is {entries[key]!r:.40}. Give a whole number from {least} to {most}."
        )
    return int(found[1])


def _check_keys(name: str, entries: Any, needed: str, optional: str) -> None:
    known = needed.split() + optional.split()
    if not isinstance(entries, dict):
        raise ValueError(f"{name} needs lines `key: value`, with the keys {', '.join(known)}.")
    if unknown := [key for key in entries if key not in known]:
        raise ValueError(f"{name} has the key {unknown[0]!r}. Choose from {', '.join(known)}.")
    if missing := [key for key in needed.split() if key not in entries]:
        raise ValueError(f"{name} lacks {' and '.join(missing)}. Add it.")
