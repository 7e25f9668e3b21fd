"""What a simulation returns."""

import dataclasses
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from dmnl_jax.agents.protocol import Agent, Covers, tells_exploration
from dmnl_jax.agents.traits import Estimate
from dmnl_jax.core.errors import InputError
from dmnl_jax.core.grids import in_words
from dmnl_jax.core.pytrees import pytree, real_bytes
from dmnl_jax.core.settings import check_size, is_traced
from dmnl_jax.model.terms import Terms, named
from dmnl_jax.simulation.interaction import Record

GREEDY_RATIO = 0.88134
"""γ: the share of the optimum that Theorem 1 guarantees to the greedy construction."""

METRICS = {
    "regret": "Cumulative regret",
    "approximate_regret": "Cumulative γ-approximate regret",
    "reward": "Cumulative expected reward",
    "diversity": "Diversity g of the offered set",
    "exploration_rounds": "Exploration rounds",
    "diversity_weight_estimate": "Estimate of λ",
    "parameter_error": "Parameter error ‖w − w*‖",
    "within_radius": "Share of runs with w* within the radius",
}
ESTIMATE, TERM = "diversity_weight_estimate", "term"  # With named terms, it has that dimension.
_MAY_LACK = ("exploration_rounds", "diversity_weight_estimate", "parameter_error", "within_radius")
MYOPIC = "regret_is_myopic"  # Results have this flag for each environment, if any of them reacts.
DIGESTS = {"agent": "agent_digest", "environment": "environment_digest"}  # of each run's settings
# What results and their tables call other things.
RESERVED_NAMES = {
    *METRICS,
    *DIGESTS.values(),
    *("agent", "name", "kind", "seed", "seeds", "round", "horizon", "optimum"),
    *("finite", "failed", "failure", "failure_round"),
}
TAKEN_COLUMNS = RESERVED_NAMES | {
    *(f"{name}_{part}" for name in ("regret", "gap") for part in ("mean", "ci_low", "ci_high")),
    *("gap", "best_agent", "exploration_share"),
}

Points: TypeAlias = int | list[int]


@pytree
class Trace:
    """Curves of shape `[*grid, seeds, recorded rounds]`. Those that an agent lacks read as NaN.

    They are not among the pytree's leaves, so `jax_debug_nans` finds no NaN in a healthy run.

    Attributes:
        regret: Σ R(S*) - R(Sₜ).
        approximate_regret: Σ γ·R(S*) - R(Sₜ), with Theorem 1's γ = 0.88134.
        reward: Σ R(Sₜ).
        diversity: the mean of g(Sₜ) since the recorded round before, and over any named terms.
        exploration_rounds: how many rounds so far the agent's `explores` marked as random. It
            is 0 for built-in agents with no such test, and NaN for your own with none.
        diversity_weight_estimate: λ̂. Where g has named terms, it is a dict with a curve for each.
        parameter_error: ‖wₜ - w*‖, or ‖θₜ - θ*‖ for an agent that does not learn the true g's λ.
        within_radius: 1 where ‖wₜ - w*‖ in the Hₜ norm is at most αₜ, and otherwise 0.
        finite: `[*grid, seeds]`. False for a run that turned non-finite, made an invalid offer,
            or beat an optimum that should be exact; all its curves are NaN.
        rounds: the recorded rounds. The last is the horizon.
        seeds: each run's seed.
        optimum: how S* was found: "exact" or "enumeration"; or "greedy" or "local-search",
            which may fall short of it.
        failure_round: `[*grid, seeds]`. The first bad round of a run that is not `finite`, else 0.
        metrics: the curves of your own metrics, by name.
        regret_is_myopic: whether the environment reacts. S* is then the best for its own round
            alone, so least regret is not most reward. Compare agents by `reward`.
        state: with `keep_state`, the agent's after the last round. Each array's shape starts with
            `[*grid, seeds]`. For a `PythonAgent`, it is a NumPy array of each run's object.
    """

    regret: Float[Array, "*grid seeds points"]
    approximate_regret: Float[Array, "*grid seeds points"]
    reward: Float[Array, "*grid seeds points"]
    diversity: Float[Array, "*grid seeds points"]
    exploration_rounds: Float[Array, "*grid seeds points"]
    diversity_weight_estimate: Any
    parameter_error: Float[Array, "*grid seeds points"]
    within_radius: Float[Array, "*grid seeds points"]
    finite: Bool[Array, "*grid seeds"]
    rounds: Int[Array, " points"]
    seeds: Int[Array, " seeds"]
    optimum: str
    failure_round: Int[Array, "*grid seeds"] | None = None
    metrics: dict[str, Array] = dataclasses.field(default_factory=dict)
    regret_is_myopic: bool = False
    state: Any = None

    if not TYPE_CHECKING:  # A type checker would take any name for an attribute.

        def __getattribute__(self, name):
            value = object.__getattribute__(self, name)
            return _nan_like(self.reward) if value is None and name in _MAY_LACK else value

    @property
    def settings(self) -> dict[str, Any]:
        """The arrays of settings that span the grid, by name. JAX's tree functions drop them."""
        return dict(vars(self).get("_settings", {}))

    @property
    def compile(self) -> str | None:
        """How the runs were compiled: "quick" or "thorough". It is None under `jit`."""
        way: str | None = vars(self).get("_compile")
        return way

    @property
    def grid(self) -> str:
        """In words, which of those settings were paired and which were crossed."""
        if not (shapes := {name: np.shape(x) for name, x in self.settings.items()}):
            return ""
        grid = np.broadcast_shapes(*shapes.values())
        dimensions = [
            [name for name, shape in shapes.items() if len(shape) >= -axis and shape[axis] > 1]
            for axis in range(-len(grid), 0)
        ]
        return in_words([*filter(None, dimensions)] or [[*shapes]], math.prod(grid))

    def __repr__(self) -> str:
        grid = [f"grid={self.grid!r}"] if self.grid else []
        way = [f"compile={self.compile!r}"] if self.compile else []
        fields = [f"{x.name}={getattr(self, x.name)!r}" for x in dataclasses.fields(self)]
        return f"Trace({', '.join(grid + way + fields)})"


def _nan_like(curve: Any) -> Any:
    if is_traced(curve):
        return jnp.full_like(curve, jnp.nan)
    if isinstance(curve, jax.Array):  # Made on the host, where `jax_debug_nans` does not look.
        return jax.device_put(np.full(curve.shape, np.nan, curve.dtype), curve.sharding)
    return np.full(curve.shape, np.nan, curve.dtype) if hasattr(curve, "dtype") else None


def curves_lacked(agent: Agent, estimate: Estimate) -> tuple[str, ...]:
    """The names of the curves that cannot be recorded for `agent`, which has this `estimate`."""
    is_known = (
        tells_exploration(agent),
        estimate.diversity_weight is not None,
        estimate.relevance_weights is not None,
        isinstance(agent, Covers),
    )
    return tuple(name for name, known in zip(_MAY_LACK, is_known, strict=True) if not known)


def check_points(points: Any, horizon: int) -> Points:
    """A count of rounds to record, or the rounds themselves in order."""
    if np.ndim(points) == 0:
        return check_size("points", points)
    rounds = np.asarray(points)
    are_numbers = rounds.ndim == 1 and rounds.size and rounds.dtype.kind in "iuf"
    if not are_numbers or not ((rounds >= 1) & (rounds <= horizon) & (rounds % 1 == 0)).all():
        raise InputError(
            f"points must be a count, or a list of whole numbers from 1 to the horizon, "
            f"{horizon:,}; not {points!r:.80}."
        )
    return list(map(int, np.unique(rounds)))


def recorded_rounds(horizon: int, points: Points) -> np.typing.NDArray[np.int32]:
    """The listed rounds before the horizon, or so many evenly spaced ones. The horizon is last."""
    if isinstance(points, list):
        return np.array([*(round for round in points if round < horizon), horizon], np.int32)
    points = min(points, horizon)
    return (np.arange(1, points + 1) * horizon // points).astype(np.int32)


def curves(
    records: Any, finite: Any, rounds: Any, agent: Agent, own: Sequence[str], terms: Terms
) -> dict[str, Any]:
    """Each metric as `[runs, points]`, from a scan's records `[fields, points, runs]`."""
    xp, count = records.__array_namespace__(), len(Record._fields)
    rows = list(xp.where(finite, records, xp.nan).swapaxes(1, 2))
    record = Record(*rows[:count])
    spans = np.diff(rounds, prepend=0).astype(records.dtype)
    before = xp.concat([0 * record.diversity[:, :1], record.diversity[:, :-1]], axis=1)
    if not tells_exploration(agent):
        record = record._replace(exploration_rounds=xp.full_like(record.reward, xp.nan))
    own_rows, term_rows = rows[count : count + len(own)], rows[count + len(own) :]
    if terms:
        record = record._replace(diversity_weight_estimate=named(term_rows, terms))
    return record._asdict() | {
        "approximate_regret": GREEDY_RATIO * record.regret - (1 - GREEDY_RATIO) * record.reward,
        "diversity": (record.diversity - before) / spans,
        **dict(zip(own, own_rows, strict=True)),
    }


def title_of_metric(metric: str, is_myopic: bool) -> str:
    title = METRICS.get(metric, metric)
    return title.replace("regret", "myopic regret") if is_myopic and metric in METRICS else title


def curve_bytes(runs: int, points: int) -> int:
    return runs * points * len(METRICS) * real_bytes()
