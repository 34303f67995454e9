"""Brings the description in a saved monitor from each format version to the next, in place."""

from typing import Any


def _from_1(entries: dict[str, Any]) -> None:
    """Version 1 had no guard, one decimal mark for the table, and at most one unit for a column."""
    entries["guard"] = None
    encoder = entries["encoder"]["fields"]
    thousands = "." if encoder.pop("decimal") == "," else ","
    for field in (part["fields"] for part in encoder["fields"]):
        unit = field.pop("unit")
        field |= {"thousands": thousands, "units": [unit] if unit else []}


MIGRATIONS = (_from_1,)
