"""The columns that group rows: into the two samples, into clusters, or into strata."""

import numpy as np

from kms_jax._tools.spelling import counted, listing
from kms_jax._tools.tables.matching import find_parts
from kms_jax._tools.tables.typing.pooled import Typing, category_key
from kms_jax._tools.tables.variables import refuse_cell


def split_rows(typing: Typing, notes: list[str]) -> dict[str, np.ndarray] | None:
    """The rows of each group of `group_by`, in order of appearance unless the user chose."""
    if (selection := typing.selection).group_by is None:
        return None
    pooled = typing.pool(find_parts(typing, selection.group_by, "--group_by"))
    (codes, keys, spellings), name = pooled.labels, pooled.parts[0].name
    if selection.missing == "error" and (codes < 0).any():
        raise refuse_cell(typing.tables, pooled, int(np.argmax(codes < 0)), selection)
    present = [code for code in dict.fromkeys(codes.tolist()) if code >= 0]
    shown = listing([spellings[code] for code in present])
    if selection.groups:
        by_key = {keys[code]: code for code in present}
        if unknown := [group for group in selection.groups if category_key(group) not in by_key]:
            raise ValueError(f"--groups: column {name!r} has no {unknown[0]!r}. It has {shown}.")
        present = [by_key[category_key(group)] for group in selection.groups]
        if len(present) != 2 or present[0] == present[1]:
            given = listing(selection.groups)
            raise ValueError(f"--groups takes two different values, but got {given}.")
    elif len(present) != 2:
        quoted = (f'"{spellings[c]}"' if "," in spellings[c] else spellings[c] for c in present[:2])
        way_on = f" Choose two, as in {selection.option('groups', ','.join(quoted))}."
        raise ValueError(
            f"--group_by: column {name!r} must have two values, but has {len(present)}: "
            f"{shown}.{way_on * (len(present) > 2)}"
        )
    unused = {
        f"with no {name!r}": int((codes < 0).sum()),
        "of other groups": int(((codes >= 0) & ~np.isin(codes, present)).sum()),
    }
    notes += [f"Left out {counted(count, 'row')} {why}." for why, count in unused.items() if count]
    return {f"{name} = {spellings[code]}": np.flatnonzero(codes == code) for code in present}


def column_codes(typing: Typing, option: str, notes: list[str]) -> np.ndarray | None:
    """A code for each combination of labels in the columns that `clusters` or `strata` names."""
    columns = []
    for name in typing.selection.names_in(option):
        parts = find_parts(typing, name, typing.selection.option(option))
        columns.append(typing.pool(parts).labels.codes)
        if gaps := int((columns[-1] < 0).sum()):
            notes.append(f"Kept together the {counted(gaps, 'row')} with no {name!r}.")
    return np.unique(columns, axis=1, return_inverse=True)[1].ravel() if columns else None


def ranks_within(codes: np.ndarray) -> np.ndarray:
    """How many rows with its code come before each."""
    sizes, ranks = np.bincount(codes), np.empty_like(codes)
    starts = np.repeat(np.cumsum(sizes) - sizes, sizes)
    ranks[np.argsort(codes, kind="stable")] = np.arange(len(codes)) - starts
    return ranks
