"""A frame description that names a 5G NR PUSCH by its parameters."""

import re
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import numpy as np

from unfolded_admm.captures import typed
from unfolded_admm.captures.bins import MAX_DFT_SIZE
from unfolded_admm.storage.arrays.variable import check_size

_OF_CARRIER = "first_carrier_prb extended_prefix slot_numbers"
_OF_USER = (
    "prbs symbols mapping_type mcs_table layers data_id transform_precoding hopping dmrs_ports "
    "dmrs_type dmrs_length dmrs_position dmrs_additional_position dmrs_cdm_groups dmrs_id "
    "dmrs_scid dmrs_boost"
)
# Where Sionna's config has each whole number, and its range.
_NUMBERS = {
    "rnti": ("", "n_rnti", 0, 65535),
    "layers": ("", "num_layers", 1, 4),
    "mcs": ("tb", "mcs_index", 0, 28),
    "mcs_table": ("tb", "mcs_table", 1, 3),
    "data_id": ("tb", "n_id", 0, 1023),
    "dmrs_type": ("dmrs", "config_type", 1, 2),
    "dmrs_length": ("dmrs", "length", 1, 2),
    "dmrs_position": ("dmrs", "type_a_position", 2, 3),
    "dmrs_additional_position": ("dmrs", "additional_position", 0, 3),
    "dmrs_cdm_groups": ("dmrs", "num_cdm_groups_without_data", 1, 3),
    "dmrs_id": ("dmrs", "n_id", 0, 65535),
    "dmrs_scid": ("dmrs", "n_scid", 0, 1),
}
_MOST_USERS = 64


def described(top: dict[str, Any], optional: str) -> dict[str, Any]:
    """The arguments of `Slot`, with `pilots` for each of the `slot_numbers`, and a `schedule`."""
    typed.check_keys("The file", top, "sample_rate_hz pusch", f"{optional} users")
    entries, needed = top["pusch"], "subcarrier_spacing_khz carrier_prbs cell_id mcs rnti"
    typed.check_keys("pusch", entries, needed, f"{_OF_CARRIER} {_OF_USER}")
    if find_spec("sionna") is None:
        raise ValueError("A pusch needs Sionna. Install it: pip install 'sionna-no-rt>=2.2,<3'")
    # These take a while, and few runs need them.
    from unfolded_admm.nr.schedule import Schedule
    from unfolded_admm.nr.user import User
    from unfolded_admm.nr.waveform import Waveform

    nr = import_module("sionna.phy.nr")
    carrier = _carrier(nr, entries)
    rate = typed.number("sample_rate_hz", top["sample_rate_hz"])
    size = rate / (1e3 * carrier.subcarrier_spacing)
    if abs(size - round(size)) > 1e-3 or not 1 <= size <= MAX_DFT_SIZE:
        raise ValueError(
            f"sample_rate_hz is {size:g} times the subcarrier spacing, which is no DFT size. Give "
            "it in Hz, and resample the recording to a rate such as 30.72e6 if it has another."
        )
    users = typed.whole(top, "users", 1, _MOST_USERS) if "users" in top else 1
    keys = [key for key in entries if key in ("mcs", "rnti", *_OF_USER.split())]
    columns = [typed.each_user("pusch", entries, key, users) for key in keys]
    each = [dict(zip(keys, own, strict=True)) for own in zip(*columns, strict=True)]
    slots = carrier.num_slots_per_frame
    numbers = _counted("slot_numbers", entries.get("slot_numbers", f"0..{slots - 1}"), slots)
    check_size("The frame", 16 * 14 * round(size) * users * len(numbers))

    carrier_hz = typed.number("carrier_hz", top["carrier_hz"]) if "carrier_hz" in top else None
    waveform = Waveform.of_standard(carrier, round(size), carrier_hz)
    senders = [
        User(_config(nr, carrier, own), waveform, _hopping(own), None, _boosts(own)) for own in each
    ]
    schedule = Schedule(waveform, senders)
    arguments = {
        k: v.numpy() if hasattr(v, "numpy") else v for k, v in schedule.arguments().items()
    }
    variants: dict[bytes, tuple[np.ndarray, int]] = {}
    for number in numbers:
        pilots = schedule.pilots(number).numpy()
        key = (pilots.round(3) + 0).tobytes()
        variants[key] = pilots, -1 if key in variants else number  # such pilots tell no slot
    every, numbers = map(list, zip(*variants.values(), strict=True))
    return arguments | {"pilots": np.stack(every), "slot_numbers": numbers, "schedule": schedule}


def _carrier(nr: Any, entries: dict[str, Any]) -> Any:
    spacing = typed.whole(entries, "subcarrier_spacing_khz", 15, 960)
    if spacing not in (15, 30, 60, 120, 240, 480, 960):
        raise ValueError(f"subcarrier_spacing_khz is {spacing}. Give 15, 30, 60, 120 or so on.")
    extended = typed.flag("extended_prefix", str(entries.get("extended_prefix", "")))
    return nr.CarrierConfig(
        subcarrier_spacing=spacing,
        n_size_grid=typed.whole(entries, "carrier_prbs", 1, 275),
        n_start_grid=typed.whole({"first_carrier_prb": 0} | entries, "first_carrier_prb", 0, 2199),
        n_cell_id=typed.whole(entries, "cell_id", 0, 1007),
        cyclic_prefix="extended" if extended else "normal",
    )


def _config(nr: Any, carrier: Any, own: dict[str, str]) -> Any:
    config = nr.PUSCHConfig()
    config.carrier, config.mapping_type = carrier, own.get("mapping_type", "A").strip().upper()
    for key, (part, name, least, most) in _NUMBERS.items():
        if key in own:
            value = typed.whole(own, key, least, most)
            setattr(getattr(config, part) if part else config, name, value)
    config.num_antenna_ports = config.num_layers if config.num_layers != 3 else 4
    if config.num_layers == 3:  # Sionna takes three layers only with a precoder, which is not seen
        config.precoding = "codebook"
    if "dmrs_ports" in own:
        config.dmrs.dmrs_port_set = _counted("dmrs_ports", own["dmrs_ports"], 12)
    config.symbol_allocation = _span(own, "symbols", carrier.num_symbols_per_slot)
    if config.mapping_type == "A" and config.symbol_allocation[0]:
        raise ValueError("symbols begins after 0, which needs mapping_type: B.")
    first, config.n_size_bwp = _span(own, "prbs", carrier.n_size_grid)
    config.n_start_bwp = carrier.n_start_grid + first
    return config


def _hopping(own: dict[str, str]) -> str | None:
    precoded = typed.flag("transform_precoding", own.get("transform_precoding", ""))
    if not precoded and own.get("hopping", "neither").lower() != "neither":
        raise ValueError("hopping belongs to transform_precoding. Turn that on, or leave it out.")
    return own.get("hopping", "neither").strip().lower() if precoded else None


def _boosts(own: dict[str, str]) -> bool:
    return typed.flag("dmrs_boost", own.get("dmrs_boost") or "true")


def _span(own: dict[str, str], key: str, count: int) -> list[int]:
    """The first and the number of those that follow one another; all of them by default."""
    listed = _counted(key, own.get(key, f"0..{count - 1}"), count)
    if listed != list(range(listed[0], listed[-1] + 1)):
        raise ValueError(f"{key} is {own[key]!r:.40}. Give one range without gaps, such as 2..9.")
    return [listed[0], len(listed)]


def _counted(key: str, value: Any, count: int) -> list[int]:
    """Different whole numbers from 0 to `count` - 1."""
    try:
        listed = typed.bins(key, value, count)
    except ValueError:
        listed = []
    if not listed or re.search("[-−]", str(value)):
        raise ValueError(
            f"{key} is {value!r:.40}. Give numbers from 0 to {count - 1}, each once, or a range "
            f"such as 0..{count - 1}."
        )
    return listed
