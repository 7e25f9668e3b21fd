"""A busy site, and an agent that only counts what it is told. As a script, it runs until killed."""

import os
import random
import sys
from concurrent.futures import ThreadPoolExecutor

import jax.numpy as jnp
import numpy as np

import dmnl_jax as dj

PROBLEM = dj.Problem(dim=1, assortment_size=2)


@dj.pytree
class Counts:
    """A visit's number is its feature. The state has how often, when and how it was learned."""

    size: int = 2**10

    def init(self, problem):
        zeros = jnp.zeros(self.size, jnp.int32)
        return {"times": zeros, "turn": zeros, "choice": zeros, "updates": jnp.int32(0)}

    def select(self, key, state, context):
        return jnp.arange(2)

    def update(self, state, context, assortment, choice):
        visit = context.features[0, 0].astype(jnp.int32)
        return {
            "times": state["times"].at[visit].add(1),
            "turn": state["turn"].at[visit].set(state["updates"]),
            "choice": state["choice"].at[visit].set(choice.astype(jnp.int32)),
            "updates": state["updates"] + 1,
        }


def candidates(visit):
    return dj.Context(np.full((3, 1), float(visit)), ["tea", "ale", "tea"], ids=["a", "b", "c"])


def answer(visit):
    """The position that the user chooses. One in three is never reported."""
    return [0, 1, dj.NO_CHOICE][visit // 3 % 3] if visit % 3 else None


def serve(agent, visits, acknowledge, threads=8):
    """Each thread reports in a random order, on offers made by any thread."""
    unreported = []

    def report(visit, ticket):
        try:
            agent.report(ticket, ["a", "b", None][answer(visit)])
            acknowledge(visit)
        except dj.ReportError as error:
            assert error.reason == "expired"

    def user(visit):
        ticket = agent.offer(candidates(visit)).ticket
        if answer(visit) is not None:
            unreported.insert(random.randrange(len(unreported) + 1), (visit, ticket))
        if len(unreported) > 30 + threads:
            report(*unreported.pop())

    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(user, visits))
        list(pool.map(lambda pair: report(*pair), unreported))


if __name__ == "__main__":
    saved, first, size = sys.argv[1], int(sys.argv[2]), int(sys.argv[3])
    live = dj.LiveAgent.load(saved, agent=Counts(size))

    def acknowledge(visit):
        os.write(1, b"%d\n" % visit)
        if visit % 101 == 0:
            live.save(saved)

    serve(live, range(first, size), acknowledge)
