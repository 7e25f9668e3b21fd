"""All that we need to know of a GPU, in under eight minutes: `gpu_report.py --out DIR`.

It checks each kind of agent against the CPU, times OFU-DMNL beside a plain vmap of scan, and tries
XLA's flags. Each part runs in a process of its own and has a share of the time, so a crash or a
slow part costs that part alone. report.json and report.png are written after each. It ends with
status 1 if a check fails, or a part other than a flag or the plain vmap does not finish.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

from matplotlib.figure import Figure

SECONDS = 450
SHAPES = {
    "small": "N = 20, K = d = 5",
    "large": "N = 100, K = d = 10",
    "wide": "N = 200, K = 10, d = 128",
}
SIZES = dict.fromkeys(SHAPES, (256, 1024, 4096, 16_384))
REHEARSED_SIZES = {"small": (16, 64), "large": (4, 16), "wide": (2, 4)}
REHEARSED_CHECK = {"num_items": 4, "assortment_size": 2, "dim": 2}
FLAGS = {
    "loops in a CUDA graph": "--xla_gpu_enable_command_buffer=+WHILE,+CONDITIONAL",
    "loops unrolled twice": "--xla_gpu_enable_while_loop_double_buffering=true",
    "the same bits each time": "--xla_gpu_deterministic_ops=true",
}
SERIES = {"ours": "dmnl-jax", "plain": "plain vmap of scan"}
REHEARSAL = "Rehearsal: the GPU's form of the round on a CPU, at small sizes. No GPU was timed."


class Part(NamedTuple):
    """A function of gpu_measures.py, and its `share` of the time."""

    name: str
    measure: str
    arguments: dict
    share: float
    flags: str = ""

    @property
    def may_fail(self):
        """Whether its failure says something of XLA or the baseline, and nothing of us."""
        return bool(self.flags) or self.measure == "plain"


def parts_for(sizes, checked_shape):
    def speed(measure, shape, share):
        return Part(f"{measure}, {shape}", measure, {"shape": shape, "sizes": sizes[shape]}, share)

    fewest = sizes["small"][0]
    with_flag = {"shape": "small", "sizes": [fewest]}
    return [
        Part("checks", "checks", {"shape": checked_shape}, 12),
        *(speed("ours", shape, 3) for shape in SHAPES),
        *(Part(name, "ours", with_flag, 1, flag) for name, flag in FLAGS.items()),
        Part("agents at once", "together", {"runs": fewest}, 1.5),
        *(speed("plain", shape, 1.5) for shape in SHAPES),
    ]


def measured(part, device, seconds):
    """The rows that `part` gave in time, and why it ended early, if it did."""
    script = Path(__file__).with_name("gpu_measures.py")
    line = [sys.executable, script, json.dumps([part.measure, device, part.arguments])]
    flags = f"{os.environ.get('XLA_FLAGS', '')} {part.flags}".strip()
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "encoding": "utf-8"}
    started, error = time.monotonic(), None
    with subprocess.Popen(line, env=os.environ | {"XLA_FLAGS": flags}, **pipes) as process:
        try:
            printed, complaints = process.communicate(timeout=seconds)
            if process.returncode:
                error = f"status {process.returncode}: {complaints.strip()[-1000:]}"
        except subprocess.TimeoutExpired:
            process.kill()
            printed, error = process.communicate()[0], f"out of time after {seconds:.0f} s"
    rows = [json.loads(row) for row in printed.splitlines() if row[:1] + row[-1:] == "{}"]
    return {"flags": flags, "seconds": time.monotonic() - started, "error": error, "rows": rows}


def rows_of(report, name):
    return report["parts"].get(name, {}).get("rows", [])


def draw_against_runs(axes, report, shape, column, unit, label):
    for (measure, name), style in zip(SERIES.items(), ("C0o-", "C1s-"), strict=True):
        if rows := rows_of(report, f"{measure}, {shape}"):
            points = [row["runs"] for row in rows], [row[column] / unit for row in rows]
            axes.plot(*points, style, label=name)
    sizes = report["sizes"][shape]
    axes.set(xscale="log", xlabel="runs", ylabel=label)
    axes.set_xticks(sizes, [f"{size:,}" for size in sizes])
    axes.set_xticks([], minor=True)
    axes.set_ylim(0, 1.1 * axes.get_ylim()[1])


def draw_trials(axes, report):
    """Each flag's speed over that without it, and that of agents at once over in turn."""
    compared = {name: rows_of(report, "ours, small")[:1] + rows_of(report, name) for name in FLAGS}
    compared["agents at once"] = rows_of(report, "agents at once")
    for name, rows in compared.items():
        is_known = len(rows) == 2
        gain = rows[1]["rounds_per_second"] / rows[0]["rounds_per_second"] if is_known else 0
        bars = axes.barh(name, gain, color="C0")
        axes.bar_label(
            bars,
            [f"{gain:.2f}×" if is_known else "not measured"],
            padding=3,
            backgroundcolor="white",
        )
    axes.axvline(1, color="black", linewidth=0.8)
    axes.margins(x=0.2)
    axes.invert_yaxis()
    axes.set_title(report["measured_on"], fontsize="medium")
    axes.set_xlabel(f"speed over the default, small shape, {report['sizes']['small'][0]} runs")


def draw(report, path):
    figure = Figure(figsize=(12, 11), layout="constrained")
    above, below = figure.subfigures(2, height_ratios=[4, 1])
    grid = above.subplots(3, len(SHAPES), height_ratios=[3, 2, 2])
    for column, (shape, title) in enumerate(SHAPES.items()):
        speed, compiling, memory = grid[:, column]
        draw_against_runs(speed, report, shape, "rounds_per_second", 1e3, "1,000 rounds a second")
        draw_against_runs(compiling, report, shape, "compile_seconds", 1, "seconds to compile")
        draw_against_runs(memory, report, shape, "peak_bytes", 1e9, "peak memory, GB")
        speed.set_title(f"{title}\n{report['measured_on']}", fontsize="medium")
        if speed.lines:
            speed.legend()
    draw_trials(below.subplots(), report)
    checks = rows_of(report, "checks")
    agreeing = sum(row["passed"] for row in checks)
    passed = f"{agreeing} of {len(checks)} agents checked agree with the CPU."
    unfinished = [name for name, part in report["parts"].items() if part["error"]]
    ending = f" Unfinished: {'; '.join(unfinished)}." if unfinished else ""
    heading = REHEARSAL if report["rehearsal"] else f"OFU-DMNL on {report['measured_on']}"
    figure.suptitle(f"{heading}\nJAX {report['machine']['jax']}. {passed}{ending}", wrap=True)
    figure.savefig(path, dpi=100)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, required=True, metavar="DIR")
    parser.add_argument("--device", help="such as gpu:1. Default: the first GPU")
    parser.add_argument("--rehearse", action="store_true", help=REHEARSAL)
    options, deadline = parser.parse_args(), time.monotonic() + SECONDS
    device = "cpu" if options.rehearse else options.device

    found = measured(Part("machine", "machine", {}, 1), device, 60)
    if found["error"]:
        sys.exit(f"JAX could not start on the device: {found['error']}")
    (machine,) = found["rows"]
    if machine["platform"] == "cpu" and not options.rehearse:
        parser.error("JAX sees no GPU. To try the report on a CPU, pass --rehearse.")
    label = "CPU rehearsal" if options.rehearse else machine["name"]
    sizes = REHEARSED_SIZES if options.rehearse else SIZES
    report = {"measured_on": label, "rehearsal": options.rehearse, "machine": machine}
    report |= {"sizes": sizes, "parts": {}}
    options.out.mkdir(parents=True, exist_ok=True)

    parts, has_failed = parts_for(sizes, REHEARSED_CHECK if options.rehearse else {}), False
    for number, part in enumerate(parts):
        share = part.share / sum(later.share for later in parts[number:])
        found = measured(part, device, max(deadline - time.monotonic(), 0) * share)
        found["rows"] = [row | {"measured_on": label} for row in found["rows"]]
        report["parts"][part.name] = found
        has_failed |= bool(found["error"]) and not part.may_fail
        has_failed |= not all(row.get("passed", True) for row in found["rows"])
        (options.out / "report.json").write_text(json.dumps(report, indent=2), "utf-8")
        draw(report, options.out / "report.png")
        outcome = found["error"] or f"{len(found['rows'])} rows in {found['seconds']:.0f} s"
        print(f"{label}: {part.name}: {outcome}", flush=True)
    sys.exit(int(has_failed))


if __name__ == "__main__":
    main()
