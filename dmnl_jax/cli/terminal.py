"""Results on standard output; progress and messages on standard error."""

import contextlib
import math
import sys
import time
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn
from rich.table import Table
from rich.text import Text

from dmnl_jax.core.errors import printable
from dmnl_jax.sweep.timing import Pace

if TYPE_CHECKING:
    import pandas as pd

    from dmnl_jax.checks.device_check import Finding

MAX_ROWS = 40
_LOG_SECONDS = 30


def say(text: str) -> None:
    print(printable(text))


def tell(text: str) -> None:
    print(printable(text), file=sys.stderr, flush=True)


@contextlib.contextmanager
def progress() -> Iterator[Callable[..., None]]:
    """A reporter of (step, done, total): a bar on a terminal, and a line now and then in a log."""
    console, pace = Console(stderr=True), Pace()
    if not console.is_terminal:
        recent: dict[tuple[str, bool], float] = {}

        def log(step: str, done: int = 0, total: int = 0) -> None:
            left = pace.left(done, total)
            if time.monotonic() - recent.get(key := (step, bool(left)), -math.inf) >= _LOG_SECONDS:
                share = f" ({done / total:.0%}{left and ', '}{left})" if total > 1 else ""
                tell(step + share)
                recent[key] = time.monotonic()

        yield log
        return
    columns = (TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn())
    times = (TimeElapsedColumn(), TextColumn("{task.fields[left]}"))
    with Progress(*columns, *times, console=console, transient=True) as bar:
        task = bar.add_task("Starting", total=None, left="")

        def draw(step: str, done: int = 0, total: int = 0) -> None:
            # Short of the total, since a finished task stops its clock.
            shown: dict[str, Any] = {"description": printable(step), "left": pace.left(done, total)}
            bar.update(task, completed=done, total=total * 1.000001 or None, **shown)

        yield draw


def cell(value: Any) -> str:
    if isinstance(value, float):
        return "" if value != value else f"{value:.6g}"
    return str(value)


def show_table(cells: "pd.DataFrame") -> None:
    """A table; or, on a terminal too narrow for it, a paragraph for each row."""
    names = [printable(name) for name in cells.columns]
    rows = [[printable(value) for value in row] for row in cells.to_numpy()]
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for position, name in enumerate(names):
        table.add_column(Text(name), justify="right" if position else "left")
    for row in rows:
        table.add_row(*map(Text, row))
    unlimited = Console(width=10_000)
    if not sys.stdout.isatty() or unlimited.measure(table).maximum <= Console().width:
        unlimited.print(table)
        return
    for first, *rest in rows:
        pairs = zip(names[1:], rest, strict=True)
        say("\n  ".join([first, *(f"{name}: {value}" for name, value in pairs if value)]))


def show_summary(summary: "pd.DataFrame") -> None:
    """The closing table: regret, the paired gap to the best agent, and how the agents behaved."""

    def interval(row: Any, name: str) -> str:
        mean, high = row[f"{name}_mean"], row[f"{name}_ci_high"]
        if mean != mean:
            return "failed"
        digits = 2 if summary["regret_mean"].max() < 1000 else 0
        return f"{mean:,.{digits}f}" + (f" ± {high - mean:,.{digits}f}" if high == high else "")

    from dmnl_jax.report.tables import has_myopic_regret

    rows, is_myopic = summary.head(MAX_ROWS), has_myopic_regret(summary)
    regret, gap = ("myopic regret", "reward below best") if is_myopic else ("regret", "above best")
    cells = rows.loc[:, :"seeds"].drop(columns="seeds").map(cell)
    cells[regret] = rows.apply(interval, axis=1, args=("regret",))
    cells[gap] = rows.apply(interval, axis=1, args=("gap",)).where(rows["gap_mean"] != 0, "best")
    cells["reward"] = rows["reward"].map("{:,.1f}".format).where(rows["seeds"] > 0, "")
    cells["exploring"] = rows["exploration_share"].map(
        lambda share: f"{share:.1%}" if share == share else ""
    )
    if summary["failed"].any():
        cells["failed"] = rows["failed"].map(str)
    show_table(cells)
    if len(summary) > MAX_ROWS:
        say(f"... and {len(summary) - MAX_ROWS:,} more rows in summary.csv.")
    optima = " or ".join(summary["optimum"].unique())
    say(f"Means with 95% intervals; {gap!r} is paired by seed. Optimum: {optima}.")
    if is_myopic:
        say(
            "This world reacts. Regret is against each round's own optimum, so the best agent is "
            "that of the most reward. To draw that, use dmnl plot with --metric reward."
        )


def show_arms(arms: "pd.DataFrame", fixed_horizon: bool) -> None:
    """The table of `dmnl compare`, with a column for each arm."""
    import pandas as pd

    from dmnl_jax.report.arm_intervals import DIFFERENCES

    def interval(name: str, style: str) -> list[str]:
        cells = arms[[name, f"{name}_ci_low", f"{name}_ci_high"]].to_numpy()
        return [
            f"{mean:{style}}" + (f" ({low:{style}} to {high:{style}})" if low == low else "")
            for mean, low, high in cells
        ]

    rows = {name: arms[name].map("{:,}".format).tolist() for name in ("visits", "users")}
    for measure, difference in DIFFERENCES.items():
        title, style = measure.replace("_", " "), ".2%" if measure == "click_rate" else ".3f"
        rows[title] = interval(measure, style)
        rows[f"{title}, difference"] = ["baseline", *interval(difference, f"+{style}")[1:]]
        if measure == "click_rate":
            rows[f"{title}, predicted"] = arms["predicted_click_rate"].map("{:.2%}".format).tolist()
    known = [[title, *row] for title, row in rows.items() if "nan" not in row[-1][:4]]
    show_table(pd.DataFrame(known, columns=["arm", *arms["arm"]]))
    holds = "for one look at a planned time" if fixed_horizon else "however often you look"
    say(f"Means of a visit with 95% intervals, clustered by user. They hold {holds}.")


def show_findings(device: Any, findings: "list[Finding]") -> None:
    """The table of `dmnl check`."""
    import pandas as pd

    from dmnl_jax.checks.device_check import HORIZON, RUNS
    from dmnl_jax.simulation.resources import name_of

    def each(seconds: float, runs: int) -> str:
        return f"{seconds / runs * 1e6:,.2f}"

    name = name_of(device)
    rows = [
        {
            "agent": found.agent,
            "results": "agree" if found.passed else "DIFFER",
            "equal runs": f"{found.agreeing_runs} of {RUNS}",
            f"CPU, {RUNS} runs": each(found.cpu_seconds, RUNS),
            f"{name}, {RUNS} runs": each(found.device_seconds, RUNS),
            f"{name}, {found.many_runs:,} runs": each(found.many_seconds, found.many_runs),
            "speeds cross at": f"{found.crossing:,} runs" if found.crossing else "never",
        }
        for found in findings
    ]
    show_table(pd.DataFrame(rows))
    say(
        f"Times are µs for one round of one run, over {HORIZON} rounds of the default shape, on "
        f"all cores and on {name} ({device.device_kind}). The crossing is extrapolated from them. "
        "Rounding may part a few runs."
    )
