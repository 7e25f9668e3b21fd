"""The commands and their flags. Each imports its work when called, so that help needs no JAX."""

import sys
import warnings
from pathlib import Path
from typing import Annotated, Any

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


def _option(help: str, metavar: str | None = None) -> Any:
    return typer.Option(help=help, metavar=metavar, show_default=False)


def _column(help: str) -> Any:
    return _option(help, "COLUMN")


Out = Annotated[Path, typer.Option(help="The folder for the results.", metavar="DIR")]
Scheduler = Annotated[str | None, _option("Run on the workers of this Dask scheduler.", "ADDRESS")]
Memory = Annotated[
    float | None,
    _option("The memory budget of one batch. Default: 2, or half of JAX's pool on a GPU.", "GB"),
]
Device = Annotated[
    str | None, _option("Where to run: cpu, gpu, or some such as gpu:0,gpu:2.", "DEVICES")
]
Compile = Annotated[
    str,
    typer.Option(
        help="Start soonest, play fastest, or choose by size.", metavar="quick|thorough|auto"
    ),
]
Results = Annotated[Path, typer.Argument(help="A folder of results.", metavar="DIR")]
Where = Annotated[
    list[str] | None, _option("Keep a part, as in agent=random. May be repeated.", "SETTING=VALUES")
]
Features = Annotated[
    str | None, _option("Such as price,genres,emb_*. By default, all unused numbers.", "COLUMNS")
]
Encoding = Annotated[
    str, typer.Option(help="Of text files with no byte-order mark, such as cp1252.", metavar="NAME")
]


def _warnings_left_to_the_report() -> Any:
    return warnings.catch_warnings(action="ignore", category=ResultWarning)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"dmnl-jax {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", help="Show the version.", callback=_show_version, is_eager=True),
    ] = False,
) -> None:
    pass


@app.command()
def run(
    spec: Annotated[Path | None, typer.Argument(help="A TOML spec.", show_default=False)] = None,
    out: Out = Path("results"),
    agents: Annotated[
        str | None, _option("Kinds of agent, or names from the spec.", "NAMES")
    ] = None,
    horizon: Annotated[str | None, _option("Rounds in a run. Default: 10000.", "T")] = None,
    seeds: Annotated[
        str | None, _option("Runs of each configuration. Default: 256.", "COUNT")
    ] = None,
    points: Annotated[int | None, _option("Rounds recorded. Default: 100.", "COUNT")] = None,
    num_items: Annotated[str | None, _option("Items a round. Default: 20.", "N")] = None,
    assortment_size: Annotated[str | None, _option("Items offered. Default: 5.", "K")] = None,
    dim: Annotated[str | None, _option("Features of an item. Default: 5.", "D")] = None,
    num_categories: Annotated[str | None, _option("Categories. Default: 5.", "M")] = None,
    diversity_weight: Annotated[
        str | None, _option("The true lambda. Default: 0.5.", "LAMBDA")
    ] = None,
    rho: Annotated[str | None, _option("The decay of diversity. Default: 0.5.", "RHO")] = None,
    catalog: Annotated[
        Path | None, _option("Offer the items of a catalog or a fit.", "PATH")
    ] = None,
    scheduler: Scheduler = None,
    memory: Memory = None,
    checkpoint_seconds: Annotated[
        float, typer.Option(help="How often unfinished work is saved.", metavar="SECONDS")
    ] = 30.0,
    dry_run: Annotated[
        bool,
        typer.Option("--dry-run", help="Print the runs, compilations, memory and time, and stop."),
    ] = False,
    device: Device = None,
    item_quality: Annotated[
        bool,
        typer.Option("--item-quality", help="Give a catalog's items the quality in their labels."),
    ] = False,
    compile: Compile = "auto",
    real_users: Annotated[
        bool, typer.Option("--real-users", help="Make a catalog's raters the visitors.")
    ] = False,
) -> None:
    """Run a sweep, or without a spec a built-in comparison.

    Flags override the spec, and a list such as --num-items 10,20 is a sweep axis. The same command
    again resumes, and with more seeds or values computes only what is missing.
    """
    from dmnl_jax.cli import sweeps
    from dmnl_jax.report.tables import summarize
    from dmnl_jax.sweep import what_if
    from dmnl_jax.sweep.document import COMPARISON, read_source
    from dmnl_jax.sweep.spec import resolve

    content, folder = read_source(spec or {})
    sizes = {"num_items": num_items, "assortment_size": assortment_size, "dim": dim}
    content = flags.overridden(
        content,
        top={"horizon": horizon, "seeds": seeds, "points": points},
        environment=sizes
        | {"num_categories": num_categories, "diversity_weight": diversity_weight},
        rho=rho,
        catalog=catalog,
        agents=agents,
        switches={"item_quality": item_quality, "real_users": real_users},
    )
    resolved = resolve(content, folder)
    fitted = what_if.fit_behind(resolved)
    if (fitted is not None or item_quality or real_users) and "agents" not in content:
        resolved = resolve(content := content | {"agents": ["adaptive-dmnl", *COMPARISON]}, folder)
    is_what_if = fitted is not None and catalog is not None and "optimum" not in content
    if is_what_if and what_if.wants_quick_optimum(resolved, out):
        resolved = resolve(content | {"optimum": "greedy"}, folder)
        terminal.say(f"{what_if.QUICK_OPTIMUM}\n")
    with process.runner(
        scheduler, memory, device, compile, checkpoint_seconds=checkpoint_seconds
    ) as runner:
        if dry_run:
            forecast = runner.forecast(resolved, out)
        else:
            results, timing = runner.run(resolved, out)
    if resolved.grid:
        terminal.say(f"{resolved.grid}\n")
    if dry_run:
        terminal.say("\n".join(f"{name}: {value}" for name, value in forecast.items()))
        return
    if fitted is not None:
        sweeps.show_gains(fitted, resolved, results)
    terminal.show_summary(summarize(results))
    if scale := sweeps.scale_of_weights(
        environment.instance for environment in resolved.environments
    ):
        terminal.say(scale)
    drawn = (
        f"The plot is {out / 'regret.png'}, beside"
        if (out / "regret.png").exists()
        else f"{out} has"
    )
    terminal.say(
        f"Computed {timing.runs_computed:,} of {results['finite'].size:,} runs in "
        f"{timing.run_seconds:.1f} s, after {timing.compile_seconds:.1f} s of compilation.\n"
        f"{drawn} summary.csv, runs.csv, results.nc and run.json."
    )


@app.command()
def plot(
    folder: Results,
    metric: Annotated[str, typer.Option(help="Any recorded curve.", metavar="NAME")] = "regret",
    x: Annotated[str | None, _option("Draw the final value along this setting.", "SETTING")] = None,
    y: Annotated[str | None, _option("With --x, draw a heat map.", "SETTING")] = None,
    where: Where = None,
    out: Annotated[
        Path | None, _option("A .png, .pdf or .svg file. Default: in DIR.", "FILE")
    ] = None,
    xscale: Annotated[str | None, _option("The scale of x.", "linear|log")] = None,
    yscale: Annotated[str | None, _option("The scale of the metric.", "linear|log")] = None,
    xlim: Annotated[str | None, _option("The range of x.", "LOW,HIGH")] = None,
    ylim: Annotated[str | None, _option("The range of the metric.", "LOW,HIGH")] = None,
    size: Annotated[str | None, _option("In inches, such as 3.3,2.6.", "WIDTH,HEIGHT")] = None,
) -> None:
    """Draw stored results: curves, final values along a setting, or a heat map."""
    from dmnl_jax.report import drawing, plots

    figure = plots.plot(
        flags.stored_results(folder, where),
        metric=metric,
        x=x,
        y=y,
        xscale=xscale,
        yscale=yscale,
        xlim=flags.pair("xlim", xlim),
        ylim=flags.pair("ylim", ylim),
        size=flags.pair("size", size),
    )
    name = "-".join(filter(None, [metric, x, y, "selection" if where else None]))
    out = out or (folder.parent if folder.is_file() else folder) / f"{name}.png"
    drawing.save(figure, out)
    terminal.say(f"Wrote {out}.")


@app.command()
def table(
    folder: Results,
    columns: Annotated[str | None, _option("Such as agent,regret,diversity.", "NAMES")] = None,
    where: Where = None,
    markdown: Annotated[bool, typer.Option("--markdown", help="In place of LaTeX.")] = False,
) -> None:
    """Print the summary of stored results as a LaTeX table."""
    from dmnl_jax.report import typesetting
    from dmnl_jax.report.tables import summarize

    summary = summarize(flags.stored_results(folder, where))
    cells = typesetting.as_text(summary, flags.names(columns))
    terminal.say((typesetting.markdown if markdown else typesetting.latex)(cells).rstrip())


@app.command()
def tune(
    spec: Annotated[Path, typer.Argument(help="A TOML spec whose agents have lists of settings.")],
    out: Out = Path("tuned"),
    tuning_seeds: Annotated[
        int | None, _option("Seeds for each candidate. Default: as many as the spec's.", "COUNT")
    ] = None,
    tuning_horizon: Annotated[
        int | None, _option("Rounds of a trial. Default: the spec's.", "T")
    ] = None,
    scheduler: Scheduler = None,
    memory: Memory = None,
    device: Device = None,
    compile: Compile = "auto",
) -> None:
    """Pick each agent's best settings on some seeds, and report them on others."""
    from dmnl_jax.report.tables import summarize
    from dmnl_jax.sweep.document import read_source
    from dmnl_jax.sweep.tuning import tune_with

    with process.runner(scheduler, memory, device, compile) as runner:
        tuned = tune_with(runner, *read_source(spec), out, tuning_seeds, tuning_horizon)
    terminal.say(f"{tuned.report}\nOn the spec's own seeds, which had no part in the choice:")
    terminal.show_summary(summarize(tuned.results))
    terminal.say(f"The chosen spec is {out / 'tuned.toml'}, beside its results.")


@app.command()
def reproduce(
    out: Out = Path("reproduction"),
    quick: Annotated[
        bool, typer.Option("--quick", help="Fewer shapes, seeds and rounds: a preview in minutes.")
    ] = False,
    catalog: Annotated[Path | None, _option("Add the experiment on review data.", "PATH")] = None,
    only: Annotated[
        str | None, _option("Some experiments, such as regret,balance.", "NAMES")
    ] = None,
    scheduler: Scheduler = None,
    memory: Memory = None,
    device: Device = None,
    compile: Compile = "auto",
) -> None:
    """Run the paper's experiments and checks of its theory, with every agent tuned."""
    from dmnl_jax.reproduction.experiments import reproduce_paper

    with process.runner(scheduler, memory, device, compile) as runner:
        findings = reproduce_paper(runner, out, quick, catalog, flags.names(only))
    terminal.say(f"{findings}\nThe figures and findings.md are in {out}.")


@app.command()
def suite(
    spec: Annotated[
        Path | None,
        typer.Argument(help="A TOML file of [[agents]] and [worlds.NAME].", show_default=False),
    ] = None,
    out: Out = Path("suite"),
    agents: Annotated[
        str | None, _option("Kinds, import paths, or names from the spec.", "NAMES")
    ] = None,
    quick: Annotated[
        bool, typer.Option("--quick", help="Fewer seeds and rounds; by default, three agents.")
    ] = False,
    catalog: Annotated[Path | None, _option("Add worlds with these items.", "PATH")] = None,
    tune: Annotated[
        bool, typer.Option("--tune", help="Choose the built-in agents' settings again.")
    ] = False,
    scheduler: Scheduler = None,
    memory: Memory = None,
    device: Device = None,
    compile: Compile = "auto",
    worlds: Annotated[
        str | None, _option("Some worlds, such as paper,drift. Default: all.", "NAMES")
    ] = None,
) -> None:
    """Score agents in twenty fixed worlds, by their regret over the random agent's.

    Each agent has one setting for the worlds where items have ids, one for the curved world, one
    where visitors differ, and one for the others. Lists in the spec, of up to 12 candidates an
    agent, are tuned on other seeds. The same command again resumes.
    """
    from dmnl_jax.suite import outputs
    from dmnl_jax.suite.run import run_from_spec

    with process.runner(scheduler, memory, device, compile) as runner:
        names = flags.names(agents), flags.names(worlds)
        found = run_from_spec(runner, out, spec, *names, quick=quick, tune=tune, catalog=catalog)
    terminal.show_table(outputs.overview(found.summary))
    terminal.say(
        f"{outputs.caption(found.scores)}{', a preview' * quick}.\n"
        f"Each world's scores are in {out / 'scores.csv'}, beside scores.md, .tex and .png."
    )


@app.command()
def check(
    device: Annotated[
        str | None, _option("Such as gpu:1. Default: the first GPU.", "DEVICE")
    ] = None,
    agents: Annotated[str | None, _option("Kinds of agent. Default: all.", "NAMES")] = None,
) -> None:
    """Play each agent briefly on a GPU and on the CPU, and compare results and speeds.

    It ends with status 1 if the results differ.
    """
    from dmnl_jax.checks import device_check

    process.cache_compilations()
    device_check.allow_the_cpu()
    checked = device_check.device_to_check(device)
    if checked.platform == "cpu":
        terminal.tell("No GPU is being checked. A CPU plays the GPU's form of the round instead.")
    with terminal.progress() as report:
        findings = device_check.check(checked, flags.names(agents), report)
    terminal.show_findings(checked, findings)
    if not all(finding.passed for finding in findings):
        raise typer.Exit(1)


@app.command()
def catalog(
    table: Annotated[
        Path, typer.Argument(help="Reviews, ratings, or items with numeric features.")
    ],
    out: Annotated[Path, typer.Option(help="The catalog to write.", metavar="FILE")] = Path(
        "catalog.nc"
    ),
    items: Annotated[
        Path | None, _option("A table of the items' categories and features.", "FILE")
    ] = None,
    id: Annotated[str | None, _column("The item's id in both tables, or as in artist=id.")] = None,
    text: Annotated[str | None, _column("The review's text, or the item's title.")] = None,
    label: Annotated[
        str | None, _column("The label or rating that relevance is fitted to.")
    ] = None,
    category: Annotated[
        str | None, _column("The category, or a list with the main one first.")
    ] = None,
    features: Features = None,
    revenue: Annotated[str | None, _column("What the item earns when chosen.")] = None,
    dim: Annotated[int | None, _option("Features to make from the text. Default: 10.", "D")] = None,
    user: Annotated[str | None, _column("Who gave the label, for --real-users.")] = None,
    encoding: Encoding = "utf-8",
) -> None:
    """Build a catalog for `dmnl run --catalog` from CSV, TSV, Excel or Parquet.

    Columns with usual names, and those of MovieLens and of Kaggle's Rotten Tomatoes files, need no
    flags.
    """
    from dmnl_jax.catalog.building import build_catalog
    from dmnl_jax.catalog.files import check_replaceable, save_catalog

    check_replaceable(out)
    columns = {"id": id, "text": text, "label": label, "category": category, "revenue": revenue}
    with terminal.progress() as report, _warnings_left_to_the_report():
        built = build_catalog(
            table,
            items=items,
            features=flags.names(features),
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
    log: Annotated[Path, typer.Argument(help="A log of offers and choices, in any layout.")],
    out: Out = Path("fit"),
    visit: Annotated[
        str, _option("The visit, such as user,page. Default: visit.", "COLUMNS")
    ] = "visit",
    item: Annotated[
        str | None, _column("The item, or a list of items. Default: recognised.")
    ] = None,
    category: Annotated[str | None, _column("The item's category. Default: category.")] = None,
    chosen: Annotated[str, _column("Marks or names the chosen item. Default: chosen.")] = "chosen",
    features: Annotated[
        str | None, _option("Such as price,colour,emb_*. Default: the unused numbers.", "COLUMNS")
    ] = None,
    rho: Annotated[
        str | None, _option("The decay of diversity, or auto. Default: 0.5 if that suits.", "RHO")
    ] = None,
    no_diversity: Annotated[bool, typer.Option("--no-diversity", help="Fit plain MNL.")] = False,
    items: Annotated[
        Path | None, _option("A table of the items' categories and features.", "FILE")
    ] = None,
    position: Annotated[str | None, _column("The place on the page. Default: recognised.")] = None,
    available: Annotated[str | None, _column("0 where the item was not on offer.")] = None,
    weight: Annotated[str | None, _column("The visit's weight in the sample.")] = None,
    user: Annotated[str | None, _column("Who visited. Default: recognised.")] = None,
    outside: Annotated[str | None, _option("The item that stands for no choice.", "ITEM")] = None,
    item_effects: Annotated[
        bool | None, _option("Give each item an effect. Default: if items differ.")
    ] = None,
    several: Annotated[str | None, _option("For visits with several clicks.", "first|drop")] = None,
    alternatives: Annotated[
        str | None, _option("Those of a wide file, such as tea,ale or 1=tea,2=ale.", "NAMES")
    ] = None,
    choices_only: Annotated[
        bool, typer.Option("--choices-only", help="Leave out the visits with no choice.")
    ] = False,
    no_position: Annotated[bool, typer.Option("--no-position", help="Take no position.")] = False,
    no_user: Annotated[bool, typer.Option("--no-user", help="Take no user.")] = False,
    pooled: Annotated[
        bool, typer.Option("--pooled", help="Compare across periods and offers' sizes.")
    ] = False,
    encoding: Encoding = "utf-8",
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
            category=category,
            chosen=chosen,
            features=flags.names(features),
            items=items,
            position=flags.unless(no_position, "position", position),
            available=available,
            weight=weight,
            user=flags.unless(no_user, "user", user),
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
    journal: Annotated[
        Path, typer.Argument(help="A live agent's journal, whose offers have arms.")
    ],
    baseline: Annotated[str | None, _option("Default: the first in the journal.", "ARM")] = None,
    out: Out = Path("comparison"),
    fixed_horizon: Annotated[
        bool, typer.Option("--fixed-horizon", help="Narrower intervals, for one planned look.")
    ] = False,
    split: Annotated[str | None, _option("As intended, such as old=0.9,new=0.1.", "SHARES")] = None,
    exclude: Annotated[str | None, _option("Users to leave out.", "IDS")] = None,
    since: Annotated[str | None, _option("Such as 2026-03-01, in UTC.", "TIME")] = None,
    until: Annotated[str | None, _option("The first time not to take.", "TIME")] = None,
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
