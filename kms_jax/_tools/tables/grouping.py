"""The columns that group rows: into the two samples, into clusters, or into strata."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from kms_jax._boundary.frames import column_key
from kms_jax._boundary.labels import label_codes
from kms_jax._tools.tables.matching import LeftOut, find_column
from kms_jax._tools.tables.reading.table import Table, counted, listing
from kms_jax._tools.tables.selection import Selection
from kms_jax._tools.tables.typing.pooled import Categories, Pooled, Typing, category_key
from kms_jax._tools.tables.typing.roles import IDENTIFIERS
from kms_jax._tools.tables.variables import refuse_cell


class Roles(NamedTuple):
    # The rows of each sample, where one table holds both.
    groups: dict[str, np.ndarray] | None
    clusters: np.ndarray | None
    strata: np.ndarray | None
    # Why each of these columns is not compared, by its key. None needs no mention.
    reasons: dict[str, str | None]
    notes: list[str]


def _column_names(given: Any) -> list[str]:
    if isinstance(given, str | int):
        return [str(given)]
    is_list = isinstance(given, list | tuple) and all(isinstance(entry, str) for entry in given)
    return list(given) if is_list else []


def names_columns(selection: Selection) -> bool:
    return bool(_column_names(selection.clusters) or _column_names(selection.strata))


def _labels(column: Pooled) -> Categories:
    """Its categories, but 1 and 1.00 are one label."""
    found, values = column.categories, column.numbers.values
    # Such as the label `none` among numbers.
    has_words = ((found.codes >= 0) & np.isnan(values)).any()
    if not column.is_numeric or has_words or column.notation.units:
        return found
    # Long identifiers have more digits than a float.
    if np.abs(np.nan_to_num(values)).max() >= 2**53:
        return found
    present = found.codes >= 0
    _, first, inverse = np.unique(values[present], return_index=True, return_inverse=True)
    return found._replace(codes=_scatter(found.codes[present][first][inverse], present))


def _scatter(codes: np.ndarray, present: np.ndarray) -> np.ndarray:
    whole = np.full(len(present), -1)
    whole[present] = codes
    return whole


def _split(
    table: Table, pooled: Pooled, selection: Selection
) -> tuple[dict[str, np.ndarray], list[str]]:
    """The rows of each of the two groups, in order of appearance unless the user chose."""
    (codes, keys, spellings), column = _labels(pooled), pooled.parts[0]
    if selection.missing == "error" and (codes < 0).any():
        raise refuse_cell([table], pooled, int(np.argmax(codes < 0)), selection)
    first_rows = np.full(len(keys) + 1, len(codes))
    np.minimum.at(first_rows, codes, np.arange(len(codes)))
    present = [
        int(code) for code in codes[np.sort(first_rows[first_rows < len(codes)])] if code >= 0
    ]
    shown = listing([spellings[code] for code in present])
    if selection.groups:
        by_key = {keys[code]: code for code in present}
        if unknown := [group for group in selection.groups if category_key(group) not in by_key]:
            raise ValueError(
                f"--groups: column {column.name!r} has no {unknown[0]!r}. It has {shown}."
            )
        present = [by_key[category_key(group)] for group in selection.groups]
        if len(present) != 2 or present[0] == present[1]:
            raise ValueError(
                f"--groups takes two different values, but got {listing(selection.groups)}."
            )
    elif len(present) != 2:
        quoted = (
            f'"{spelled}"' if "," in spelled else spelled
            for spelled in map(spellings.__getitem__, present[:2])
        )
        way_on = f" Choose two, as in {selection.option('groups', ','.join(quoted))}."
        raise ValueError(
            f"--group_by: column {column.name!r} must have two values, but has {len(present)}: "
            f"{shown}.{way_on * (len(present) > 2)}"
        )
    unused = {
        f"with no {column.name!r}": int((codes < 0).sum()),
        "of other groups": int(((codes >= 0) & ~np.isin(codes, present)).sum()),
    }
    notes = [f"Left out {counted(count, 'row')} {why}." for why, count in unused.items() if count]
    return {f"{column.name} = {spellings[c]}": np.flatnonzero(codes == c) for c in present}, notes


def find_roles(tables: Sequence[Table], typing: Typing, selection: Selection) -> Roles:
    files, groups, notes = typing.files, None, list[str]()
    reasons: dict[str, str | None] = {}
    if selection.group_by is not None:
        column = find_column(tables[0], files[0], selection.group_by, "--group_by")
        groups, notes = _split(tables[0], typing.pool([column]), selection)
        reasons[column_key(column.name)] = None
    if selection.by is not None:
        reasons[column_key(find_column(tables[0], files[0], selection.by, "by").name)] = None

    def codes_of(option: str) -> np.ndarray | None:
        columns = []
        for name in _column_names(getattr(selection, option)):
            parts = [
                find_column(table, columns, name, selection.option(option))
                for table, columns in zip(tables, files, strict=True)
            ]
            reasons.setdefault(column_key(parts[0].name), option)
            columns.append(_labels(typing.pool(parts)).codes)
            if gaps := int((columns[-1] < 0).sum()):
                notes.append(f"Kept together the {counted(gaps, 'row')} with no {name!r}.")
        return np.unique(columns, axis=1, return_inverse=True)[1].ravel() if columns else None

    return Roles(groups, codes_of("clusters"), codes_of("strata"), reasons, notes)


def given_labels(name: str, given: Any, sizes: Sequence[int]) -> np.ndarray | None:
    """Codes for labels that the user gave directly, and not as a column."""
    return None if given is None or _column_names(given) else label_codes(name, given, sizes)


def block_codes(size: int, block_size: int) -> np.ndarray:
    """Clusters of consecutive rows. The remainder joins the last block."""
    return np.minimum(np.arange(size) // block_size, max(size // block_size - 1, 0))


def blocks(labels: Sequence[str], sizes: Sequence[int], selection: Selection) -> np.ndarray:
    block_size = selection.block_size or 1
    for label, size in zip(labels, sizes, strict=True):
        if size < block_size:
            raise ValueError(
                f"{label} has {counted(size, 'row')}, which do not fill a block of {block_size:,}. "
                f"Give it more rows, or pass {selection.option('block_size', size)} if rows that "
                "far apart are independent."
            )
    x, y = (block_codes(size, block_size) for size in sizes)
    return np.concatenate([x, x[-1] + 1 + y])


def dependence_notes(
    skipped: Mapping[str, LeftOut], typing: Typing, rows: Sequence[np.ndarray], selection: Selection
) -> list[str]:
    """Says where an identifier shows that the rows may not be independent."""
    if selection.clusters is not None or selection.strata is not None or not selection.sparse_text:
        return []
    notes = []
    for name, (reason, parts) in skipped.items():
        is_in_every_table = sum(len(part.cells) for part in parts) > np.concatenate(rows).max()
        if not (reason.startswith(IDENTIFIERS) and is_in_every_table):
            continue
        codes = _labels(typing.pool(parts)).codes
        x, y = (codes[kept][codes[kept] >= 0] for kept in rows)
        distinct = len(np.unique(x)) + len(np.unique(y))
        if 2 < distinct < 0.95 * (len(x) + len(y)):
            notes.append(
                f"{name!r} repeats, so the rows may not be independent, which makes p-values too "
                f"small. {selection.option('clusters', name)} keeps its rows together."
            )
        elif 2 * len(np.intersect1d(x, y)) > max(len(x), len(y)):
            notes.append(
                f"Both samples have the same {name!r}. If the rows are pairs, "
                f"{selection.option('strata', name)} finds smaller differences."
            )
    return notes
