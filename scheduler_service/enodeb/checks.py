"""Refuse an argument by its name."""


def require_whole(name: str, value: int, lowest: int, highest: int) -> None:
    """Raise `ValueError` unless the value is a whole number within the limits."""
    if value not in range(lowest, highest + 1):
        raise ValueError(f"{name} should be a whole number from {lowest} to {highest}, not {value}")
