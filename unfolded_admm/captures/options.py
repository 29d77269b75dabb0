"""What a user says to settle an ambiguous capture."""

from dataclasses import dataclass


@dataclass(frozen=True)
class CaptureOptions:
    """One field for each flag of `unfolded-admm estimate`. None leaves it to the file."""

    index_base: int | None = None
    batch_axes: str | None = None  # "first" or "last"
    cyclic_prefix: int | None = None
    antennas: int | None = None
    users: int | None = None
    constellation: str | None = None
    struct: str | None = None
    ignore: tuple[str, ...] = ()
    adc_bits: int | None = None
    variable: str | None = None
    datatype: str | None = None

    def unused_by_slots(self, *, has_frame: bool, is_bare_iq: bool) -> str | None:
        """The first option that is set although slots, or a stream's bursts, would ignore it."""
        unused = ["index_base", "batch_axes", "users"]
        if not is_bare_iq:
            unused.append("antennas")
        if has_frame:
            unused.append("cyclic_prefix")
        return next((name for name in unused if getattr(self, name) is not None), None)
