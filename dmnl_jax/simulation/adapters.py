"""Adapters for other libraries' interfaces, which import those only when called."""

import importlib.util
from typing import Any

from dmnl_jax.core.errors import missing_extra
from dmnl_jax.environments.protocol import Environment


def as_gymnasium(
    environment: Environment,
    horizon: int,
    *,
    optimum: str = "auto",
    actions: str = "items",
    render_mode: str | None = None,
) -> Any:
    """`environment` as a `gymnasium.Env`. It needs the `gymnasium` extra.

    An episode with the seed n meets the users that `rollout` meets for n, and is truncated after
    `horizon` rounds. An observation is a dict of the context's arrays. An action is K indices of
    items, with -1 for an empty position. An item that is repeated, unavailable or past the cap
    leaves its place empty. The reward is the chosen item's revenue: by default 1, and 0 for no
    choice. `info` has the `assortment` shown, the `choice`, the `expected_reward` and the `regret`.

    JAX cannot work in a forked process, so give an `AsyncVectorEnv` `context="spawn"`.

    Args:
        environment: as for `reset`.
        horizon: T, the rounds of an episode.
        optimum: as for `simulate`.
        actions: with "scores", an action is N numbers from -1 to 1, and the K best items that the
            rules allow are offered. Stable-Baselines3 needs that, with its "MultiInputPolicy".
        render_mode: with "ansi", `render` describes the last round.
    """
    if importlib.util.find_spec("gymnasium") is None:
        raise missing_extra("as_gymnasium", "gymnasium")
    from dmnl_jax.simulation.gym import GymnasiumEnvironment

    return GymnasiumEnvironment(environment, horizon, optimum, actions, render_mode)
