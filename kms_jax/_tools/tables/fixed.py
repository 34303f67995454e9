"""An encoding that a reference table fixes once, for all the rows that come after it."""

import collections
import dataclasses
import functools
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from kms_jax._arrays.samples import Columns
from kms_jax._boundary.frames import are_positions, column_key, is_frame, match_by_position
from kms_jax._boundary.inputs import as_rows
from kms_jax._boundary.tracing import has_tracers
from kms_jax._tools.tables.dataset import Dataset
from kms_jax._tools.tables.encoding import RANKED_FLAGS, dominating_value, flag_codes
from kms_jax._tools.tables.reading.cells import is_missing_text, is_truth, read_number
from kms_jax._tools.tables.reading.frames import read_frame
from kms_jax._tools.tables.reading.table import Kind, Table, listing
from kms_jax._tools.tables.selection import Selection
from kms_jax._tools.tables.typing.column import Column, column_at, table_cells
from kms_jax._tools.tables.typing.notation import Notation
from kms_jax._tools.tables.typing.pooled import Pooled, category_key
from kms_jax._tools.tables.variables import Variable, refuse_cell

MISSING, NEW = "missing", "rare or new values"


class Field(NamedTuple):
    """One column of the reference. It becomes a number or its categories' flags, and perhaps one
    more flag for a missing value.
    """

    name: str
    position: int
    has_missing: bool = False
    # What stands in for a missing number, and what standardises the numbers.
    fill: float = 0.0
    centre: float = 0.0
    scale: float = 1.0
    # How the reference wrote its numbers, as in `Notation`.
    thousands: str = ","
    units: tuple[str, ...] = ()
    # Each category's key and flag, and each flag's label. The last flag is for all other values.
    keys: tuple[str, ...] = ()
    flags: tuple[int, ...] = ()
    labels: tuple[str, ...] = ()
    is_yes_or_no: bool = False

    def dimensions(self) -> list[str | None]:
        """The label of each flag, and None for the number."""
        return [*(self.labels or [None]), *[MISSING] * self.has_missing]

    def numbers(self, column: Column) -> Pooled:
        # Numbers that gain a unit are still worth watching.
        notation = Notation(self.thousands, self.units or ("",), takes_any_unit=not self.units)
        return Pooled.under(notation, [column])

    def codes(self, column: Column) -> np.ndarray:
        """Each row's flag, or NaN."""
        flag_of = dict(zip(map(category_key, self.keys), self.flags, strict=True))

        def code(text: str) -> float:
            is_answer = self.is_yes_or_no and is_truth(text)
            key = category_key(str(read_number(text, ".")) if is_answer else text)
            return np.nan if is_missing_text(text) else flag_of.get(key, len(self.labels) - 1)

        texts, places = column.distinct
        return np.array(list(map(code, texts)), float)[places]

    def encode(self, values: np.ndarray) -> np.ndarray:
        """Numbers or codes -> [rows, dimensions], with NaN where a gap is no known value."""
        gaps = ~np.isfinite(values)
        block = (np.where(gaps, self.fill, values)[:, None] - self.centre) / self.scale
        if self.labels:
            block = values[:, None] == np.arange(len(self.labels))
        if self.has_missing:
            return np.column_stack([block, gaps])
        return np.where(gaps[:, None], np.nan, block)


@dataclasses.dataclass(frozen=True)
class Encoder:
    fields: tuple[Field, ...]
    # Of all the reference's columns, those that were left out too.
    names: Columns
    width: int
    na_values: tuple[tuple[str | None, tuple[str, ...]], ...] = ()
    # What was guessed, and what the reference had.
    notes: tuple[str, ...] = ()
    left_out: tuple[tuple[str, str], ...] = ()
    num_rows: int = 0
    dropped_rows: int = 0

    @classmethod
    def for_array(cls, shape: tuple[int, ...], names: Columns) -> "Encoder":
        fields = (Field(names[i] if names else f"column {i}", i) for i in range(shape[1]))
        return cls(tuple(fields), names, shape[1], num_rows=shape[0])

    def dimensions(self) -> Iterator[tuple[Field, str | None]]:
        return ((field, label) for field in self.fields for label in field.dimensions())

    def _places(self, label: str, names: Sequence[str] | None, count: int) -> list[int]:
        """Where each field is among the columns of a stream."""
        positions = [field.position for field in self.fields]
        if names and self.names and not match_by_position(names, self.names):
            is_same = tuple(names) == self.names
            return positions if is_same else self._places_by_name(label, names, self.names)
        if count not in (self.width, len(positions)):
            raise ValueError(
                f"{label} must have the reference's dimension {self.width}, but has {count}."
            )
        return positions if count == self.width else list(range(count))

    def _places_by_name(self, label: str, names: Sequence[str], known: Sequence[str]) -> list[int]:
        keys, known_keys = (list(map(column_key, listed)) for listed in (names, known))
        wanted = {known[field.position]: known_keys[field.position] for field in self.fields}
        counts = collections.Counter(keys) | collections.Counter(known_keys)
        place_of = {key: place for place, key in enumerate(keys)}
        new_keys = set(keys) - set(known_keys)
        extra = [name for name, key in zip(names, keys, strict=True) if name and key in new_keys]
        if absent := [name for name, key in wanted.items() if key not in place_of]:
            instead = f"; only {label} has {listing(extra)}" * bool(extra)
            raise ValueError(
                f"The columns differ: only the reference has {listing(absent)}{instead}."
            )
        if twice := [name for name, key in wanted.items() if counts[key] > 1]:
            raise ValueError(f"There are two columns named {twice[0]!r}: rename one.")
        if extra:
            message = f"The reference has no {listing(extra)}, so that is not watched in {label}."
            warnings.warn(message, stacklevel=6)
        return [place_of[key] for key in wanted.values()]

    def watched_part(self, table: Table) -> Table:
        """The table's columns that are fields, under the fields' names."""
        cells = table_cells(table)
        places = self._places(table.path, table.names, len(cells))

        def moved(by_place: dict[int, Any]) -> dict[int, Any]:
            return {new: by_place[old] for new, old in enumerate(places) if old in by_place}

        return dataclasses.replace(
            table,
            names=[field.name for field in self.fields],
            columns=[cells[place] for place in places],
            array=None,
            **{name: moved(getattr(table, name)) for name in ("parsed", "kinds", "distinct")},  # type: ignore[arg-type]
        )

    def in_place_of(self, earlier: "Encoder") -> "Encoder":
        """This encoder of the `watched_part` of an earlier one, for the earlier one's streams."""
        fields = (f._replace(position=earlier.fields[f.position].position) for f in self.fields)
        return dataclasses.replace(
            self,
            fields=tuple(fields),
            names=earlier.names,
            width=earlier.width,
            left_out=earlier.left_out + self.left_out,
        )

    @functools.cached_property
    def is_plain(self) -> bool:
        return not self.na_values and all(
            not (field.labels or field.has_missing) and (field.centre, field.scale) == (0, 1)
            for field in self.fields
        )

    def encode(self, label: str, data: Any, strict: Selection | None = None) -> Any:
        """[rows, dimensions]. With `strict`, a word among numbers is an error and not a gap."""
        is_plain = self.is_plain
        is_inside = not is_frame(data) and has_tracers(data)
        if is_inside and not is_plain:
            raise ValueError(
                "This monitor encodes categories, missing values or units on the host, so it "
                "cannot take rows under jit or vmap."
            )
        if is_inside or (is_plain and _is_numbers(data)):
            names = None
            if isinstance(data, Mapping):
                names, data = list(map(str, data)), jax.numpy.column_stack(list(data.values()))
            rows = as_rows(label, data)
            places = self._places(label, names, rows.shape[1])
            return rows if places == list(range(rows.shape[1])) else rows[:, np.array(places)]
        if _is_empty(data):
            return np.zeros((0, len(list(self.dimensions()))))
        table = data if isinstance(data, Table) else read_frame(label, data)
        return self._encode_table(table, strict)

    def _encode_table(self, table: Table, strict: Selection | None) -> np.ndarray:
        table, read = self.watched_part(table), []
        for place, (field, cells) in enumerate(zip(self.fields, table.columns, strict=True)):
            column = column_at(table, place, cells, field.name, dict(self.na_values))
            if column.kind is Kind.VECTORS:
                raise ValueError(
                    f"{table.path} has vectors in {field.name!r}, unlike the reference."
                )
            if field.labels:
                read.append(field.codes(column))
                continue
            pooled = field.numbers(column)
            if strict and pooled.words:
                raise refuse_cell([table], pooled, int(np.argmax(pooled.numbers.is_word)), strict)
            read.append(pooled.numbers.values)
        rows = np.concatenate(list(map(Field.encode, self.fields, read)), axis=1, dtype=float)
        # A row that holds nothing is skipped whole, unless the reference had gaps in all columns.
        rows[~np.isfinite(read).any(axis=0) & np.isnan(rows).any(axis=1)] = np.nan
        return rows


def _is_numbers(data: Any) -> bool:
    return (
        isinstance(data, np.ndarray | jax.Array)
        and data.dtype.kind not in "OSUT"
        and not (data.dtype.names or np.ma.isMaskedArray(data))
    )


def _is_empty(data: Any) -> bool:
    if isinstance(data, Mapping):
        return all(map(_is_empty, data.values()))
    if shape := getattr(data, "shape", None):
        return shape[0] == 0
    return isinstance(data, list | tuple) and not data


def _fix(variable: Variable, standardize: bool) -> tuple[Field, np.ndarray]:
    """The field, and the reference's numbers or codes."""
    values, present = variable.values.astype(float), ~np.isnan(variable.values)
    thousands, units, _ = variable.notation
    field = Field(
        variable.name, variable.position, not present.all(), thousands=thousands, units=units
    )
    # Unlike yes and no, booleans can have no third value.
    if variable.levels is None and set(variable.spellings or ()) <= {"False", "True"}:
        field = field._replace(fill=float(np.median(values[present])))
        if not standardize:
            return field, values
        usual = values[present & (values != dominating_value(variable))]
        scale = float((usual - usual[0]).std()) or 1.0
        return field._replace(
            centre=float(usual[0] + (usual - usual[0]).mean()), scale=scale
        ), values
    keys, spellings = variable.levels or ["0", "1"], variable.spellings or []
    codes = values[present].astype(int)
    shared = flag_codes(dataclasses.replace(variable, levels=keys), RANKED_FLAGS)
    # Values that were seen once say how often to expect a new one (Good, 1953).
    is_rare = np.bincount(codes, minlength=len(keys)) < 2
    flags = np.unique(np.where(is_rare, RANKED_FLAGS, shared), return_inverse=True)[1]
    labels = [
        listing([spellings[code] for code in np.flatnonzero(flags == flag)], 1)
        for flag in range(len(np.unique(flags[~is_rare])))
    ]
    values[present] = flags[codes]
    return field._replace(
        keys=tuple(keys),
        flags=tuple(flags.tolist()),
        labels=(*labels, NEW),
        is_yes_or_no=variable.levels is None,
    ), values


def fix_encoding(
    table: Table, dataset: Dataset, selection: Selection, *, standardize: bool
) -> tuple[Encoder, np.ndarray]:
    """The encoder of a data set that was prepared from one table, and its own encoded rows."""
    if dated := [variable.name for variable in dataset.variables if variable.is_date]:
        raise ValueError(f"A monitor cannot watch {dated[0]!r}, which holds dates: leave it out.")
    fixed = [_fix(variable, standardize) for variable in dataset.variables]
    encoder = Encoder(
        fields=tuple(field for field, _ in fixed),
        names=tuple(table.names) if table.names and not are_positions(table.names) else None,
        width=len(table_cells(table)),
        na_values=tuple(
            (name, tuple(codes)) for name, codes in selection.na_values.items() if codes
        ),
        notes=tuple(dataset.notes),
        left_out=tuple(dataset.left_out.items()),
        num_rows=dataset.n,
        dropped_rows=dataset.dropped_rows[0],
    )
    return encoder, np.concatenate(
        [field.encode(values) for field, values in fixed], axis=1, dtype=float
    )
