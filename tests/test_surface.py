"""A program written against a release keeps working."""

import json
from pathlib import Path

import pytest

from tests import surface

RELEASED = json.loads((Path(__file__).parent / "data" / "surface.json").read_text())


@pytest.mark.parametrize("part", RELEASED)
def test_nothing_released_is_lost(part):
    today = surface.PARTS[part]()
    for owner, entries in RELEASED[part].items():
        assert set(entries) <= set(today.get(owner, ())), owner
        if owner.endswith("()"):
            added = set(today[owner]) - set(entries)
            assert all("=" in entry for entry in added), f"{owner} has a new required parameter"
