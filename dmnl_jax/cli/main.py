"""The commands and their flags. Each imports its work when called, so that help needs no JAX."""

# Typer declares a flag by a call in the parameter's default.
# ruff: noqa: B008

import sys
import warnings
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import typer

from dmnl_jax import __version__
from dmnl_jax.cli import flags, process, terminal
from dmnl_jax.core.errors import InputError, ResultWarning, quoted

app = typer.Typer(
    help="Simulate diversified multinomial logit (DMNL) contextual bandits.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _option(help: str, metavar: str | None = None, default: object = None) -> Any:
    """A flag that takes a value. Any default is for `help` to state."""
    return typer.Option(default, help=help, metavar=metavar, show_default=False)


def _column(help: str, default: str | None = None) -> Any:
    return _option(help, "COLUMN", default)


def _switch(name: str, help: str) -> Any:
    """A flag that takes no value. Naming it keeps typer from adding a --no- form."""
    return typer.Option(False, name, help=help)


def _out(default: str) -> Any:
    return typer.Option(Path(default), help="The folder for the results.", metavar="DIR")


# Parameters that several commands have.
_SCHEDULER = _option("Run on the workers of this Dask scheduler.", "ADDRESS")
_MEMORY = _option(
    "The memory budget of one batch. Default: 2, or half of JAX's pool on a GPU.", "GB"
)
_DEVICE = _option("Where to run: cpu, gpu, or some such as gpu:0,gpu:2.", "DEVICES")
_COMPILE = typer.Option(
    "auto", help="Start soonest, run fastest, or choose by size.", metavar="quick|thorough|auto"
)
_RESULTS = typer.Argument(help="A folder of results.", metavar="DIR")
_WHERE = _option("Keep a part, as in agent=random. May be repeated.", "SETTING=VALUES")
_ITEMS = _option("A table of the items' categories and features.", "FILE")
_ENCODING = typer.Option(
    "utf-8", help="For text files with no byte-order mark, such as cp1252.", metavar="NAME"
)


def _warnings_left_to_the_report() -> AbstractContextManager[None]:
    return warnings.catch_warnings(action="ignore", category=ResultWarning)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"dmnl-jax {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: bool = typer.Option(
        False, "--version", help="Show the version.", callback=_show_version, is_eager=True
    ),
) -> None:
    pass


@app.command()
def run(
    spec: Path | None = typer.Argument(None, help="A TOML spec.", show_default=False),
    out: Path = _out("results"),
    agents: str | None = _option("Kinds of agent, or names from the spec.", "NAMES"),
    horizon: str | None = _option("Rounds in a run. Default: 10000.", "T"),
    seeds: str | None = _option("Runs of each configuration. Default: 256.", "COUNT"),
    points: str | None = _option("Rounds recorded: a count or a list. Default: 100.", "COUNT"),
    num_items: str | None = _option("Items a round. Default: 20.", "N"),
    assortment_size: str | None = _option("Items offered. Default: 5.", "K"),
    dim: str | None = _option("Features of an item. Default: 5.", "D"),
    num_categories: str | None = _option("Categories. Default: 5.", "M"),
    diversity_weight: str | None = _option("The true lambda. Default: 0.5.", "LAMBDA"),
    rho: str | None = _option("The decay of diversity. Default: 0.5.", "RHO"),
    catalog: Path | None = _option("Offer the items of a catalog or a fit.", "PATH"),
    scheduler: str | None = _SCHEDULER,
    memory: float | None = _MEMORY,
    checkpoint_seconds: float = typer.Option(
        30.0, help="How often unfinished work is saved.", metavar="SECONDS"
    ),
    dry_run: bool = _switch(
        "--dry-run", "Print the runs, compilations, memory and time, and stop."
    ),
    device: str | None = _DEVICE,
    item_quality: bool = _switch(
        "--item-quality", "Give a catalog's items the quality in their labels."
    ),
    compile: str = _COMPILE,
    real_users: bool = _switch("--real-users", "Make a catalog's raters the users."),
    shard: str | None = _option("Play one share, from 0/n to n-1/n, for dmnl merge.", "I/N"),
) -> None:
    """Run a sweep, or without a spec a built-in comparison.

    Flags override the spec, and a list such as --num-items 10,20 is a sweep axis. The same command
    again resumes, and with more seeds or values computes only what is missing. If an agent has
    changed, its runs alone are replaced.
    """
    from dmnl_jax.cli import sweeps
    from dmnl_jax.sweep.document import read_source
    from dmnl_jax.sweep.shards import share_of

    content, folder = read_source(spec or {})
    settings = flags.numbers(
        num_items=num_items,
        assortment_size=assortment_size,
        dim=dim,
        num_categories=num_categories,
        diversity_weight=diversity_weight,
    )
    content["environment"] = flags.environment(
        content, settings, rho, catalog, item_quality=item_quality, real_users=real_users
    )
    content |= flags.numbers(horizon=horizon, seeds=seeds, points=points)
    if agents is not None:
        content["agents"] = flags.agents(content, agents)
    resolved, fitted = sweeps.resolve_with_defaults(
        content, folder, out, catalog is not None, has_ids=item_quality or real_users
    )

    resolved = share_of(resolved, shard)
    # Results are printed after the `with`, when its progress bar is gone.
    running = process.runner(
        scheduler, memory, device, compile, checkpoint_seconds=checkpoint_seconds
    )
    if dry_run:
        with running as runner:
            forecast = runner.forecast(resolved, out)
        sweeps.show_forecast(resolved, forecast)
    else:
        with running as runner:
            results, timing = runner.run(resolved, out)
        sweeps.show_results(resolved, fitted, results, timing, out)


@app.command()
def merge(
    parts: list[Path] = typer.Argument(help="The folders of all shards.", metavar="DIR..."),
    out: Path = _out("results"),
) -> None:
    """Join the shards of a sweep into an ordinary folder of results."""
    from dmnl_jax.report.tables import summarize
    from dmnl_jax.sweep.shards import merge_results

    terminal.show_summary(summarize(merge_results(parts, out)))
    terminal.say(f"Joined {len(parts):,} shards in {out}.")


@app.command()
def plot(
    folder: Path = _RESULTS,
    metric: str = typer.Option("regret", help="Any recorded curve.", metavar="NAME"),
    x: str | None = _option("Draw the final value along this setting.", "SETTING"),
    y: str | None = _option("With --x, draw a heat map.", "SETTING"),
    where: list[str] | None = _WHERE,
    out: Path | None = _option("A .png, .pdf or .svg file. Default: in DIR.", "FILE"),
    xscale: str | None = _option("The scale of x.", "linear|log"),
    yscale: str | None = _option("The scale of the metric.", "linear|log"),
    xlim: str | None = _option("The range of x.", "LOW,HIGH"),
    ylim: str | None = _option("The range of the metric.", "LOW,HIGH"),
    size: str | None = _option("In inches, such as 3.3,2.6.", "WIDTH,HEIGHT"),
    exponents: bool = _switch("--exponents", "Fit a power law to each agent, on log axes."),
) -> None:
    """Draw stored results: curves, final values along a setting, or a heat map."""
    from dmnl_jax.report import drawing, plots

    figure = plots.plot(
        flags.stored_results(folder, where),
        metric=metric,
        x=x,
        y=y,
        exponents=exponents,
        xscale=xscale,
        yscale=yscale,
        xlim=flags.pair("xlim", xlim),
        ylim=flags.pair("ylim", ylim),
        size=flags.pair("size", size),
    )
    marks = ["exponents" if exponents else None, "selection" if where else None]
    name = "-".join(filter(None, [metric, x, y, *marks]))
    out = out or (folder.parent if folder.is_file() else folder) / f"{name}.png"
    drawing.save(figure, out)
    terminal.say(f"Wrote {out}.")


@app.command()
def table(
    folder: Path = _RESULTS,
    columns: str | None = _option("Such as agent,regret,diversity.", "NAMES"),
    where: list[str] | None = _WHERE,
    markdown: bool = _switch("--markdown", "In place of LaTeX."),
) -> None:
    """Print the summary of stored results as a LaTeX table."""
    from dmnl_jax.report import typesetting
    from dmnl_jax.report.tables import summarize

    summary = summarize(flags.stored_results(folder, where))
    cells = typesetting.as_text(summary, flags.names(columns))
    terminal.say((typesetting.markdown if markdown else typesetting.latex)(cells).rstrip())


@app.command()
def tune(
    spec: Path = typer.Argument(help="A TOML spec whose agents have lists of settings."),
    out: Path = _out("tuned"),
    per: str | None = _option("Pick a winner for each value of these, such as dim.", "SETTINGS"),
    tuning_seeds: int | None = _option(
        "Seeds for each candidate. Default: as many as the spec's.", "COUNT"
    ),
    tuning_horizon: int | None = _option("Rounds of a trial. Default: the spec's.", "T"),
    scheduler: str | None = _SCHEDULER,
    memory: float | None = _MEMORY,
    device: str | None = _DEVICE,
    compile: str = _COMPILE,
) -> None:
    """Pick each agent's best settings on some seeds, and report them on others."""
    from dmnl_jax.report.tables import summarize
    from dmnl_jax.sweep.tuning import tune_with

    with process.runner(scheduler, memory, device, compile) as runner:
        tuned = tune_with(runner, spec, out, tuning_seeds, tuning_horizon, flags.names(per) or ())
    terminal.say(f"{tuned.report}\nOn the spec's own seeds, which had no part in the choice:")
    terminal.show_summary(summarize(tuned.results))
    terminal.say(f"The chosen spec is {out / 'tuned.toml'}, beside its results.")


@app.command()
def reproduce(
    out: Path = _out("reproduction"),
    quick: bool = _switch("--quick", "Fewer shapes, seeds and rounds: a preview in minutes."),
    catalog: Path | None = _option("Add the experiment on review data.", "PATH"),
    only: str | None = _option("Some experiments, such as regret,balance.", "NAMES"),
    scheduler: str | None = _SCHEDULER,
    memory: float | None = _MEMORY,
    device: str | None = _DEVICE,
    compile: str = _COMPILE,
) -> None:
    """Run the paper's experiments and checks of its theory, with every agent tuned."""
    from dmnl_jax.reproduction.experiments import reproduce_paper

    with process.runner(scheduler, memory, device, compile) as runner:
        findings = reproduce_paper(runner, out, quick, catalog, flags.names(only))
    terminal.say(f"{findings}\nThe figures and findings.md are in {out}.")


@app.command()
def suite(
    spec: Path | None = typer.Argument(
        None, help="A TOML file of [[agents]] and [worlds.NAME].", show_default=False
    ),
    out: Path = _out("suite"),
    agents: str | None = _option("Kinds, import paths, or names from the spec.", "NAMES"),
    quick: bool = _switch("--quick", "Fewer seeds and rounds; by default, three agents."),
    catalog: Path | None = _option("Add worlds with these items.", "PATH"),
    tune: bool = _switch("--tune", "Choose the built-in agents' settings again."),
    scheduler: str | None = _SCHEDULER,
    memory: float | None = _MEMORY,
    device: str | None = _DEVICE,
    compile: str = _COMPILE,
    worlds: str | None = _option("Some worlds, such as paper,drift. Default: all.", "NAMES"),
) -> None:
    """Score agents in twenty-two fixed worlds, by their regret over the random agent's.

    Each agent has one setting for the worlds where items have ids, one for the curved world, one
    where users differ, one where g has named terms, and one for the others. Lists in the spec, of
    up to 12 candidates an agent, are tuned on other seeds. The same command again resumes.
    """
    from dmnl_jax.suite import outputs
    from dmnl_jax.suite.run import run_from_spec

    with process.runner(scheduler, memory, device, compile) as runner:
        results = run_from_spec(
            runner, out, spec, flags.names(agents), flags.names(worlds), catalog, quick, tune
        )
    terminal.show_table(outputs.overview(results.summary))
    terminal.say(
        f"{outputs.caption(results.scores)}{', a preview' if quick else ''}.\n"
        f"Each world's scores are in {out / 'scores.csv'}, beside scores.md, .tex and .png."
    )


@app.command()
def check(
    device: str | None = _option("Such as gpu:1. Default: the first GPU.", "DEVICE"),
    agents: str | None = _option("Kinds of agent. Default: all.", "NAMES"),
) -> None:
    """Run each agent briefly on a GPU and on the CPU, and compare results and speeds.

    It ends with status 1 if the results differ.
    """
    from dmnl_jax.checks import device_check

    device_check.allow_the_cpu()
    checked = device_check.device_to_check(device)
    if checked.platform == "cpu":
        terminal.tell("No GPU is being checked. A CPU runs the GPU's form of the round instead.")
    with terminal.progress() as report:
        findings = device_check.check(checked, flags.names(agents), report)
    terminal.show_findings(checked, findings)
    if not all(finding.passed for finding in findings):
        raise typer.Exit(1)


@app.command()
def catalog(
    table: Path = typer.Argument(help="Reviews, ratings, or items with numeric features."),
    out: Path = typer.Option(Path("catalog.nc"), help="The catalog to write.", metavar="FILE"),
    items: Path | None = _ITEMS,
    id: str | None = _column("The item's id in both tables, or as in artist=id."),
    text: str | None = _column("The review's text, or the item's title."),
    label: str | None = _column("The label or rating that relevance is fitted to."),
    category: str | None = _option("The category, or several such as genre,brand.", "COLUMNS"),
    features: str | None = _option(
        "Such as price,genres,emb_*. By default, all unused numbers.", "COLUMNS"
    ),
    revenue: str | None = _column("What the item earns when chosen."),
    dim: int | None = _option("Features to make from the text. Default: 10.", "D"),
    user: str | None = _column("Who gave the label, for --real-users."),
    encoding: str = _ENCODING,
) -> None:
    """Build a catalog for `dmnl run --catalog` from CSV, TSV, Excel or Parquet.

    Columns with usual names, and those of MovieLens and of Kaggle's Rotten Tomatoes files, need no
    flags.
    """
    from dmnl_jax.catalog.building import build_catalog
    from dmnl_jax.catalog.files import check_replaceable, save_catalog

    check_replaceable(out)
    columns = {"id": id, "text": text, "label": label, "revenue": revenue}
    with terminal.progress() as report, _warnings_left_to_the_report():
        built = build_catalog(
            table,
            items=items,
            features=flags.names(features),
            category=flags.one_or_more(category),
            dim=dim,
            user=user,
            encoding=encoding,
            progress=report,
            **columns,
        )
    save_catalog(built, out)
    terminal.say(f"{built.attrs['report']}\nWrote {out}. Next: dmnl run --catalog {quoted(out)}")


@app.command()
def fit(
    log: Path = typer.Argument(help="A log of offers and choices, in any layout."),
    out: Path = _out("fit"),
    visit: str = _option("The visit, such as user,page. Default: visit.", "COLUMNS", "visit"),
    item: str | None = _column("The item, or a list of items. Default: recognised."),
    category: str | None = _option("Such as genre, or genre,brand. Default: category.", "COLUMNS"),
    chosen: str = _column("Marks or names the chosen item. Default: chosen.", default="chosen"),
    features: str | None = _option(
        "Such as price,colour,emb_*. Default: the unused numbers.", "COLUMNS"
    ),
    rho: str | None = _option(
        "The decay of diversity, or auto. Default: 0.5 if that suits.", "RHO"
    ),
    no_diversity: bool = _switch("--no-diversity", "Fit plain MNL."),
    items: Path | None = _ITEMS,
    position: str | None = _column("The position on the page. Default: recognised."),
    available: str | None = _column("0 where the item was not on offer."),
    weight: str | None = _column("The visit's weight in the sample."),
    user: str | None = _column("The user's id. Default: recognised."),
    outside: str | None = _option("The item that stands for no choice.", "ITEM"),
    item_effects: bool | None = _option("Give each item an effect. Default: if items differ."),
    several: str | None = _option("For visits with several clicks.", "first|drop"),
    alternatives: str | None = _option(
        "A wide file's items, such as tea,ale or 1=tea,2=ale.", "NAMES"
    ),
    choices_only: bool = _switch("--choices-only", "Leave out the visits with no choice."),
    no_position: bool = _switch("--no-position", "Take no position."),
    no_user: bool = _switch("--no-user", "Take no user."),
    pooled: bool = _switch("--pooled", "Compare across periods and offers' sizes."),
    encoding: str = _ENCODING,
) -> None:
    """Fit choice models to a log: does diversity matter to your users?

    The log has a row for each item offered; or a row for each visit, with lists of items and
    clicks, or with columns such as price_tea, which flags then name by their stem.
    """
    from dmnl_jax.fit.fitting import fit_log
    from dmnl_jax.fit.result import replacing_fit
    from dmnl_jax.logs.reading import read_log
    from dmnl_jax.report import drawing, plots

    with terminal.progress() as report, _warnings_left_to_the_report():
        report(f"Reading {log}")
        visits = read_log(
            log,
            visit=visit,
            item=item,
            category=flags.one_or_more(category),
            chosen=chosen,
            features=flags.names(features),
            items=items,
            position=flags.column_or_off("position", position, no_position),
            available=available,
            weight=weight,
            user=flags.column_or_off("user", user, no_user),
            outside=outside,
            several=several,
            choices_only=choices_only,
            alternatives=flags.names(alternatives),
            encoding=encoding,
        )
        decay: Any = rho if rho is None or rho == "auto" else flags.number("rho", rho)
        try:
            fitted = fit_log(
                visits,
                diversity=not no_diversity,
                rho=decay,
                item_effects="auto" if item_effects is None else item_effects,
                pooled=pooled,
                progress=report,
            )
        except InputError:
            terminal.tell(visits.report)  # A misreading is the likeliest cause.
            raise
    with replacing_fit(out) as new:
        fitted.save(new)
        drawing.save(plots.plot(fitted), new / "fit.png")
    terminal.show_table(fitted.coefficients.map(terminal.cell))
    terminal.say(
        f"\n{fitted.report}\n\nWrote {out / 'coefficients.csv'}, beside fit.png and models.csv."
    )
    if "logged_click_rate" in fitted.catalog.attrs:
        terminal.say(f"To see what each agent would earn: dmnl run --catalog {quoted(out)}")


@app.command()
def compare(
    journal: Path = typer.Argument(help="A live agent's journal, whose offers have arms."),
    baseline: str | None = _option("Default: the first in the journal.", "ARM"),
    out: Path = _out("comparison"),
    fixed_horizon: bool = _switch("--fixed-horizon", "Narrower intervals, for one planned look."),
    split: str | None = _option("As intended, such as old=0.9,new=0.1.", "SHARES"),
    exclude: str | None = _option("Users to leave out.", "IDS"),
    since: str | None = _option("Such as 2026-03-01, in UTC.", "TIME"),
    until: str | None = _option("The first time not to take.", "TIME"),
) -> None:
    """Compare the arms of an experiment, with intervals that hold however often you look."""
    from dmnl_jax.report.arms import compare_arms
    from dmnl_jax.tables.writer import write_csv

    arms = compare_arms(
        journal,
        baseline,
        plot=out / "arms.png",
        fixed_horizon=fixed_horizon,
        split=flags.shares(split),
        exclude=flags.names(exclude) or (),
        since=since,
        until=until,
    )
    write_csv(out / "arms.csv", arms)
    terminal.show_arms(arms, fixed_horizon)
    terminal.say(f"Wrote {out / 'arms.csv'}, beside arms.png.")


def main() -> None:
    process.collect_seldom()
    sys.exit(process.guarded(app))
