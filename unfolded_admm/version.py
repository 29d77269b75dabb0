"""The package version, stated once, and the one check of stored formats' versions."""

__version__ = "0.4.0"


def check_format_version(
    what: object, found: float, newest: int, error: type[ValueError] = ValueError
) -> None:
    """Refuse `what` if a later release wrote it."""
    if found > newest:
        raise error(
            f"{what} has format version {found:g}, newer than the version {newest} that "
            f"unfolded-admm {__version__} reads. Upgrade the package."
        )
