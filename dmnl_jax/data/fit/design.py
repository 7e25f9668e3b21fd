"""The terms of a log's model: which can be told apart, and their standardised values."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dmnl_jax.data.fit import tailoring
from dmnl_jax.data.fit.clusters import Clusters
from dmnl_jax.data.fit.item_effects import ItemEffects
from dmnl_jax.data.fit.nested_logit import Floats, Sample, Whole
from dmnl_jax.data.items import is_constant
from dmnl_jax.data.log.choice_log import (
    ChoiceLog,
    chosen_rows,
    is_same_within,
    owners_of,
    starts_of,
)
from dmnl_jax.data.log.indicators import Indicators, indicators
from dmnl_jax.data.tables.names import listed
from dmnl_jax.errors import InputError
from dmnl_jax.problem import NO_CHOICE

USERS_G, ITEMS_G = "user's mean g", "item's mean g"
NO_CATEGORY = "No category was found: name --category, in the log or in a table given with --items."
_COLLINEAR, _NEARLY_COLLINEAR = 1e-10, 1e-3  # eigenvalues of the terms' correlation matrix
_MOST_PLACES = 30


def diversity_of(counts: Whole, rho: float) -> Floats:
    """g = 1 + ρ + … + ρⁿ⁻¹."""
    return np.asarray((1 - rho**counts) / (1 - rho))


class Design:
    """The terms are the intercept and g, where they can be learned; features; position's; means.

    Attributes:
        counts: the number of categories in each visit.
        alike: for each row, how many items of its visit are in its category.
        features, places, of_users: where those terms are among all. The last are users' means.
        of_visitor: for each feature, whether it is the same for all the items of each visit.
    """

    def __init__(
        self,
        log: ChoiceLog,
        clusters: Clusters,
        diversity: bool,
        rho: float,
        items: ItemEffects | None,
    ) -> None:
        self.log, self.clusters, self.rho, self.items = log, clusters, rho, items
        self.is_shrunk, self.notes = items is not None and items.is_shrunk, list[str]()
        self.has_outside = bool((log.choices == NO_CHOICE).any())
        self.has_g = diversity and self.has_outside
        nests, nest_of_row, nest_sizes = np.unique(
            owners_of(log.sizes) * len(log.category_names) + log.categories, False, True, True
        )
        self.counts, self.alike = (
            np.bincount(nests // len(log.category_names)),
            nest_sizes[nest_of_row],
        )

        of_g = self._of_g()
        leading = {"intercept": np.ones(len(log.features))} if self.has_outside else {}
        leading |= {"g": of_g.pop("g")} if self.has_g else {}
        features, names = self._features()
        places = self._places()
        self.place_levels = places.levels
        self.terms = [*leading, *names, *places.names]
        self.features = slice(len(leading), len(leading) + len(names))
        self.places = slice(self.features.stop, len(self.terms))
        self.of_visitor = np.array([is_same_within(x, log.sizes) for x in features.T], bool)
        self.of_visitor &= log.sizes.max() > 1
        columns = np.column_stack([*leading.values(), features, places.columns])
        self._check_identified(columns[:, self.has_outside :])

        if USERS_G in of_g:
            means = tailoring.tailored_means(clusters, self._traits(features, names))
            of_g |= {f"user's mean {name}": x.repeat(log.sizes) for name, x in means.items()}
        columns = self._with_independent(columns, of_g)
        first = self.places.stop + (self.place_of_mean(ITEMS_G) is not None)
        self.of_users = slice(first, len(self.terms))

        self.centre, self.spread = columns.mean(0), columns.std(0)
        self.centre[: self.has_outside], self.spread[: self.has_outside] = 0, 1
        columns -= self.centre
        columns /= self.spread
        self.sample = Sample(columns, log.sizes, log.categories, log.choices, self.has_outside)
        self.sorted_items: Any = (
            None if items is None else items.codes[self.sample.order].astype(np.int32)
        )

    def _of_g(self) -> dict[str, Floats]:
        """Each row's g, and the means of it that stand for what its item and its user are like."""
        if not self.has_g:
            return {}
        sizes, clusters, g = self.log.sizes, self.clusters, diversity_of(self.counts, self.rho)
        found = {"g": g.repeat(sizes)}
        if self.items is not None and self.is_shrunk:
            codes = self.items.codes
            found[ITEMS_G] = (np.bincount(codes, found["g"]) / np.bincount(codes))[codes]
        if clusters.has_users and tailoring.varies_within(clusters, g):
            found[USERS_G] = clusters.means(g).repeat(sizes)
        return found

    def _traits(self, features: Floats, names: list[str]) -> Iterator[tuple[str, Floats]]:
        """What else a site may tailor, for each visit."""
        sizes = self.log.sizes
        yield "log offer size", np.log(sizes)
        for name, values in zip(names, features.T, strict=True):
            yield name, np.add.reduceat(values, starts_of(sizes)) / sizes

    def _with_independent(self, columns: Floats, more: dict[str, Floats]) -> Floats:
        """`columns`, and those of `more` that do not follow from them. It names the new terms."""
        if not (more := {name: x for name, x in more.items() if not is_constant(x)}):
            return columns
        kept, columns = list(range(len(self.terms))), np.column_stack([columns, *more.values()])
        correlations = np.pad(np.corrcoef(columns[:, 1:].T), (1, 0))
        for place, name in enumerate(more, len(kept)):
            links = correlations[kept[1:], place]
            explained = links @ np.linalg.solve(correlations[np.ix_(kept[1:], kept[1:])], links)
            if explained < 1 - _COLLINEAR**0.5:
                kept.append(place)
                self.terms.append(name)
        return columns if len(kept) == columns.shape[1] else columns[:, kept]

    def _features(self) -> tuple[Floats, list[str]]:
        """The log's features, less those that it cannot show."""
        log = self.log
        keep = np.ones(len(log.feature_names), bool)

        def drop(same: list[bool], reason: str) -> None:
            if dropped := [
                n for n, gone in zip(log.feature_names, keep & same, strict=True) if gone
            ]:
                self.notes.append(f"Left out, since {reason}: {listed(dropped)}")
            keep[np.flatnonzero(same)] = False

        if not self.has_outside and len(keep):
            same = [is_same_within(x, log.sizes) for x in log.features.T]
            drop(same, "a visit's items never differ in them, and every visit has a choice")
        if self.items is not None:
            if not self.is_shrunk and len(keep):
                held = [(x == x[self.items.examples]).all() for x in log.features.T]
                drop(held, "the items' effects hold them")
            self.notes.append(self.items.words)
        names = [name for name, stays in zip(log.feature_names, keep, strict=True) if stays]
        return log.features if keep.all() else log.features[:, keep], names

    def _places(self) -> Indicators:
        """An effect for each position; or, where there are many, one for its logarithm."""
        if (positions := self.log.positions) is None:
            return Indicators(np.empty((len(self.log.features), 0)), [], "")
        values, codes = np.unique(positions, return_inverse=True)
        if len(values) > _MOST_PLACES:
            return Indicators(np.log1p(positions - values[0])[:, None], ["log position"], "")
        found = indicators(
            "position", codes, [f"{value:g}" for value in values], chosen_rows(self.log)
        )
        self.notes.append(found.words)
        return found

    def _check_identified(self, columns: Floats) -> None:
        """Refuse terms that the data cannot tell apart, and note those that it barely can."""
        terms, constant = self.terms[self.has_outside :], is_constant(columns)
        if not self.terms and self.items is None:
            raise InputError(
                "Every visit has a choice, and no feature tells a visit's items apart, so there is "
                "nothing to fit. Add features, --position or --item-effects."
            )
        if self.has_g and constant[0]:
            cause = "g never varies: every visit shows the same number of categories, so λ cannot "
            remedy = "Log offers of varying diversity" if self.log.has_categories else NO_CATEGORY
            raise InputError(
                f"{cause}be told from the intercept. {remedy.rstrip('.')}; or fit plain MNL with "
                "--no-diversity."
            )
        if constant.any():
            raise InputError(
                f"The feature {terms[constant.argmax()]!r} never varies, so it is collinear with "
                "the intercept. Name the other features with --features."
            )
        if len(terms) < 2:
            return
        if not self.has_outside:  # Only differences within a visit count.
            columns = columns - columns[starts_of(self.log.sizes)].repeat(self.log.sizes, 0)
            products = columns.T @ columns
        else:
            products = np.cov(columns.T)
        scales = np.sqrt(np.maximum(np.diag(products), np.finfo(float).tiny))
        values, vectors = np.linalg.eigh(products / np.outer(scales, scales))
        involved = listed([t for t, v in zip(terms, vectors[:, 0], strict=True) if abs(v) > 0.01])
        if values[0] < _COLLINEAR:
            raise InputError(
                f"These terms are collinear: {involved}. One follows from the others and the "
                "intercept, so their effects cannot be told apart. Leave one out with --features."
            )
        if values[0] < _NEARLY_COLLINEAR:
            self.notes.append(
                f"These terms are nearly collinear, so each estimate is unsteady: {involved}."
            )

    def set_rho(self, rho: float) -> None:
        self.rho = rho
        for name, values in self._of_g().items():
            if (place := 1 if name == "g" else self.place_of_mean(name)) is not None:
                self.centre[place], self.spread[place] = values.mean(), values.std() or 1
                standard = (values - self.centre[place]) / self.spread[place]
                self.sample.terms[:, place] = standard[self.sample.order]

    def place_of_mean(self, name: str) -> int | None:
        means = self.terms[self.places.stop :]
        return self.places.stop + means.index(name) if name in means else None

    def active(self, g: bool, nests: bool, within: bool) -> NDArray[np.bool_]:
        """The parameters of a model. g, log μ and the users' means are among them if asked."""
        flags = np.ones(len(self.terms) + 1, bool)
        flags[-1], flags[self.of_users] = nests, within
        if self.has_g:
            flags[1] = g
        return flags

    @property
    def to_users_units(self) -> Floats:
        """The matrix that takes the parameters to the units of the log's columns.

        The intercept is that of a user and an item whose means are the log's.
        """
        matrix, own = np.diag(np.append(1 / self.spread, 1)), self.places.stop
        if self.has_outside:
            matrix[0, 1:own] = -self.centre[1:own] / self.spread[1:own]
        return matrix

    def standardised(self, rows: Whole) -> Floats:
        """The terms of the log's `rows`, as the parameters take them."""
        return np.asarray(self.sample.terms[self.sample.place[rows]])

    def values(self, rows: Whole) -> Floats:
        """The same, in the units of the log's columns."""
        return np.asarray(self.standardised(rows) * self.spread + self.centre)
