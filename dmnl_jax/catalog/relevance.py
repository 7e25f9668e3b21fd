"""Fits θ* to labelled examples, and turns text into features as the paper does."""

from collections.abc import Callable

import numpy as np
from sklearn.decomposition import TruncatedSVD
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.metrics import r2_score, roc_auc_score

from dmnl_jax.catalog.dataset import Floats, Integers, standardised
from dmnl_jax.core.errors import InputError
from dmnl_jax.tables.column_text import Strings

_HELD_OUT_SHARE = 0.2
_MAX_WORDS = 100_000


def text_features(texts: Strings, dim: int, progress: Callable[[str], None]) -> Floats:
    """TF-IDF, then truncated SVD: `[texts, dim]`."""
    progress(f"Counting the words of {len(texts):,} texts")
    try:
        counts = TfidfVectorizer(max_features=_MAX_WORDS).fit_transform(texts)
    except ValueError:
        raise InputError("The texts hold no words. Check which column --text names.") from None
    if dim >= min(counts.shape):
        raise InputError(
            f"dim must be below {min(counts.shape)} for {counts.shape[0]} texts with "
            f"{counts.shape[1]} distinct words, not {dim}."
        )
    progress(f"Reducing {counts.shape[1]:,} words to {dim} features")
    features: Floats = TruncatedSVD(dim, random_state=0).fit_transform(counts)
    return features


def is_binary(targets: Floats) -> bool:
    return bool(np.isin(targets, (0, 1)).all())


def fit_relevance(features: Floats, targets: Floats, items: Integers) -> tuple[Floats, str, float]:
    """The weights of a linear model, and the name and value of its score on held-out items.

    Labels of 0 and 1 get logistic regression and an AUC; ratings get ridge regression and R².
    The weights come from all the examples. The score is NaN if too few can be held out.
    """
    if np.ptp(targets) == 0:
        raise InputError(f"Every label is {targets[0]:g}, so there is no relevance to learn.")
    binary = is_binary(targets)
    model = LogisticRegression(max_iter=1000) if binary else Ridge()
    standard, _, spread = standardised(features)

    count = items.max() + 1
    held = (np.random.default_rng(0).permutation(count) < _HELD_OUT_SHARE * count)[items]
    score = np.nan
    if all(len(np.unique(targets[part])) > 1 for part in (held, ~held)):
        model.fit(standard[~held], targets[~held])
        predicted = standard[held] @ model.coef_.ravel() + model.intercept_
        score = (roc_auc_score if binary else r2_score)(targets[held], predicted)
    weights = model.fit(standard, targets).coef_.ravel() / spread
    return weights, "auc" if binary else "r2", float(score)
