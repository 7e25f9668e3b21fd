"""How each agent is named and drawn, the same in every figure and table."""

import itertools
from collections.abc import Iterable
from typing import Any

import matplotlib

from dmnl_jax.agents import registry

Style = dict[str, Any]  # keyword arguments for Matplotlib

# Each of these kinds has the colour at its own index. Any other agent borrows one.
_KINDS = (
    *("ofu-dmnl", "ofu-dmnl-full", "ofu-mnl-plus", "ofu-mnl-dr", "ucb-mnl", "ts-mnl", "random"),
    *("adaptive-dmnl", "epsilon-greedy", "mmr", "dpp", "lsb-greedy", "epoch-ucb", "epoch-ts"),
    *("certified-dmnl", "neural-dmnl", "ts-dmnl", "cascade-lsb", "c2ucb"),
)
WITH_INTERCEPT = ", intercept"
# Okabe and Ito's colours, which colour-blind readers tell apart, then some of Paul Tol's.
_COLOURS = (
    *("#0072B2", "#56B4E9", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#777777", "#000000"),
    *("#882255", "#999933", "#332288", "#44AA99", "#AA4499", "#117733", "#CC6677", "#6699CC"),
    *("#994455", "#997700", "#225555"),
)
_OTHER_BLUES = (15, 1)  # They look like the first colour, so they are lent last.
_MARKERS = "os^Dv<x*P>hXpd+Hs^D"  # The last three are hollow.
_FILLED = 16
_OTHER_MARKERS = "ov<p*h>X"  # hollow, for other agents beside built-in ones
_DASHES = ("-", (0, (5, 1)), "--", "-.", (0, (3, 1, 1, 1, 1, 1)), (0, (7, 3)), ":")
_DOTS = (0, (1, 1))
_MARKER_GAP = 0.2  # of a panel's diagonal


def title_of(label: str) -> str:
    """`label`, with a built-in agent's kind at its start replaced by its published name."""
    kind = label.partition(" ")[0].removesuffix(",")
    entry = registry.entries().get(kind)
    return label if entry is None else entry.title + label[len(kind) :]


def line_styles(labels: Iterable[str]) -> dict[str, Style]:
    """A colour, a dash and a marker for each label. Markers are staggered, so none is hidden.

    An agent with an intercept has its kind's colour and marker, but is dotted and hollow.
    """
    labels, kinds = list(labels), {kind: number for number, kind in enumerate(_KINDS)}
    stems = {label: label.removesuffix(WITH_INTERCEPT) for label in labels}
    numbers = {label: kinds[stem] for label, stem in stems.items() if stem in kinds}
    order = [n for n in range(_FILLED) if n not in _OTHER_BLUES]
    order = order[::-1] if numbers else order  # Beside built-in agents, borrow theirs last.
    order += [*_OTHER_BLUES, *range(_FILLED, len(_COLOURS))]
    spare = [n for n in order if n not in numbers.values()]
    others = [label for label in labels if label not in numbers]
    markers = dict(zip(others, itertools.cycle(_OTHER_MARKERS), strict=False)) if numbers else {}
    numbers |= {label: spare[i % len(spare)] for i, label in enumerate(others)}

    def style(index: int, label: str) -> Style:
        number, has_intercept = numbers[label], label not in kinds and label not in others
        return {
            "color": _COLOURS[number],
            "linestyle": _DOTS if has_intercept else _DASHES[number % len(_DASHES)],
            "marker": markers.get(label, _MARKERS[number]),
            "markersize": min(matplotlib.rcParams["lines.markersize"], 5),
            "markerfacecolor": _COLOURS[number] if label in _KINDS[:_FILLED] else "white",
            "markevery": (_MARKER_GAP * (index + 1) / (len(labels) + 1), _MARKER_GAP),
        }

    return {label: style(index, label) for index, label in enumerate(labels)}


def callers_styles(labels: Iterable[str]) -> dict[str, Style]:
    """`line_styles`, overridden by any cycle of colours or dashes that the caller has set."""
    styles, cycle = line_styles(labels), matplotlib.rcParams["axes.prop_cycle"]
    if cycle != matplotlib.rcParamsDefault["axes.prop_cycle"]:
        for style, theirs in zip(styles.values(), cycle(), strict=False):
            style |= theirs
            if style["markerfacecolor"] != "white":
                style["markerfacecolor"] = style["color"]
    return styles
