"""The design matrix: which terms a log can identify, and their standardised values.

The utility of item i in the offer S is

    uᵢ   = intercept + λ·g(S) + xᵢ·θ + position effect + item effect + Σ βₖ·ḡₖ
    g(S) = 1 + ρ + … + ρⁿ⁻¹, for the n categories in S

Where keen users, or busy days, get more varied offers, g is confounded with keenness. So the mean
ḡₖ of g over the user, period, offer size or item is a control, and λ rests on differences within
those groups (Mundlak, 1978).

With several attributes, each has its own g, λ and controls. The first is the nests.
"""

import re

import numpy as np

from dmnl_jax.catalog.dataset import is_constant
from dmnl_jax.core.errors import InputError
from dmnl_jax.fit.clusters import Clusters, Groups
from dmnl_jax.fit.item_effects import ItemEffects
from dmnl_jax.fit.nested_logit import INTERCEPT, LAMBDA, LOG_MU, ChoiceData, Floats, Ints, Mask
from dmnl_jax.logs.choice_log import (
    ChoiceLog,
    by_attribute,
    chosen_rows,
    is_same_within,
    owners_of,
    starts_of,
)
from dmnl_jax.logs.indicators import Indicators, indicators
from dmnl_jax.model.context import NO_CHOICE
from dmnl_jax.stored import limits
from dmnl_jax.tables.names import listed

USERS_G, ITEMS_G, SIZES_G = "user's mean g", "item's mean g", "size's mean g"
_ELSEWHERE_G = "offered items' mean g elsewhere"
FLAT = 0.05  # g is nearly flat below this standard deviation; its first two steps are 1 and ρ.
NO_CATEGORY = "No category was found: name --category, in the log or in a table given with --items."
_COLLINEAR, _NEARLY_COLLINEAR = 1e-10, 1e-3  # eigenvalues of the terms' correlation matrix
_MOST_POSITIONS, _MOST_FEATURES = 30, 5000
_USERS_PER_TERM = 20  # With more terms for users than this allows, clustered errors are too small.
_RESERVED_TERMS = r"intercept|g( of .*)?|dissimilarity|log position|.*'s? mean .*"


def diversity_of(category_counts: Ints, rho: float) -> Floats:
    """g = 1 + ρ + … + ρⁿ⁻¹."""
    return np.asarray((1 - rho**category_counts) / (1 - rho))


def count_nests(log: ChoiceLog) -> tuple[Ints, Ints]:
    """The number of categories in each visit, and the size of each row's nest."""
    ids = owners_of(log.sizes) * len(log.category_names) + log.categories
    nests, nest_of_row, sizes = np.unique(ids, return_inverse=True, return_counts=True)
    return np.bincount(nests // len(log.category_names)), sizes[nest_of_row]


def counts_by_term(log: ChoiceLog) -> dict[str, Ints]:
    """For the term "g", or for each such as "g of brand", the number of values in each visit."""
    if len(log.attributes) < 2:
        return {"g": count_nests(log)[0]}
    return {f"g of {name}": count_nests(by_attribute(log, name))[0] for name in log.attributes}


class Design:
    """The `terms` in order: intercept and g, if identified; features; positions; controls.

    Attributes:
        category_counts, nest_sizes: see `count_nests`.
        counts: see `counts_by_term`. `lambdas` is the slice of those terms.
        slopes, features, positions: slices of the terms. `slopes` are all but the intercept.
        group_means: the slice of the controls for groups of visits. Those for items come before it.
        term_of: each feature's term, which is renamed if the feature has a reserved name.
        is_user_feature: for each feature, whether all the items of each visit share its value.
        groups: the visits grouped by each of the log's grouping columns whose groups differ in g.
        strata: the groups to compare within, by the name of the term for their mean g.
        data: the standardised regressors, (values - `centre`) / `spread`.
        item_codes: the item effect of each sorted row of `data`; empty without `items`.
    """

    def __init__(
        self, log: ChoiceLog, diversity: bool, rho: float, items: ItemEffects | None, by_size: bool
    ) -> None:
        limits.check("The log", len(log.feature_names), _MOST_FEATURES, "features")
        self.log, self.clusters, self.rho, self.items = log, Clusters(log), rho, items
        self.notes: list[str] = []
        self.is_shrunk = items is not None and items.is_shrunk
        self.has_outside = bool((log.choices == NO_CHOICE).any())
        self.has_g = diversity and self.has_outside
        self.category_counts, self.nest_sizes = count_nests(log)

        self.counts = counts_by_term(log)
        self.lambdas = slice(LAMBDA, LAMBDA + len(self.counts))
        self.groups, self.strata = self._groups(by_size) if self.has_g else ({}, {})
        leading = {"intercept": np.ones(len(log.features))} if self.has_outside else {}
        controls = self._g_and_its_means() if self.has_g else {}
        if self.has_g:
            leading |= {term: controls.pop(term) for term in self.counts}
        features, names = self._identified_features()
        positions = self._position_terms()
        self.position_levels = positions.levels
        taken = {*positions.names, *(items.names if items and not items.is_shrunk else ())}
        taken |= {name for name in names if re.fullmatch(_RESERVED_TERMS, name)}
        self.term_of = {name: f"{name} (feature)" if name in taken else name for name in names}
        self.terms = [*leading, *self.term_of.values(), *positions.names]
        self.slopes = slice(int(self.has_outside), None)
        self.features = slice(len(leading), len(leading) + len(names))
        self.positions = slice(self.features.stop, len(self.terms))
        self.is_user_feature = np.array([is_same_within(x, log.sizes) for x in features.T], bool)
        self.is_user_feature &= log.sizes.max() > 1
        columns = np.column_stack([*leading.values(), features, positions.columns])
        self._check_identified(columns[:, self.slopes])

        if USERS_G in controls:
            controls |= self._other_user_means(features, names)
        columns = self._add_controls(columns, controls)
        of_items = sum(term.startswith((ITEMS_G, _ELSEWHERE_G)) for term in self.controls)
        self.group_means = slice(self.positions.stop + of_items, len(self.terms))
        self.centre, self.spread = columns.mean(0), columns.std(0)
        if self.has_outside:
            self.centre[INTERCEPT], self.spread[INTERCEPT] = 0, 1
        columns -= self.centre
        columns /= self.spread
        self.data = ChoiceData(columns, log.sizes, log.categories, log.choices, self.has_outside)
        codes = np.empty(0) if items is None else items.codes[self.data.order]
        self.item_codes: Ints = codes.astype("int32")

    @property
    def g(self) -> Floats:
        """g for each visit."""
        return diversity_of(self.category_counts, self.rho)

    @property
    def each_g(self) -> list[Floats]:
        """That of each attribute, from `g` on."""
        return [diversity_of(counts, self.rho) for counts in self.counts.values()]

    def offsets(self, effects: Floats) -> Floats | None:
        """The item `effects` as offsets for `data`."""
        return None if self.items is None else effects[self.item_codes]

    def _groups(self, by_size: bool) -> tuple[dict[str, Groups], dict[str, Groups]]:
        """`groups` and `strata`. They are picked without the choices, so the errors stay valid."""
        log, weights = self.log, self.clusters.weights
        every = [] if log.groups is None else [Groups(labels, weights) for labels in log.groups.T]
        named = zip(log.group_names, every, strict=True)
        groups = {name: each for name, each in named if any(map(each.f_statistic, self.each_g))}
        strata = {f"{n.strip('()')}'s mean g": groups[n] for n in log.time_names if n in groups}
        if self.clusters.has_users:
            strata[USERS_G] = self.clusters
        if by_size:
            strata[SIZES_G] = Groups(log.sizes, weights)
        return groups, strata

    def _g_and_its_means(self) -> dict[str, Floats]:
        """The columns that depend on ρ: each row's g, and its means by item and by stratum."""
        sizes, columns, means = self.log.sizes, dict[str, Floats](), dict[str, Floats]()
        for number, (term, g) in enumerate(zip(self.counts, self.each_g, strict=True)):
            columns[term] = by_row = g.repeat(sizes)
            of = term.removeprefix("g") if number else ""
            if self.items is not None and self.is_shrunk:
                codes, offers = self.items.codes, np.bincount(self.items.codes)
                columns[ITEMS_G + of] = by_item = (np.bincount(codes, by_row) / offers)[codes]
                # An offer's items compete, so each one's click depends on the others' qualities.
                elsewhere = by_item - (by_row - g.mean()) / offers[codes]
                offer_means = np.add.reduceat(elsewhere, starts_of(sizes)) / sizes
                columns[_ELSEWHERE_G + of] = offer_means.repeat(sizes)
            means |= {name + of: each.means(g).repeat(sizes) for name, each in self.strata.items()}
        return columns | means

    def _other_user_means(self, features: Floats, names: list[str]) -> dict[str, Floats]:
        """Each user's mean offer size and features, where users differ significantly in them."""
        sizes, users = self.log.sizes, self.clusters
        means = np.add.reduceat(features, starts_of(sizes)) / sizes[:, None]
        traits = {"log offer size": np.log(sizes), **dict(zip(names, means.T, strict=True))}
        ratios = {n: users.f_statistic(x) for n, x in traits.items() if users.share_within(x)}
        clearest = sorted(filter(ratios.get, ratios), key=lambda name: -ratios[name])
        return {
            f"user's mean {self.term_of.get(name, name)}": users.means(traits[name]).repeat(sizes)
            for name in clearest[: int(users.effective_count / _USERS_PER_TERM)]
        }

    def _add_controls(self, columns: Floats, controls: dict[str, Floats]) -> Floats:
        """Append to `columns` and `terms` each control that is not collinear with earlier terms."""
        controls = {name: x for name, x in controls.items() if not is_constant(x)}
        if not controls:
            return columns
        kept = list(range(len(self.terms)))
        columns = np.column_stack([columns, *controls.values()])
        correlations = np.pad(np.corrcoef(columns[:, self.slopes].T), (self.slopes.start, 0))
        for index, name in enumerate(controls, len(kept)):
            earlier = kept[self.slopes]
            links = correlations[earlier, index]
            r_squared = links @ np.linalg.solve(correlations[np.ix_(earlier, earlier)], links)
            if r_squared < 1 - _COLLINEAR**0.5:
                kept.append(index)
                self.terms.append(name)
        return columns if len(kept) == columns.shape[1] else columns[:, kept]

    def _identified_features(self) -> tuple[Floats, list[str]]:
        """The log's features and their names, without those whose weights it cannot identify."""
        log, keep = self.log, np.ones(len(self.log.feature_names), bool)
        names = np.array(log.feature_names, object)

        def drop(is_dropped: list[bool], reason: str) -> None:
            if dropped := list(names[keep & np.array(is_dropped, bool)]):
                self.notes.append(f"Left out, since {reason}: {listed(dropped)}")
            keep[np.flatnonzero(is_dropped)] = False

        if not self.has_outside:
            same = [is_same_within(x, log.sizes) for x in log.features.T]
            drop(same, "a visit's items never differ in them, and every visit has a choice")
        if self.items is not None:
            if not self.is_shrunk:
                absorbed = [(x == x[self.items.first_rows]).all() for x in log.features.T]
                drop(absorbed, "the items' effects hold them")
            self.notes.append(self.items.note)
        return log.features if keep.all() else log.features[:, keep], list(names[keep])

    def _position_terms(self) -> Indicators:
        """An indicator for each position; or, where there are many, one term for its logarithm."""
        if (positions := self.log.positions) is None:
            return Indicators(np.empty((len(self.log.features), 0)), [], "")
        values, codes = np.unique(positions, return_inverse=True)
        if len(values) > _MOST_POSITIONS:
            return Indicators(np.log1p(positions - values[0])[:, None], ["log position"], "")
        terms = indicators("position", codes, [f"{x:g}" for x in values], chosen_rows(self.log))
        self.notes.append(terms.words)
        return terms

    def _check_identified(self, columns: Floats) -> None:
        """Refuse slopes that the data cannot tell apart, and note those that it barely can."""
        terms, constant = self.terms[self.slopes], is_constant(columns)
        if not self.terms and self.items is None:
            raise InputError(
                "Every visit has a choice, and no feature tells a visit's items apart, so there is "
                "nothing to fit. Add features, --position or --item-effects."
            )
        if self.has_g and constant[: len(self.counts)].any():
            remedy = "Log offers of varying diversity" if self.log.has_categories else NO_CATEGORY
            raise InputError(
                f"{terms[constant.argmax()]} never varies: every visit shows the same number of "
                f"categories, so λ cannot be told from the intercept. {remedy.rstrip('.')}; or "
                "fit plain MNL with --no-diversity."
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
            note = f"These terms are nearly collinear, so each estimate is unsteady: {involved}."
            self.notes.append(note)

    def set_rho(self, rho: float) -> None:
        """Recompute, in place, the columns that depend on ρ. It needs `has_g`."""
        self.rho = rho
        for name, values in self._g_and_its_means().items():
            index = self.terms.index(name) if name in self.counts else self.controls.get(name)
            if index is not None:
                self.centre[index], self.spread[index] = values.mean(), values.std() or 1
                standardised = (values - self.centre[index]) / self.spread[index]
                self.data.regressors[:, index] = standardised[self.data.order]

    @property
    def controls(self) -> dict[str, int]:
        """The index of each control among the terms."""
        start = self.positions.stop
        return {name: index for index, name in enumerate(self.terms[start:], start)}

    def active(self, g: bool, nests: bool, within: bool) -> Mask:
        """Which parameters a model fits. The arguments switch on λ, log μ and the group means."""
        mask = np.ones(len(self.terms) + 1, bool)
        mask[LOG_MU], mask[self.group_means] = nests, within
        if self.has_g:
            mask[self.lambdas] = g
        return mask

    @property
    def to_original_units(self) -> Floats:
        """The matrix that takes standardised parameters to the units of the log's columns.

        The controls stay centred, so the intercept is that of an average user and item.
        """
        matrix = np.diag(np.append(1 / self.spread, 1))
        if self.has_outside:
            uncentred = slice(self.slopes.start, self.positions.stop)
            matrix[INTERCEPT, uncentred] = -self.centre[uncentred] / self.spread[uncentred]
        return matrix

    def standardised(self, rows: Ints) -> Floats:
        """The standardised regressors of the log's `rows`."""
        return np.asarray(self.data.regressors[self.data.rank[rows]])
