"""Results on standard output; progress and messages on standard error."""

import contextlib
import math
import sys
import time
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn
from rich.table import Table
from rich.text import Text

from dmnl_jax.core.errors import printable
from dmnl_jax.sweep.timing import Pace

if TYPE_CHECKING:
    import jax
    import pandas as pd

    from dmnl_jax.checks.device_check import Finding

MAX_ROWS = 40
_LOG_SECONDS = 30


def say(text: str) -> None:
    """Print a result on standard output."""
    print(printable(text))


def tell(text: str) -> None:
    """Print a message on standard error."""
    print(printable(text), file=sys.stderr, flush=True)


@contextlib.contextmanager
def progress() -> Iterator[Callable[..., None]]:
    """A reporter of (step, done, total): a bar on a terminal, and a line now and then in a log."""
    console, pace = Console(stderr=True), Pace()
    if not console.is_terminal:
        logged_at: dict[tuple[str, bool], float] = {}

        def log(step: str, done: int = 0, total: int = 0) -> None:
            left = pace.left(done, total)
            key = step, bool(left)  # The first estimate of the time left gets a line at once.
            if time.monotonic() - logged_at.get(key, -math.inf) >= _LOG_SECONDS:
                estimate = f", {left}" if left else ""
                tell(f"{step} ({done / total:.0%}{estimate})" if total > 1 else step)
                logged_at[key] = time.monotonic()

        yield log
        return
    columns = (TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn())
    times = (TimeElapsedColumn(), TextColumn("{task.fields[left]}"))
    with Progress(*columns, *times, console=console, transient=True) as bar:
        task = bar.add_task("Starting", total=None, left="")

        def draw(step: str, done: int = 0, total: int = 0) -> None:
            end = total * 1.000001 or None  # Never reached, since a finished task stops its clock.
            left = pace.left(done, total)
            bar.update(task, completed=done, total=end, description=printable(step), left=left)

        yield draw


def cell(value: object) -> str:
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
    from dmnl_jax.report.tables import has_myopic_regret

    def interval(row: "pd.Series", name: str) -> str:
        mean, high = row[f"{name}_mean"], row[f"{name}_ci_high"]
        if mean != mean:
            return "failed"
        digits = 2 if summary["regret_mean"].max() < 1000 else 0
        return f"{mean:,.{digits}f}" + (f" ± {high - mean:,.{digits}f}" if high == high else "")

    rows, is_myopic = summary.head(MAX_ROWS), has_myopic_regret(summary)
    regret, gap = ("myopic regret", "reward below best") if is_myopic else ("regret", "above best")
    cells = rows.loc[:, :"seeds"].drop(columns="seeds").map(cell)
    cells[regret] = rows.apply(interval, axis=1, args=("regret",))
    cells[gap] = rows.apply(interval, axis=1, args=("gap",)).where(rows["gap_mean"] != 0, "best")
    cells["reward"] = rows["reward"].map("{:,.1f}".format).where(rows["seeds"] > 0, "")
    cells["exploring"] = rows["exploration_share"].map("{:.1%}".format).replace("nan%", "")
    if summary["failed"].any():
        cells["failed"] = rows["failed"].map(str)
    show_table(cells)
    if len(summary) > MAX_ROWS:
        say(f"... and {len(summary) - MAX_ROWS:,} more rows in summary.csv.")
    optima = " or ".join(summary["optimum"].unique())
    say(f"Means with 95% intervals; {gap!r} is paired by seed. Optimum: {optima}.")
    if is_myopic:
        say(
            "This environment reacts. Regret is against each round's own optimum, so the best "
            "agent is the one with the most reward. To draw it, use dmnl plot --metric reward."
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


def show_findings(device: "jax.Device", findings: "list[Finding]") -> None:
    """The table of `dmnl check`."""
    import pandas as pd

    from dmnl_jax.checks.device_check import HORIZON, RUNS
    from dmnl_jax.simulation.resources import name_of

    def microseconds(seconds: float, runs: int) -> str:
        return f"{seconds / runs * 1e6:,.2f}"

    name = name_of(device)
    rows = [
        {
            "agent": each.agent,
            "results": "agree" if each.passed else "DIFFER",
            "equal runs": f"{each.agreeing_runs} of {RUNS}",
            f"CPU, {RUNS} runs": microseconds(each.cpu_seconds, RUNS),
            f"{name}, {RUNS} runs": microseconds(each.device_seconds, RUNS),
            f"{name}, {each.many_runs:,} runs": microseconds(each.many_seconds, each.many_runs),
            "speeds cross at": f"{each.crossing:,} runs" if each.crossing else "never",
        }
        for each in findings
    ]
    show_table(pd.DataFrame(rows))
    say(
        f"Times are µs for one round of one run, over {HORIZON} rounds of the default shape, on "
        f"all cores and on {name} ({device.device_kind}). The crossing is extrapolated from them. "
        "Rounding may make a few runs differ."
    )
