"""The settings that each agent is tuned over, and how a range grows when its edge wins."""

from dmnl_jax.sweep.document import Table
from dmnl_jax.sweep.spec import Variant
from dmnl_jax.sweep.tuning import edges_of

# The factor by which each setting's range grows.
_STEPS = {"regularization": 4, "radius": 3, "diversity_reward": 2.5}


def candidates(kind: str, dim: int, size: int) -> Table:
    """Twelve settings, the same number for every agent."""
    if kind == "ofu-mnl-dr":
        rewards = [round(factor / size, 4) for factor in (0.15, 0.3, 0.6, 1.2)]
        return {"kind": kind, "diversity_reward": rewards, "radius": [0.2, 0.6, 1.8]}
    # A large radius keeps OFU-DMNL exploring, so its range lies lower.
    radii = [0.0, 0.1, 0.3, 1.0] if kind == "ofu-dmnl" else [0.0, 0.3, 1.0, 3.0]
    return {"kind": kind, "regularization": [dim, 4 * dim, 16 * dim], "radius": radii}


def widened(table: Table, winner: Variant) -> Table:
    """`table` with one more value beyond each edge that `winner` lies at."""
    longer = {}
    for setting in edges_of(winner):
        best, values = winner.point[setting,], table[setting]
        beyond = best * _STEPS[setting] ** (1 if best == max(values) else -1)
        if beyond < best and setting != "regularization":  # The other settings may be 0.
            beyond = 0.0
        longer[setting] = sorted([*values, round(beyond, 4)])
    return table | longer
