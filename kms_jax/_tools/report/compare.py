"""`compare`: checks its arguments, reads both tables, and gives a result that can show itself."""

from typing import Any

from jax import Array
from jax.sharding import Mesh

from kms_jax._boundary.tracing import refuse_traced
from kms_jax._kernels.kernels import KernelLike
from kms_jax._testing.api import check_test
from kms_jax._tools.changes.analysis import analyse
from kms_jax._tools.report.comparison import Comparison
from kms_jax._tools.tables.dataset import prepare
from kms_jax._tools.tables.reading.frames import read_frame
from kms_jax._tools.tables.selection import Names, select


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
    refuse_traced(
        "compare runs on the host: under jit or vmap, use two_sample_test.",
        before,
        after,
        key,
        alpha,
    )
    settings = check_test(key, "pooled", kernel, 2, num_permutations, alpha, rank, mesh)
    selection = select(
        columns,
        exclude,
        categorical,
        numeric,
        na_values,
        missing=missing,
        decimal=decimal,
        clusters=clusters,
        strata=strata,
        block_size=block_size,
    )
    tables = [read_frame("before", before), read_frame("after", after)]
    if standardize is None:
        standardize = all(table.array is None or table.array.ndim <= 2 for table in tables)
    verdict, _ = analyse(prepare(tables, selection), selection, settings, standardize)
    return Comparison(**vars(verdict))
