"""The stored names of the fields of our private classes, so that Python's names can change.

An array is stored under the path of these names that leads to it, such as `.items.table.reals`.
Never change a stored name. A field that is added here needs a line in `migrations` too. The fields
of public classes, and of users' own, are stored under their own names.
"""

from dmnl_jax.agents.adaptive.extra_weights import ExtraWeights
from dmnl_jax.agents.adaptive.item_effects import ItemState
from dmnl_jax.agents.adaptive.outliers import RangeWindow
from dmnl_jax.agents.adaptive.state import AdaptiveState
from dmnl_jax.agents.adaptive.user_effects import UserState
from dmnl_jax.agents.adaptive.user_moments import UserMoments
from dmnl_jax.agents.baselines.epochs import EpochState
from dmnl_jax.agents.baselines.ridge import RidgeState
from dmnl_jax.agents.certified.confidence_sequence import ConfidenceState, Ellipsoid, FactoredState
from dmnl_jax.agents.neural.agent import NeuralState
from dmnl_jax.agents.neural.scale import Scale
from dmnl_jax.agents.neural.training import Parameters, Training
from dmnl_jax.agents.paper.crossed import CrossedState
from dmnl_jax.agents.paper.maximum_likelihood import LikelihoodState
from dmnl_jax.agents.paper.mirror_descent import MirrorDescentState
from dmnl_jax.arrays.id_table import IdTable
from dmnl_jax.arrays.low_rank import Factor
from dmnl_jax.environments.change import Change
from dmnl_jax.environments.hidden import Both, Curve, DrawnQuality
from dmnl_jax.environments.loyalty import Loyalty, UserLoyalty
from dmnl_jax.environments.tastes import Tastes
from dmnl_jax.model.choice import Observation
from dmnl_jax.model.diversity import _PlainFunction
from dmnl_jax.model.users import _Types
from dmnl_jax.simulation.faults import Faults
from dmnl_jax.simulation.feedback import Backlog
from dmnl_jax.simulation.interaction import Carry
from dmnl_jax.simulation.metrics import _Sum


def _stored(same: str, **renamed: str) -> dict[str, str]:
    """From Python's names to the stored ones, where the words of `same` are both."""
    return {name: name for name in same.split()} | renamed


FIELDS: dict[type, dict[str, str]] = {
    MirrorDescentState: _stored("problem round weights hessian rounding intercept factor"),
    LikelihoodState: _stored("problem round weights gradient hessian gram history reach"),
    Observation: _stored("features filled choice offsets"),
    CrossedState: _stored("problem inner"),
    AdaptiveState: _stored(
        "problem round weights base_utility hessian centre variance largest_diversity count "
        "rounding items factor users",
        ranges="watch",
        extra="terms",
    ),
    RangeWindow: _stored("age low high widest is_open"),
    ItemState: _stored("table", spread_sums="tally", rescaled_in="since"),
    UserState: _stored("table", spread_sums="tally", rescaled_in="since"),
    ExtraWeights: _stored(
        "weights hessian rounding variances steps", fitted_prior="held", user_moments="scale"
    ),
    UserMoments: _stored("visits count centre variance", total_shift="travel", ranges="watch"),
    Ellipsoid: _stored("problem round weights metric level rounding is_empty"),
    ConfidenceState: _stored("covariance"),
    FactoredState: _stored("factor"),
    NeuralState: _stored(
        "problem round key training diversity_weight scale usual_diversity largest_diversity "
        "history"
    ),
    Training: _stored("first latest average optimizer"),
    Parameters: _stored("network base", diversity_weight="taste"),
    Scale: _stored("count mean variance"),
    RidgeState: _stored("problem gram clicks rounding factor"),
    EpochState: _stored("problem epoch epochs choices repeated"),
    Factor: _stored("root diagonal updates"),
    IdTable: _stored("reals wholes is_open"),
    # What a sweep's checkpoint holds beside the agent's state.
    Carry: _stored("round state sums backlog faults tallies truth", rounding="lost"),
    Backlog: _stored("answers learned contexts"),
    Faults: _stored("round cause unsound_since"),
    Change: _stored("key drift_period switch_every"),
    Loyalty: _stored("shortfall rounding"),
    UserLoyalty: _stored("table weight"),
    Tastes: _stored("key feature_effects spreads table scale usual_diversity terms"),
    DrawnQuality: _stored("key spread"),
    Curve: _stored("directions centre height shape"),
    Both: _stored("first second"),
    _Types: _stored("tastes"),
    _Sum: _stored("term"),
    _PlainFunction: _stored("function"),
}


def stored_name(owner: object, field: str) -> str:
    for cls in type(owner).__mro__:
        if field in FIELDS.get(cls, {}):
            return FIELDS[cls][field]
    return field
