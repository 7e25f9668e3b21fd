"""A metric of one's own: how evenly each agent spreads exposure over the categories."""

import sys

import jax.numpy as jnp
from jax.scipy.special import entr

import dmnl_jax as dj


@dj.pytree
class ExposureFairness:
    """The entropy of the categories' shares of exposure so far, from 0 to 1.

    The item in position k gets 1/log₂(k + 1) of exposure.
    """

    num_categories: int

    def init(self, problem):
        return jnp.zeros(self.num_categories)

    def update(self, exposure, turn):
        offer = turn.offer
        attention = offer.available / jnp.log2(2 + jnp.arange(len(offer.available)))
        in_category = offer.categories[:, None] == jnp.arange(self.num_categories)
        return exposure + (attention[:, None] * in_category).sum(0)

    def value(self, exposure):
        return entr(exposure / exposure.sum()).sum() / jnp.log(self.num_categories)


if __name__ == "__main__":
    spec = {
        "horizon": 2000,
        "seeds": 32,
        "environment": {"fixed_items": True},
        "agents": ["ofu-dmnl", "ofu-mnl-plus", "random"],
        "metrics": {"fairness": ExposureFairness(num_categories=5)},
    }
    results = dj.run_sweep(spec)
    print(dj.summarize(results)[["agent", "regret_mean", "fairness"]].round(3))
    dj.plot(results, metric="fairness").savefig(sys.argv[1] if sys.argv[1:] else "fairness.png")
