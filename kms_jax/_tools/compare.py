"""`compare` and its result: whether two tables differ, where, how and how much."""

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np
from jax import Array
from jax.sharding import Mesh

from kms_jax._tools.changes.analysis import analyse
from kms_jax._tools.changes.verdict import Verdict
from kms_jax._tools.method import KernelLike, check_test, refuse_traced
from kms_jax._tools.report.samples import SampleReport
from kms_jax._tools.report.text import printable
from kms_jax._tools.spelling import for_json
from kms_jax._tools.tables.design import two_samples
from kms_jax._tools.tables.reading.in_memory import read_frame
from kms_jax._tools.tables.selection import Names, select

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Comparison(Verdict):
    """Whether two tables differ, where, how and how much. `print` it for the verdict.

    Attributes:
        pvalue: The chance of so large a difference between two samples from one source.
        reject: Whether `pvalue <= alpha`.
        test: The test on the encoded rows.
        columns: A `Finding` for each compared column, the strongest first.
        effect: The share of rows that differ.
        unusual_rows: For each table, the rows that are most unlike the other table, counted from 0.
            There are at most five, and none unless the test rejects.
        row_scores: For each table, how unlike the other each of its rows is. Only their order
            has a meaning. A row that was dropped has NaN.
        left_out: The reason for each column that was not compared.
        notes: Every guess that was made, and how to override it.
    """

    @property
    def row_scores(self) -> tuple[np.ndarray, np.ndarray]:
        dataset, scores = self._evidence.dataset, self._evidence.scores
        sizes = np.add(dataset.sizes, dataset.dropped_rows)
        x_scores, y_scores = (np.full(n, np.nan) for n in sizes)
        x_rows, y_rows = dataset.row_numbers
        x_scores[x_rows], y_scores[y_rows] = np.split(scores, [dataset.n])
        return x_scores, y_scores

    def to_dict(self, *, show_rows: bool = False) -> dict[str, Any]:
        """Everything but the test's arrays and the rows' scores, as values that `json` takes.

        `show_rows` adds the cells of the unusual rows.
        """
        dataset = self._evidence.dataset
        fields = {
            "pvalue": self.pvalue,
            "reject": self.reject,
            "alpha": self._evidence.alpha,
            "samples": dataset.labels,
            "n_x": dataset.sizes[0],
            "n_y": dataset.sizes[1],
            "findings": self.columns,
            "effect": self.effect,
            "unusual_rows": self.unusual_rows,
            "block_size": self.test.block_size,
            "num_copies": self.test.num_copies,
            "left_out": self.left_out,
            "notes": self.notes,
        }
        if show_rows:
            fields["unusual_cells"] = SampleReport(self).unusual_cells()
        return for_json(fields)

    def to_html(self, *, show_rows: bool = False) -> str:
        """One self-contained page, which loads nothing and runs no script.

        `show_rows` adds the cells of the unusual rows.
        """
        return self._page(title=" and ".join(self._evidence.dataset.labels), show_rows=show_rows)

    def plot(self) -> "Figure":
        """A matplotlib figure of the leading columns, and of all rows' scores."""
        from kms_jax._tools.report import sample_plots

        return sample_plots.overview(SampleReport(self))

    def __str__(self) -> str:
        return "\n".join(map(printable, SampleReport(self).lines()))

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return self._page()

    def _page(self, **options: Any) -> str:
        from kms_jax._tools.report import page, sample_plots

        figure = sample_plots.overview(report := SampleReport(self), most_rows=4)
        figure.suptitle("")
        return page.render("samples.html", report, figure, **options)


def compare(
    before: Any,
    after: Any,
    *,
    key: Array,
    num_permutations: int = 499,
    alpha: float = 0.05,
    columns: Names | None = None,
    exclude: Names = (),
    clusters: Any = None,
    strata: Any = None,
    block_size: int | None = None,
    categorical: Names = (),
    numeric: Names = (),
    missing: str = "keep",
    na_values: Any = (),
    decimal: str | None = None,
    standardize: bool | None = None,
    kernel: KernelLike = None,
    rank: int | None = None,
    mesh: Mesh | None = None,
) -> Comparison:
    """Tests whether two tables come from one source, and says which columns changed and how.

    Columns are matched by name, and may hold numbers in any units, categories and missing values.
    Row numbers, identifiers, timestamps and free text are left out. The result reports every such
    guess. It runs on the host, so not under `jit`; for arrays there, see `two_sample_test`.

    Args:
        before: A pandas, polars or Arrow table, a dict of columns, an array or a sparse matrix.
        after: The other table.
        key: Draws the permutations.
        num_permutations: The smallest possible p-value is `1 / (1 + num_permutations)`.
        alpha: The largest chance of a false finding.
        columns: Compare these alone, whatever they look like.
        exclude: Leave these out.
        clusters: The column, such as a patient, whose rows belong together and are not independent.
            Several names are combined. A pair of vectors gives the labels directly.
        strata: Likewise, the column within whose values to compare, such as a site or a pair.
        block_size: Instead of `clusters`, for time series: keep so many consecutive rows together.
            None looks for neighbours that are alike, an identifier that repeats and copied rows,
            and 1 takes the rows as independent.
        categorical: Take these columns as categories.
        numeric: Take these as numbers. Cells that hold none are missing.
        missing: `"keep"` makes missing a value like any other, `"drop"` drops such rows, and
            `"error"` refuses them.
        na_values: Codes that mean missing, such as `[-999]`, or a dict of them by column.
        decimal: `"."` or `","`, for numbers in text that could be read either way.
        standardize: Whether the test ignores the columns' units. By default it does, except for
            arrays of images. The findings and the effect always do.
        kernel: As in `two_sample_test`. It then acts on standardised columns, and not on ranks.
        rank: As in `two_sample_test`.
        mesh: As in `two_sample_test`.

    >>> import jax, kms_jax as kms
    >>> before = {"size": [1.2, 3.4, 2.2, 1.9] * 10, "colour": ["red", "blue"] * 20}
    >>> after = {"size": [2.2, 1.2, 1.9, 3.4] * 10, "colour": ["red", None] * 20}
    >>> found = kms.compare(before, after, key=jax.random.key(0))
    >>> found.reject, found.columns[0].name
    (True, 'colour')
    """
    reason = "compare runs on the host: under jit or vmap, use two_sample_test."
    refuse_traced(reason, before, after, key, alpha)
    settings = check_test(key, "pooled", kernel, 2, num_permutations, alpha, rank, mesh)
    options = dict(clusters=clusters, strata=strata, block_size=block_size)
    options |= dict(missing=missing, decimal=decimal)
    selection = select(columns, exclude, categorical, numeric, na_values, **options)
    tables = [read_frame("before", before), read_frame("after", after)]
    if standardize is None:
        standardize = all(table.array is None or table.array.ndim <= 2 for table in tables)
    verdict, _ = analyse(two_samples(tables, selection), settings, standardize)
    return Comparison(**vars(verdict))
