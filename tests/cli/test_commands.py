import shlex
import signal
import subprocess
import sys
import warnings
from types import SimpleNamespace

import pandas as pd
import pytest

import dmnl_jax as dj
from dmnl_jax.cli.main import main
from dmnl_jax.sweep import timing
from dmnl_jax.sweep.resolving import resolve
from dmnl_jax.sweep.run import Runner
from tests import samples
from tests.sweep.common import spec, written


@pytest.fixture
def dmnl(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    handler = signal.getsignal(signal.SIGTERM)

    def run(line):
        monkeypatch.setattr(sys, "argv", ["dmnl", *shlex.split(line)])
        with warnings.catch_warnings(), pytest.raises(SystemExit) as ending:
            main()
        return ending.value.code or 0, *capsys.readouterr()

    yield run
    signal.signal(signal.SIGTERM, handler)


@pytest.mark.parametrize("command", ["", "run", "catalog", "fit", "plot", "tune", "suite"])
def test_help_answers_without_importing_jax(command):
    line = [sys.executable, "-X", "importtime", "-m", "dmnl_jax", *command.split(), "--help"]
    done = subprocess.run(line, capture_output=True, text=True, check=True)
    imported = {row.rpartition("|")[2].strip() for row in done.stderr.splitlines()}
    assert "Usage:" in done.stdout and "typer" in imported and not imported & {"jax", "numpy"}


@pytest.mark.slow
def test_flags_override_a_spec_and_plot_redraws(dmnl, tmp_path):
    written(tmp_path / "spec.toml", spec(agents=["random", {"kind": "ofu-dmnl", "name": "mine"}]))
    line = "run spec.toml --agents mine --diversity-weight 0.3,0.6 --rho 0.4,0.8 --seeds 8"
    status, out, _ = dmnl(f"{line} --dry-run")
    assert status == 0 and "Runs: 32 " in out and "Compilations: 1" in out
    assert not (tmp_path / "results").exists()
    status, out, errors = dmnl(line)
    summary = pd.read_csv(tmp_path / "results" / "summary.csv")
    assert status == 0 and f"{summary['regret_mean'][3]:.2f} ±" in out and "Running mine" in errors
    assert "weight of normalised g" in out
    assert summary[["diversity_weight", "rho"]].to_numpy().tolist()[1] == [0.3, 0.8]
    assert "To compute: 0 runs" in dmnl(f"{line} --dry-run")[1]
    assert dmnl("plot results --x rho --y diversity_weight --out heat.svg")[0] == 0
    assert dmnl("plot results --metric parameter_error --where rho=0.4 --where agent=mine")[0] == 0
    assert dmnl("plot results --yscale log --xlim 10,50 --size 5,4 --out small.pdf")[0] == 0
    assert dmnl("table results --where rho=0.8")[1].count("mine & ") == 2
    assert (tmp_path / "heat.svg").exists() and list(tmp_path.glob("results/parameter_error*.png"))


@pytest.mark.slow
def test_from_users_files_to_a_run(dmnl, tmp_path, rng):
    samples.saved(tmp_path / "reviews.csv", samples.reviews())
    samples.saved(tmp_path / "films.xlsx", samples.films(), "xlsx")
    status, out, _ = dmnl(
        "catalog reviews.csv --items films.xlsx --revenue price --dim 3 --out f.nc"
    )
    assert status == 0 and "used 120 of 120 rows" in out and "Held-out AUC" in out
    assert dmnl("run --catalog f.nc --agents random --horizon 20 --seeds 2")[0] == 0

    log = samples.log(rng, 1500, size=2).rename(columns={"chosen": "click", "price": "=price"})
    samples.saved(tmp_path / "log.csv", log)
    # Only a pooled fit matches the log's click rate exactly, which the last assertion relies on.
    status, out, _ = dmnl("fit log.csv --chosen click --pooled")
    assert status == 0 and "95% interval" in out and "Likelihood-ratio" in out
    assert (tmp_path / "fit" / "fit.png").stat().st_size > 10_000
    coefficients = pd.read_csv(tmp_path / "fit" / "coefficients.csv")
    assert list(coefficients) == ["term", "estimate", "std_error"]
    assert list(coefficients["term"]) == ["intercept", "g", "quality", "'=price"]
    status, out, _ = dmnl("run --catalog fit --agents random --horizon 20 --seeds 2 --out second")
    assert status == 0 and out.startswith("Clicks gained over the logged offers")
    clicks = pd.read_csv(tmp_path / "second" / "summary.csv")["reward"][0]
    assert f"{clicks - 20 * log['click'].sum() / 1500:+.1f} ±" in out


@pytest.mark.slow
def test_a_what_if_does_not_enumerate_an_optimum_unless_it_began_so(dmnl, tmp_path, rng):
    frame = samples.visits(rng, 1500, mu=0.4, decay=0.8)
    dj.fit_log(dj.read_log(frame, position="slot")).save(tmp_path / "fit")
    line = "--catalog fit --agents random --horizon 5 --seeds 2"
    out = dmnl(f"run {line}")[1]
    assert "against the greedy offer" in out and "Optimum: greedy" in out
    assert "Computed 0 of" in dmnl(f"run {line}")[1]
    written(tmp_path / "auto.toml", {"optimum": "auto"})
    assert "Optimum: enumeration" in dmnl(f"run auto.toml {line} --out begun")[1]
    assert "Computed 0 of" in dmnl(f"run {line} --out begun")[1]


@pytest.mark.slow
def test_tune_prints_its_choice_and_writes_the_spec(dmnl, tmp_path):
    agents = [{"kind": "ofu-dmnl", "radius": [50.0, 0.1, 20.0]}]
    written(tmp_path / "spec.toml", spec(agents=agents, horizon=400))
    status, out, _ = dmnl("tune spec.toml")
    assert status == 0 and "ofu-dmnl radius=0.1: best of 3" in out
    assert "radius = 0.1\n" in (tmp_path / "tuned" / "tuned.toml").read_text()


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_reproduce_tunes_draws_and_judges(dmnl, tmp_path):
    status, out, _ = dmnl("reproduce --quick --only balance,reviews")
    findings = (tmp_path / "reproduction" / "findings.md").read_text()
    assert status == 0 and "It settles no claim" in out and "| not run |" in findings
    assert "At every balance, less regret than: OFU-MNL+, intercept" in findings
    assert (tmp_path / "reproduction" / "balance.png").exists()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("run --assortment-size 30", "assortment_size must be at most num_items (20)"),
        ("run --rho nan", "rho must be"),
        ("run --horizon soon", "horizon must be a number"),
        ("run --agents ofu", "Unknown agent kind"),
        ("run absent.toml", "Cannot read absent.toml"),
        ("run notes.txt", "not valid TOML"),
        ("run --catalog notes.txt", "is not a dmnl-jax catalog"),
        ("run --out notes.txt", "is a file"),
        ("run --out notes.txt/below", "cannot use"),
        ("run --device tpu:9", "no device 'tpu:9'. JAX sees cpu:0"),
        ("check --agents ofu", "Unknown agent 'ofu'"),
        ("run --memory 0", "memory must be"),
        ("plot .", "no results file"),
        ("fit notes.txt", "no rows"),
        ("catalog notes.txt --out notes.txt", "is not a catalog"),
        ("suite --agents random", "Name another agent"),
        ("suite --agents mrr", "Did you mean 'mmr'"),
        ("reproduce --only all", "Unknown experiment"),
    ],
)
def test_a_mistake_gets_one_message_and_status_2(dmnl, tmp_path, line, message):
    (tmp_path / "notes.txt").write_text("some notes")
    status, out, errors = dmnl(line)
    assert (status, out) == (2, "") and errors.count("Error:") == 1 and message in errors


def test_a_missing_extra_names_the_install_command(dmnl, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    status, _, errors = dmnl("run --scheduler tcp://127.0.0.1:8786")
    assert status == 2 and 'pip install ".[cluster]"' in errors


def test_the_time_left_follows_the_pace_and_leaves_out_the_wait_for_the_first_rounds(monkeypatch):
    pace, clock = timing.Pace(), iter([0, 100, 101, 110, 111])
    monkeypatch.setattr(timing, "time", SimpleNamespace(monotonic=lambda: next(clock)))
    found = [pace.left(*step) for step in [(0, 999), (1, 999), (2, 999), (11, 999), (12, 50)]]
    assert found == ["", "", "", "about 16 min left", ""]


def test_a_dry_runs_time_grows_with_the_work(tmp_path):
    def guess(**changes):
        forecast = Runner().forecast(resolve(spec(**changes), tmp_path), tmp_path)
        return forecast["Time"].partition(",")[0].split()[-1]

    assert guess() == "s" and guess(environment={"dim": 384}, horizon=10**6, seeds=256) in (
        "h",
        "days",
    )
