"""Where a round's time goes: each part of OFU-DMNL's round in a loop of its own, on one batch."""

import time
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from baselines import SETTINGS, SHAPES
from harness import in_turn, job_of

import dmnl_jax as dj
from dmnl_jax.agents.protocol import decide
from dmnl_jax.arrays.control_flow import materialize
from dmnl_jax.compilation import compiler
from dmnl_jax.compilation.forms import Form
from dmnl_jax.model import choice
from dmnl_jax.simulation import loop
from dmnl_jax.simulation.interaction import Interaction

RUNS, REPEATS = 64, 500


def inputs(player, state, round):
    scene = player.env.scene(player.first_truth, round)
    demand = player.env.demand(player.first_truth, round, scene.context)
    assortment, _ = decide(player.agent, scene.keys[0], state, demand.context)
    chosen = choice.sample(scene.keys[1], demand.outcome(assortment)[0])
    return scene.keys, demand, assortment, chosen


PARTS = {
    "context": lambda player, state, round, given: inputs(player, state, round)[1],
    "selection": lambda player, state, round, given: decide(
        player.agent, given[0][0], state, given[1].context
    ),
    "choice": lambda player, state, round, given: choice.sample(
        given[0][1], given[1].outcome(given[2])[0]
    ),
    "update": lambda player, state, round, given: player.agent.update(
        state, given[1].context, *given[2:]
    ),
    "optimum": lambda player, state, round, given: given[1].outcome(
        player.env.best_assortment(given[1])
    )[1],
}


def repeated(part, batch, state):
    player = Interaction(batch)
    given = inputs(player, state, jnp.int32(1))

    def once(round, carry):
        # Through a barrier each time, or XLA would lift the work out of the loop.
        state, given = materialize(carry[0])
        return (state, given), part(player, state, round, given)

    return jax.lax.fori_loop(0, REPEATS, once, ((state, given), part(player, state, 0, given)))[1]


def microseconds(compiled, *arguments):
    started = time.perf_counter()
    jax.block_until_ready(compiled(*arguments))
    return (time.perf_counter() - started) / REPEATS / RUNS * 1e6


if __name__ == "__main__":
    for name, shape in SHAPES.items():
        batch = job_of(dj.Synthetic(**shape), dj.OFUDMNL(**SETTINGS), 1000, RUNS).batch
        state = jax.jit(loop.run_chunk)(batch, None, np.array([500])).carry.state
        measures = {}
        for label, part in PARTS.items():
            timed = partial(repeated, part)
            compiled = compiler.Target(jax.devices()[0], Form.CPU).compile(timed, batch, state)
            measures[label] = partial(microseconds, compiled, *map(jax.tree.leaves, (batch, state)))
        times = {label: cost for label, (cost, _) in in_turn(measures, 15).items()}
        shares = [f"{label} {cost / sum(times.values()):.0%}" for label, cost in times.items()]
        print(f"{name}: {', '.join(shares)}, of {sum(times.values()):.2f} µs on one core")
