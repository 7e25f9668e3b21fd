"""An environment as a Gymnasium environment, on the public `reset` and `step`."""

import warnings
from typing import Any

import gymnasium
import jax
import numpy as np
from gymnasium import spaces
from gymnasium.envs.registration import EnvSpec
from numpy.typing import NDArray

from dmnl_jax.assortment.ranking import allowed_rows, caps_of
from dmnl_jax.core.errors import InputError, ResultWarning
from dmnl_jax.environments.protocol import Environment
from dmnl_jax.model.context import NO_CHOICE, Context
from dmnl_jax.simulation import steps
from dmnl_jax.simulation.arguments import check_horizon

Observation = dict[str, NDArray[Any]]


class GymnasiumEnvironment(gymnasium.Env[Any, Any]):
    """What `as_gymnasium` returns."""

    def __init__(self, environment: Environment, horizon: int, optimum: str) -> None:
        self.environment, self.horizon, self.optimum = environment, check_horizon(horizon), optimum
        self.state: steps.EnvironmentState | None = None
        context, problem = steps.reset(environment, optimum=optimum)[1], environment.problem
        self._caps, self._items = caps_of(problem), jax.device_get(context)
        self.observation_space = spaces.Dict(
            {name: _space_of(value) for name, value in _observed(self._items).items()}
        )
        ones = np.ones(problem.assortment_size, int)
        self.action_space = spaces.MultiDiscrete(ones * (len(context.features) + 1), start=-ones)
        given = {"environment": environment, "horizon": horizon, "optimum": optimum}
        self.spec = EnvSpec("dmnl_jax/DMNL-v0", f"{__name__}:{type(self).__name__}", kwargs=given)
        if problem.feedback_delay or problem.feedback_batch > 1:
            message = (
                "This environment's feedback is late, but Gymnasium reports each choice at once."
            )
            warnings.warn(message, ResultWarning, stacklevel=3)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        super().reset(seed=seed)
        if seed is None or seed >= 2**32:
            seed = int(self.np_random.integers(2**32))
        self.state, context = steps.reset(self.environment, seed, optimum=self.optimum)
        self._items = jax.device_get(context)
        return _observed(self._items), {"seed": seed}

    def step(self, action: Any) -> tuple[Observation, float, bool, bool, dict[str, Any]]:
        if self.state is None:
            raise gymnasium.error.ResetNeeded("Call reset before step.")
        shown, revenues = self._allowed_part(action), self._items.revenues
        self.state, context, turn = steps.step(self.environment, self.state, shown)  # type: ignore[arg-type]
        self._items, choice = jax.device_get(context), int(turn.choice)
        earned = float(choice != NO_CHOICE)
        if earned and revenues is not None:
            earned = float(revenues[shown[choice]])
        info = {
            "assortment": shown,
            "choice": choice,
            "expected_reward": float(turn.reward),
            "regret": float(turn.regret),
        }
        return _observed(self._items), earned, False, int(turn.round) >= self.horizon, info

    def _allowed_part(self, action: Any) -> NDArray[np.int32]:
        """Every action must be playable, so a position that breaks a rule is left empty."""
        items, context = np.asarray(action), self._items
        if items.dtype.kind not in "iu" or not self.action_space.contains(items.astype(np.int64)):
            raise InputError(f"An action must be in {self.action_space}, not {action!r:.80}.")
        is_available = np.asarray(context.mask)
        rows = [item for item in dict.fromkeys(items.tolist()) if item >= 0 and is_available[item]]
        shown = np.full(len(items), -1, np.int32)
        for row in allowed_rows(rows, context, self._caps):
            shown[np.argmax(items == row)] = row
        return shown


def _observed(context: Context) -> Observation:
    """No space holds NaN, so an unknown user feature is 0, and is marked."""
    given = {name: x for name, x in vars(context).items() if x is not None and name != "names"}
    given |= {f"attribute_{name}": x for name, x in given.pop("attributes", {}).items()}
    found = {name: np.array(x, ndmin=1) for name, x in given.items()}
    if "user_features" in found:
        found["user_features_known"] = ~np.isnan(found["user_features"])
        found["user_features"] = np.nan_to_num(found["user_features"])
    return {name: x.astype(np.int8) if x.dtype == bool else x for name, x in found.items()}


def _space_of(value: NDArray[Any]) -> spaces.Space[Any]:
    if value.dtype == np.int8:
        return spaces.MultiBinary(value.shape)
    limits: Any = np.finfo(np.float32) if value.dtype.kind == "f" else np.iinfo(value.dtype)
    return spaces.Box(limits.min, limits.max, value.shape, value.dtype.type)
