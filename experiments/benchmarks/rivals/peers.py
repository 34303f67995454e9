"""Two usual ways to compare tables. Each takes two data frames, and gives a p-value."""

import numpy as np
import pandas as pd
from scipy import stats

_FEW_VALUES, _RARE = 10, 10


def _chi_square(values: pd.Series, in_x: np.ndarray) -> float:
    """Rare values are pooled, without which the test would lose power and level alike."""
    codes = pd.factorize(values, use_na_sentinel=False)[0]
    codes = np.where(np.bincount(codes)[codes] < _RARE, codes.max() + 1, codes)
    counts = np.array(
        [np.bincount(codes[side], minlength=codes.max() + 1) for side in (in_x, ~in_x)]
    )
    return stats.chi2_contingency(counts[:, counts.any(axis=0)], correction=False).pvalue


def per_column(before: pd.DataFrame, after: pd.DataFrame, rng: np.random.Generator) -> float:
    """Kolmogorov-Smirnov for measurements, chi-square for the rest and for gaps, and Bonferroni."""
    both, pvalues = pd.concat([before, after]), []
    in_x = np.arange(len(both)) < len(before)
    for name, values in both.items():
        if values.dtype == float and values.nunique() > _FEW_VALUES:
            samples = before[name].dropna(), after[name].dropna()
            pvalues.append(stats.ks_2samp(*samples, method="asymp").pvalue)
            values = values.isna()
        if values.nunique(dropna=False) > 1:
            pvalues.append(_chi_square(values, in_x))
    return min(min(pvalues) * len(pvalues), 1)


def boosted(before: pd.DataFrame, after: pd.DataFrame, rng: np.random.Generator) -> float:
    """LightGBM learns the label on half of the rows. A t-test judges it on the other half."""
    import lightgbm

    both = pd.concat([before, after])
    is_text = [values.dtype != float for _, values in both.items()]
    codes = both.apply(
        lambda values: values if values.dtype == float else pd.factorize(values)[0] + 1
    )
    rows, in_x = codes.to_numpy(float), np.arange(len(both)) < len(before)
    fit, held_out = np.array_split(rng.permutation(len(both)), 2)
    options = {
        "objective": "binary",
        "learning_rate": 0.05,
        "num_leaves": 8,
        "min_data_in_leaf": 5,
        "min_data_per_group": 10,
        "feature_fraction": 0.7,
        "num_threads": 1,
        "verbosity": -1,
    }
    data = lightgbm.Dataset(
        rows[fit], in_x[fit], categorical_feature=np.flatnonzero(is_text).tolist()
    )
    scores = np.asarray(lightgbm.train(options, data, 40).predict(rows[held_out], raw_score=True))
    x, y = scores[in_x[held_out]], scores[~in_x[held_out]]
    return stats.ttest_ind(x, y, equal_var=False, alternative="greater").pvalue


PEERS = {"per column": per_column, "boosted": boosted}
