"""The terms of a log's model: which can be told apart, and their standardised values."""

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dmnl_jax.catalog.dataset import is_constant
from dmnl_jax.core.errors import InputError
from dmnl_jax.fit.clusters import Clusters, Groups
from dmnl_jax.fit.item_effects import ItemEffects
from dmnl_jax.fit.nested_logit import Floats, Sample, Whole
from dmnl_jax.logs.choice_log import ChoiceLog, chosen_rows, is_same_within, owners_of, starts_of
from dmnl_jax.logs.indicators import Indicators, indicators
from dmnl_jax.model.context import NO_CHOICE
from dmnl_jax.stored import limits
from dmnl_jax.tables.names import listed

USERS_G, ITEMS_G, SIZES_G = "user's mean g", "item's mean g", "size's mean g"
_ELSEWHERE_G = "offered items' mean g elsewhere"
FLAT = 0.05  # a standard deviation of g, whose first two steps are 1 and ρ
NO_CATEGORY = "No category was found: name --category, in the log or in a table given with --items."
_COLLINEAR, _NEARLY_COLLINEAR = 1e-10, 1e-3  # eigenvalues of the terms' correlation matrix
_MOST_PLACES, _MOST_FEATURES = 30, 5000
_USERS_FOR_A_TERM = 20  # Clustered errors shrink falsely where users' terms are many.
_OUR_TERMS = r"intercept|g|dissimilarity|log position|.*'s? mean .*"


def diversity_of(counts: Whole, rho: float) -> Floats:
    """g = 1 + ρ + … + ρⁿ⁻¹."""
    return np.asarray((1 - rho**counts) / (1 - rho))


class Design:
    """The terms are the intercept and g, where they can be learned; features; position's; means.

    Where keen users, or busy days, get more varied offers, g stands in for keenness. Beside the
    mean g of the user or the day it cannot, since λ then rests on differences within those
    (Mundlak, 1978).

    Attributes:
        counts: the number of categories in each visit.
        alike: for each row, how many items of its visit are in its category.
        features, places, means: where those terms are among all.
        term_of: each feature's term, which has another name if the feature's is one of ours.
        groups: by each of the log's columns of groups that differ in g.
        strata: the groups to compare within, by the term for their mean g.
        of_visitor: for each feature, whether it is the same for all the items of each visit.
    """

    def __init__(
        self,
        log: ChoiceLog,
        clusters: Clusters,
        diversity: bool,
        rho: float,
        items: ItemEffects | None,
        within_sizes: bool,
    ) -> None:
        limits.check("The log", len(log.feature_names), _MOST_FEATURES, "features")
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

        self.groups, self.strata = self._groups(within_sizes) if self.has_g else ({}, {})
        of_g = self._of_g()
        leading = {"intercept": np.ones(len(log.features))} if self.has_outside else {}
        leading |= {"g": of_g.pop("g")} if self.has_g else {}
        features, names = self._features()
        places = self._places()
        self.place_levels = places.levels
        ours = {*places.names, *(items.names if items and not items.is_shrunk else ())}
        self.term_of = {
            name: f"{name} (feature)" if name in ours or re.fullmatch(_OUR_TERMS, name) else name
            for name in names
        }
        self.terms = [*leading, *self.term_of.values(), *places.names]
        self.features = slice(len(leading), len(leading) + len(names))
        self.places = slice(self.features.stop, len(self.terms))
        self.of_visitor = np.array([is_same_within(x, log.sizes) for x in features.T], bool)
        self.of_visitor &= log.sizes.max() > 1
        columns = np.column_stack([*leading.values(), features, places.columns])
        self._check_identified(columns[:, self.has_outside :])

        if USERS_G in of_g:
            of_g |= self._tailored_traits(features, names)
        columns = self._with_independent(columns, of_g)
        of_items = {ITEMS_G, _ELSEWHERE_G} & {*self.terms}
        self.means = slice(self.places.stop + len(of_items), len(self.terms))

        self.centre, self.spread = columns.mean(0), columns.std(0)
        self.centre[: self.has_outside], self.spread[: self.has_outside] = 0, 1
        columns -= self.centre
        columns /= self.spread
        self.sample = Sample(columns, log.sizes, log.categories, log.choices, self.has_outside)
        self.sorted_items: Any = (
            None if items is None else items.codes[self.sample.order].astype(np.int32)
        )

    @property
    def g(self) -> Floats:
        """Of each visit."""
        return diversity_of(self.counts, self.rho)

    def _groups(self, within_sizes: bool) -> tuple[dict[str, Groups], dict[str, Groups]]:
        """Choices play no part in picking those that differ, so the errors stay true."""
        log, weights = self.log, self.clusters.weights
        every = [] if log.groups is None else [Groups(labels, weights) for labels in log.groups.T]
        named = zip(log.group_names, every, strict=True)
        groups = {name: each for name, each in named if each.difference_in(self.g)}
        strata = {f"{n.strip('()')}'s mean g": groups[n] for n in log.time_names if n in groups}
        if self.clusters.has_users:
            strata[USERS_G] = self.clusters
        if within_sizes:
            strata[SIZES_G] = Groups(log.sizes, weights)
        return groups, strata

    def _of_g(self) -> dict[str, Floats]:
        """Each row's g, and the means of it that stand for what its item and groups are like."""
        if not self.has_g:
            return {}
        sizes, g = self.log.sizes, self.g
        found = {"g": g.repeat(sizes)}
        if self.items is not None and self.is_shrunk:
            codes, offers = self.items.codes, np.bincount(self.items.codes)
            found[ITEMS_G] = (np.bincount(codes, found["g"]) / offers)[codes]
            # An offer's items compete, so each one's click depends on the others' qualities too.
            elsewhere = found[ITEMS_G] - (found["g"] - g.mean()) / offers[codes]
            found[_ELSEWHERE_G] = (np.add.reduceat(elsewhere, starts_of(sizes)) / sizes).repeat(
                sizes
            )
        return found | {term: each.means(g).repeat(sizes) for term, each in self.strata.items()}

    def _tailored_traits(self, features: Floats, names: list[str]) -> dict[str, Floats]:
        """Users' means of what else a site may tailor, where they differ by more than chance."""
        sizes, users = self.log.sizes, self.clusters
        means = np.add.reduceat(features, starts_of(sizes)) / sizes[:, None]
        traits = {"log offer size": np.log(sizes), **dict(zip(names, means.T, strict=True))}
        ratios = {n: users.difference_in(x) for n, x in traits.items() if users.share_within(x)}
        clearest = sorted(filter(ratios.get, ratios), key=lambda name: -ratios[name])
        kept = clearest[: int(users.effective / _USERS_FOR_A_TERM)]
        return {
            f"user's mean {self.term_of.get(n, n)}": users.means(traits[n]).repeat(sizes)
            for n in kept
        }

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
        """The parameters of a model. g, log μ and the groups' means are among them if asked."""
        flags = np.ones(len(self.terms) + 1, bool)
        flags[-1], flags[self.means] = nests, within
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
