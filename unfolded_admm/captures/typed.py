"""The values of a frame description, from the text that a user typed."""

import difflib
import re
from typing import Any

import numpy as np

NONE = ("", "~", "null", "none")


def bins(name: str, value: Any, size: int) -> list[int]:
    """From whole numbers and ranges such as -26..-1 or 0..62/2, which include both ends."""
    listed: list[int] = []
    for word in words(name, value, only_whole=True):
        found = re.fullmatch(r"([+-]?\d{1,9})(?:\.\.([+-]?\d{1,9})(?:/([1-9]\d*))?)?", word)
        first, last = (int(found[1]), int(found[2] or found[1])) if found else (size, size)
        if found is None or not -size <= first <= last < size:
            raise ValueError(
                f"{name} has {word!r}. Give bins from {-size // 2} to {size - 1}, with DC at 0, "
                "or ascending ranges such as -26..-1, or 0..62/2 for every second bin."
            )
        listed += [bin_ % size for bin_ in range(first, last + 1, int(found[3] or 1))]
    if len(set(listed)) < len(listed):
        raise ValueError(f"{name} names a bin twice. Bin -1 is the same as bin {size - 1}.")
    return listed


def numbers(name: str, value: Any, only_whole: bool = False) -> np.ndarray:
    texts = words(name, value, only_whole)
    try:
        found = np.array([complex(re.sub("i$", "j", text)) for text in texts])
    except ValueError:
        found = np.empty(0)
    if not len(found) or not np.isfinite(found).all():
        raise ValueError(f"{name} is {value!r:.60}. Give numbers such as 1 -1 0.7+0.7j.")
    return found


def words(name: str, value: Any, only_whole: bool = False) -> list[str]:
    """Values are parted by spaces, or by commas that cannot be decimal ones."""
    parts = value if isinstance(value, list) else [value]
    if not all(isinstance(part, str) for part in parts):
        raise ValueError(f"{name} is nested. Give one line of values, with spaces between them.")
    text = " ".join(parts).replace("−", "-")
    # A word with a decimal point is a list, and so is one like -3,-1,1,3 without a 0 in front.
    for word in [] if only_whole else re.split(r",?\s+", text.rstrip(",")):
        listed = re.fullmatch(r"([+-]?[1-9]\d*,){2,}[+-]?[1-9]\d*", word)
        if "." not in word and re.search(r"(^|\d),\d", word) and not listed:
            raise ValueError(
                f"{name} has {word!r:.40}, which could be one number or two. Write a decimal "
                "point, or a space after the comma."
            )
    text = text.replace(",", " ")
    return [] if text.lower() in NONE else text.split()


def each_user(name: str, group: dict[str, Any], key: str, users: int) -> list[str]:
    value = group.get(key, "")
    values = value if isinstance(value, list) else [value] * users
    if len(values) != users or not all(isinstance(one, str) for one in values):
        raise ValueError(
            f"{name}: give {key} once for all users, or as a list of {users}, as the top-level "
            "key users says. A range is written 2..5."
        )
    return values


def whole(entries: dict[str, Any], key: str, least: int, most: int = 1 << 30) -> int:
    found = re.fullmatch(r"\s*(?:(\d{1,10})(?:\.0*)?|0[xX]([\da-fA-F]{1,8}))\s*", str(entries[key]))
    value = -1 if found is None else int(found[1]) if found[1] else int(found[2], 16)
    if not least <= value <= most:
        raise ValueError(
            f"{key} is {entries[key]!r:.40}. Give a whole number from {least} to {most}."
        )
    return value


def check_keys(name: str, entries: Any, needed: str, optional: str) -> None:
    known = needed.split() + optional.split()
    if not isinstance(entries, dict):
        raise ValueError(f"{name} needs lines `key: value`, with the keys {', '.join(known)}.")
    if unknown := [key for key in entries if key not in known]:
        close = "".join(
            f" Is it {k}?" for k in difflib.get_close_matches(unknown[0], known, 1, 0.85)
        )
        raise ValueError(
            f"{name} has the key {unknown[0]!r}. Choose from {', '.join(known)}, and check the "
            f"indentation.{close}"
        )
    if missing := [key for key in needed.split() if key not in entries]:
        raise ValueError(f"{name} lacks {' and '.join(missing)}. Add it.")


def number(name: str, value: Any) -> float:
    texts = words(name, value)
    if len(texts) != 1 or not re.fullmatch(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d{1,2})?", texts[0]):
        raise ValueError(f"{name} is {value!r:.60}. Give one number without a unit, such as 3.5e9.")
    return float(texts[0])


def flag(name: str, value: str) -> bool:
    answers = {"true": True, "yes": True, "on": True, "1": True}
    answers |= {"false": False, "no": False, "off": False, "0": False, "": False}
    if (answer := answers.get(value.strip().lower())) is None:
        raise ValueError(f"{name} is {value!r:.40}. Give true or false.")
    return answer
