import html
import io
import warnings

import matplotlib
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from markdown_it import MarkdownIt
from matplotlib.figure import Figure
from scipy import stats

import dmnl_jax as dj
from dmnl_jax.report import drawing, typesetting
from dmnl_jax.simulation.trace import METRICS


@pytest.fixture
def results(rng):
    """Made-up curves: an agent at two radii, and one that is far worse."""
    slopes = np.array([1, 2, 100])[:, None, None] * rng.lognormal(0, 0.2, (3, 2, 12))
    dims = ("agent", "dim", "seed")
    curves = {name: ((*dims, "round"), slopes[..., None] * [1, 2, 3]) for name in METRICS}
    return xr.Dataset(
        curves | {"finite": (dims, slopes > 0), "optimum": ("dim", ["exact", "greedy"])},
        coords={
            "agent": ["a radius=0.1", "a radius=0.3", r"_$\bad$"],
            "name": ("agent", ["a", "a", r"_$\bad$"]),
            "radius": ("agent", [0.1, 0.3, np.nan]),
            "dim": [4, 8],
            "seed": np.arange(12),
            "round": [10, 20, 30],
            "horizon": 30,
        },
    )


def test_intervals_and_paired_differences_equal_scipys(results):
    first, second = results["regret"][:2, 1, :, -1].to_numpy()
    row = dj.summarize(results).query("dim == 8 and radius == 0.3").iloc[0]
    alone, paired = stats.ttest_1samp(second, 0), stats.ttest_rel(second, first)
    assert (row["regret_ci_low"], row["regret_ci_high"]) == pytest.approx(
        alone.confidence_interval()
    )
    assert (row["gap_ci_low"], row["gap_ci_high"]) == pytest.approx(paired.confidence_interval())
    assert row["best_agent"] == "a radius=0.1"
    gap = dj.paired_difference(results, "a radius=0.3", "a radius=0.1").sel(dim=8)
    assert (gap["ci_low"], gap["ci_high"]) == pytest.approx(paired.confidence_interval())


def test_one_seed_has_a_mean_and_no_interval(results):
    summary = dj.summarize(results.isel(seed=[0]))
    assert summary["regret_mean"].notna().all() and summary["regret_ci_low"].isna().all()


def all_in_sight(figure):
    ranges = [(panel.get_ylim(), line.get_ydata()) for panel in figure.axes for line in panel.lines]
    return all(low <= min(values) and max(values) <= high for (low, high), values in ranges)


@pytest.mark.parametrize("factor", [1, 0, -1, 1e-9])
@pytest.mark.parametrize("options", [{}, {"x": "radius"}, {"yscale": "log", "xscale": "log"}])
def test_no_curve_leaves_the_chart(results, factor, options):
    results["regret"] = results["regret"] * xr.DataArray([factor, 1, 1], dims="agent")
    assert all_in_sight(dj.plot(results, **options))


def test_scales_limits_size_and_the_papers_names(results):
    results = results.assign_coords(agent=["ofu-dmnl radius=0.1", "ofu-mnl-plus", "mine"])
    figure = dj.plot(results, yscale="linear", xlim=(10, 20), ylim=(0, 9), size=(5, 3))
    assert figure.axes[1].axis() == (10, 20, 0, 9) and figure.axes[1].get_yscale() == "linear"
    assert tuple(figure.get_size_inches()) == (5, 3)
    names = [text.get_text() for text in figure.legends[0].texts]
    assert names == ["OFU-DMNL radius=0.1", "OFU-MNL+", "mine"]


def test_an_agent_with_an_intercept_is_drawn_like_its_kind_but_apart(results):
    results = results.assign_coords(agent=["ofu-mnl-plus", "ofu-mnl-plus, intercept", "mine"])
    lines = dj.plot(results).axes[0].lines
    assert lines[0].get_color() == lines[1].get_color() != lines[2].get_color()
    assert len({(line.get_marker(), line.get_markerfacecolor()) for line in lines}) == 3


def test_heat_maps_share_their_colours(results):
    results = xr.concat([results, results], "rho", data_vars="all").assign_coords(rho=[0.2, 0.4])
    *maps, _ = dj.plot(results, x="dim", y="rho").axes
    means = results["regret"].isel(round=-1).mean("seed").to_numpy()
    (limits,) = {panel.images[0].get_clim() for panel in maps}
    assert len(maps) == 3 and limits == pytest.approx((means.min(), means.max()))


def test_a_summary_as_latex(results):
    summary = dj.summarize(results)
    lines, row = dj.latex_table(summary).splitlines(), summary.iloc[2]
    assert lines[2] == r"agent & dim & radius & regret & gap & reward & optimum \\"
    interval = rf"{row.regret_mean:.0f} $\pm$ {row.regret_ci_high - row.regret_mean:.0f}"
    assert lines[6].startswith(rf"\_\$$\backslash$bad\$ & 4 &  & {interval} & ")
    assert "{lr}" in dj.latex_table(summary, columns=["agent", "diversity"])


@pytest.mark.slow
def test_a_bad_agent_does_not_flatten_the_others_and_names_stay_text(results, tmp_path):
    figure = dj.plot(results)
    panel = figure.axes[1]
    np.testing.assert_allclose(panel.lines[0].get_ydata(), results["regret"][0, 1].mean("seed"))
    assert panel.get_yscale() == "log" and all_in_sight(figure)
    assert len({(line.get_marker(), line.get_linestyle()) for line in panel.lines}) == 3
    assert (panel.get_xlabel(), panel.get_ylabel()) == ("Round", "Cumulative regret")
    assert panel.get_title() == "dim = 8, optimum = greedy" and len(panel.collections) == 3
    assert len(figure.legends[0].texts) == 3 and figure._repr_png_().startswith(b"\x89PNG")
    for ending, mark in (("png", b"\x89PNG"), ("pdf", b"%PDF"), ("svg", b"<?xml")):
        drawing.save(figure, tmp_path / f"plot.{ending}")
        assert (tmp_path / f"plot.{ending}").read_bytes().startswith(mark)
    figure.savefig(tmp_path / "own.pdf")
    assert b"/Type3" not in (content := (tmp_path / "own.pdf").read_bytes())
    assert b"/FontFile2" in content


def test_final_values_along_an_axis_and_over_two(results):
    means = results["reward"].isel(round=-1).mean("seed")
    swept, level = dj.plot(results, metric="reward", x="radius").axes[0].lines
    np.testing.assert_allclose(swept.get_xydata(), np.column_stack([[0.1, 0.3], means[:2, 0]]))
    np.testing.assert_allclose(level.get_ydata(), means[2, 0])
    np.testing.assert_allclose(dj.plot(results, x="dim").axes[0].lines[1].get_ydata(), means[1])
    heat = dj.plot(results, metric="reward", x="dim", y="radius").axes[0].images[0]
    np.testing.assert_allclose(heat.get_array(), means[:2])


def test_a_selection_can_be_drawn(results):
    line = dj.plot(results.sel(agent="a radius=0.3", dim=4)).axes[0].lines[0]
    np.testing.assert_allclose(line.get_ydata(), results["regret"][1, 0].mean("seed"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"metric": "regrets"}, "Did you mean 'regret'"),
        ({"x": "rho"}, "dim, radius"),
        ({"y": "dim"}, "two"),
        ({"yscale": "log", "ylim": (0, 5)}, "ylim must be a finite number above 0"),
        ({"xlim": (5, 1)}, "a low and a higher"),
        ({"size": 5}, "two numbers"),
    ],
)
def test_bad_plots_are_refused(results, options, message):
    with pytest.raises(dj.InputError, match=message):
        dj.plot(results, **options)


def crowd(labels):
    """Results in which the later agents have more regret."""
    rounds = np.arange(1, 51) * 100
    regret = np.sqrt(rounds) * np.geomspace(1, 5, len(labels))[:, None, None] * np.c_[[0.9, 1, 1.1]]
    return xr.Dataset(
        {
            "regret": (("agent", "seed", "round"), regret),
            "finite": (("agent", "seed"), np.ones(regret.shape[:2], bool)),
            "optimum": "exact",
        },
        {
            "agent": labels,
            "name": ("agent", labels),
            "round": rounds,
            "seed": [0, 1, 2],
            "horizon": 5000,
        },
    )


def legend_of(figure):
    """It lies within the figure, and over no curve."""
    with warnings.catch_warnings(action="error"):
        figure.draw_without_rendering()
    panel = figure.axes[-1]
    box = (legend := panel.get_legend() or figure.legends[0]).get_window_extent()
    assert all(figure.bbox.contains(*corner) for corner in box.corners())
    assert panel.bbox.height > 0.4 * figure.bbox.height
    for line in panel.lines:
        assert not line.get_transform().transform_path(line.get_path()).intersects_bbox(box, False)
    return legend.get_title().get_text(), [text.get_text() for text in legend.get_texts()]


SIX = ["ofu-dmnl-full", "adaptive-dmnl", "ofu-mnl-dr", "cascade-lsb", "epsilon-greedy", "mine"]


@pytest.mark.parametrize("layout", [None, "constrained", "tight"])
def test_six_agents_fit_a_column_on_the_callers_axes_and_under_the_callers_style(layout):
    colours = ["0", "0.1", "0.2", "0.3", "0.4", "0.5"]
    style = {"axes.prop_cycle": matplotlib.cycler(color=colours), "lines.linewidth": 0.7}
    with matplotlib.rc_context(style):
        figure = Figure((3.25, 2.2), layout=layout)
        ax = figure.add_subplot(title="Mine")
        assert dj.plot(crowd(SIX), ax=ax) is figure
    assert len(legend_of(figure)[1]) == 6 and ax.get_title() == "Mine" and not figure.get_suptitle()
    assert [(x.get_color(), x.get_linewidth()) for x in ax.lines] == [(c, 0.7) for c in colours]
    assert len({line.get_marker() for line in ax.lines}) == 6 and ax.spines["top"].get_visible()


@pytest.mark.parametrize("size", [None, (3.25, 2.2)])
def test_a_crowd_shows_each_agents_best_or_the_best_few_and_says_so(size):
    tuning = [f"{kind} regularization=5 radius={n}" for n in range(10) for kind in SIX] + ["random"]
    title, labels = legend_of(dj.plot(crowd(tuning), size=size))
    assert (title, labels[0], labels[-1]) == ("", "OFU-DMNL-FULL (best of 10)", "Random")
    title, labels = legend_of(dj.plot(crowd([f"agent {n}" for n in range(61)]), size=size))
    count = 6 if size else 8
    assert title == f"The best {count} of 61" and labels == [f"agent {n}" for n in range(count)]


def test_the_callers_axes_must_match_the_panels_and_hear_of_failed_runs():
    results, axes = crowd(SIX), Figure().subplots(1, 2)
    for options in ({"ax": axes}, {"ax": axes[0], "size": (3, 2)}, {"ax": axes[0].figure}):
        with pytest.raises(dj.InputError, match="ax"):
            dj.plot(results, **options)
    results["finite"][0, 0] = False
    with pytest.warns(dj.ResultWarning, match="leaves out 1 failed"):
        dj.plot(results, ax=axes[1])
    assert not axes[0].lines and len(axes[1].lines) == 6


def test_a_lopsided_interval_has_both_its_ends():
    table = pd.DataFrame({"x_mean": [0.5, 0.5], "x_ci_low": [-0.1, 0.48], "x_ci_high": 0.52})
    rows = dj.latex_table(table).splitlines()[4:6]
    assert rows == [r"0.500 ($-$0.100 to 0.520) \\", r"0.500 $\pm$ 0.020 \\"]


def test_every_name_is_itself_in_a_legend_and_in_markdown(results):
    names = ["_child *seats*", "<b>a|b</b> [c](d)", "**日本**"]
    results = results.assign_coords(agent=names, name=("agent", names))
    with pytest.warns(dj.ResultWarning, match="font lacks some letters") as caught:
        figure = dj.plot(results)
        figure.savefig(io.BytesIO())
    assert len(caught) == 1 and [text.get_text() for text in figure.legends[0].texts] == names
    text = typesetting.markdown(typesetting.as_text(dj.summarize(results), ["agent"]))
    page = MarkdownIt().enable("table").render(text)
    assert all(f"<td>{html.escape(name)}</td>" in page for name in names)
