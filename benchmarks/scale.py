"""Large sweeps: memory, linear cost, and a very long run."""

import json
import tempfile
from functools import partial
from pathlib import Path

import jax
import numpy as np
from harness import command, in_turn, job_of, main, sweep

import dmnl_jax as dj
from dmnl_jax.simulation.interaction import Interaction


def memory(options):
    """100,000 runs of 1,000 rounds, through to the output files."""
    with tempfile.TemporaryDirectory() as out:
        flags = ["--agents", "ofu-dmnl", "--seeds", 100_000, "--horizon", 1000]
        seconds, gigabytes = command("run", *flags, "--out", out)
        simulating = json.loads(Path(out, "run.json").read_text())["run_seconds"]
    print(
        f"  {gigabytes:.2f} GB at the peak; {seconds:.0f} s, of which {simulating:.0f} simulating"
    )


def linear(options):
    """The cost of ten times the seeds, and of ten times the horizon."""

    def seconds(horizon, seeds):
        return sweep({}, horizon, seeds)[0].run_seconds

    shapes = {"base": (2000, 1024), "10× seeds": (2000, 10_240), "10× horizon": (20_000, 1024)}
    measures = {name: partial(seconds, *shape) for name, shape in shapes.items()}
    for name, (time, ratio) in in_turn(measures).items():
        print(f"  {name}: {time:.2f} s ({ratio:.2f}×)")


def long_run(options):
    """A run of 10⁷ rounds: its float32 regret against a float64 sum of the same rounds."""
    horizon, block = 10**7, 10**5
    for agent in (dj.OFUDMNL(), dj.Random()):
        batch = job_of(dj.Synthetic(), agent, horizon, 1).batch

        @jax.jit
        def play_block(batch, carry):
            player = Interaction(batch)

            def one_round(carry, _):
                carry, turn = player.next_round(carry)
                return carry, turn.regret[0]

            return jax.lax.scan(one_round, carry, length=block)

        carry, exact = Interaction(batch).start(), 0.0
        for _ in range(horizon // block):
            carry, terms = play_block(batch, carry)
            exact += np.asarray(terms, np.float64).sum()
        summed = float(carry.sums[0, 0])
        finite = all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(carry))
        print(
            f"  {type(agent).__name__}: float32 {summed:.6f}, float64 {exact:.6f}, "
            f"relative gap {abs(summed / exact - 1):.1e}, finite: {finite}",
            flush=True,
        )


if __name__ == "__main__":
    main(__doc__, [memory, linear, long_run])
