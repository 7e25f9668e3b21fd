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
from dmnl_jax.core import forking
from dmnl_jax.core.errors import InputError, ResultWarning
from dmnl_jax.core.settings import check_option
from dmnl_jax.environments.protocol import Environment
from dmnl_jax.model.context import NO_CHOICE, Context
from dmnl_jax.simulation import steps
from dmnl_jax.simulation.arguments import check_horizon

Observation = dict[str, NDArray[Any]]


class GymnasiumEnvironment(gymnasium.Env[Any, Any]):
    """What `as_gymnasium` returns."""

    metadata: dict[str, Any] = {"render_modes": ["ansi"], "render_fps": 1}  # noqa: RUF012

    def __init__(
        self,
        environment: Environment,
        horizon: int,
        optimum: str,
        actions: str = "items",
        render_mode: str | None = None,
    ) -> None:
        self.environment, self.horizon, self.optimum = environment, check_horizon(horizon), optimum
        self.actions = check_option("actions", actions, ("items", "scores"))
        self.render_mode = check_option("render_mode", render_mode, (None, "ansi"))
        self.state: steps.EnvironmentState | None = None
        # Nothing runs before `reset`, whose errors a vector environment can pass on.
        forking.note_process()
        shapes = jax.eval_shape(lambda: steps.reset(environment, optimum=optimum)[1])
        self._items = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes)
        self._problem, self._last_turn = (problem := environment.problem), "No offer yet."
        self.observation_space = spaces.Dict(
            {name: _space_of(value) for name, value in _observed(self._items).items()}
        )
        count, ones = len(self._items.features), np.ones(problem.assortment_size, int)
        self.action_space = spaces.MultiDiscrete(ones * (count + 1), start=-ones)
        if actions == "scores":
            self.action_space = spaces.Box(-1, 1, (count,))
        given = {"environment": environment, "horizon": horizon, "optimum": optimum}
        given |= {"actions": actions, "render_mode": render_mode}
        self.spec = EnvSpec("dmnl_jax/DMNL-v0", f"{__name__}:{type(self).__name__}", kwargs=given)
        if problem.feedback_delay or problem.feedback_batch > 1:
            message = (
                "This environment's feedback is late, but Gymnasium reports each choice at once."
            )
            warnings.warn(message, ResultWarning, stacklevel=3)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        forking.check_not_forked()
        super().reset(seed=seed)
        if seed is None or seed >= 2**32:
            seed = int(self.np_random.integers(2**32))
        self.state, context = steps.reset(self.environment, seed, optimum=self.optimum)
        self._items = jax.device_get(context)
        return _observed(self._items), {"seed": seed}

    def step(self, action: Any) -> tuple[Observation, float, bool, bool, dict[str, Any]]:
        if self.state is None:
            raise gymnasium.error.ResetNeeded("Call reset before step.")
        forking.check_not_forked()
        shown = (
            self._best_scored(action) if self.actions == "scores" else self._allowed_part(action)
        )
        revenues = self._items.revenues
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
        chosen = "nothing" if choice == NO_CHOICE else f"item {shown[choice]}"
        self._last_turn = f"Round {turn.round}: offered {shown.tolist()}, chose {chosen}."
        return _observed(self._items), earned, False, int(turn.round) >= self.horizon, info

    def render(self) -> Any:
        return self._last_turn if self.render_mode else None

    def _best_scored(self, action: Any) -> NDArray[np.int32]:
        """The K available items of the highest scores, within the caps."""
        scores, size = np.asarray(action), self._problem.assortment_size
        is_real = scores.dtype.kind in "iuf" and not np.isnan(scores).any()
        if not is_real or scores.shape != self.action_space.shape:
            raise InputError(f"An action must be a score for each item, not {action!r:.80}.")
        order = np.argsort(-scores.astype(float), kind="stable")
        rows = self._playable(order.tolist())[:size]
        return np.array(rows + [-1] * (size - len(rows)), np.int32)

    def _playable(self, rows: list[int]) -> list[int]:
        is_available = np.asarray(self._items.mask)
        rows = [row for row in dict.fromkeys(rows) if row >= 0 and is_available[row]]
        return allowed_rows(rows, self._items, caps_of(self._problem))

    def _allowed_part(self, action: Any) -> NDArray[np.int32]:
        """Every action must be playable, so a position that breaks a rule is left empty."""
        items = np.asarray(action)
        if items.dtype.kind not in "iu" or not self.action_space.contains(items.astype(np.int64)):
            raise InputError(f"An action must be in {self.action_space}, not {action!r:.80}.")
        shown = np.full(len(items), -1, np.int32)
        for row in self._playable(items.tolist()):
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
