"""The suite's agents: the settings that each built-in one is tuned over, and those that won.

An agent that is not listed here runs at its defaults.
"""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

from dmnl_jax.agents import registry
from dmnl_jax.agents.baselines.random import Random
from dmnl_jax.core.errors import InputError
from dmnl_jax.sweep.document import Table
from dmnl_jax.sweep.resolving import default_name
from dmnl_jax.sweep.settings_table import as_table

REFERENCE = "random"
MOST_CANDIDATES = 12
CROSSED = "ofu-dmnl (crossed)"
QUICK_AGENTS = ("adaptive-dmnl", "ofu-dmnl", "mmr")

Entries: TypeAlias = dict[str, Table | str]
"""By name, an agent's own table, or a kind that runs at the suite's tuned settings."""

_MEMORIES = {"memory": [500.0, 2000.0, 1e6]}
_PAPER_GRID = {
    "intercept": True,
    "regularization": [2.0, 8.0, 32.0],
    "radius": [0.0, 0.3, 1.0, 3.0],
}
_LINEAR_GRID = {"intercept": [False, True], "radius": [0.0, 0.03, 0.1, 0.3, 1.0, 3.0]}
_REFIT_GRID = _PAPER_GRID | {"refit_every": 20}  # Fitting every round would be far slower.

# Lists are tuned over. A single value, such as an intercept, holds for the winner too.
CANDIDATES: dict[str, Table] = {
    "adaptive-dmnl": _MEMORIES | {"radius": [0.0, 0.3, 0.8, 2.0]},
    "epsilon-greedy": _MEMORIES | {"exploration": [0.0, 0.1, 0.3, 1.0]},
    "mmr": _MEMORIES | {"relevance": [0.6, 0.75, 0.9, 1.0]},
    "dpp": _MEMORIES | {"relevance": [0.25, 0.5, 1.0, 2.0]},
    "lsb-greedy": _LINEAR_GRID,
    "ofu-dmnl": _PAPER_GRID | {"radius": [0.3, 1.0], "exploration": [1.0, "off"]},
    "ofu-dmnl-full": _PAPER_GRID,
    "ofu-mnl-dr": {
        "intercept": True,
        "regularization": 8.0,
        "diversity_reward": [0.0, 0.02, 0.05, 0.125],
        "radius": [0.3, 1.0, 3.0],
    },
    "ofu-mnl-plus": _PAPER_GRID,
    "ucb-mnl": _REFIT_GRID,
    "ts-mnl": _REFIT_GRID,
    "epoch-ucb": {"radius": [0.01, 0.02, 0.05, 0.1, 0.2, 0.3, 0.5, 0.7, 1.0, 2.0, 5.0, 48.0]},
    "epoch-ts": {"radius": [0.25, 0.5, 1.0, 2.0], "slack": [0.2, 0.5, 1.5]},
    "certified-dmnl": {
        "intercept": True,
        "delta": [0.005, 0.05, 0.5],
        "optimism": [0.0, 0.1, 0.3, 1.0],
    },
    "neural-dmnl": {
        "learning_rate": [0.007, 0.02, 0.06],
        "regularization": [1.0, 4.0],
        "exploration": [0.5, 1.5],
    },
    "ts-dmnl": _PAPER_GRID,
    "cascade-lsb": _LINEAR_GRID,
    "c2ucb": {
        "intercept": True,
        "diversity_reward": [0.0, 0.02, 0.1, 0.5],
        "radius": [0.1, 0.3, 1.0],
    },
}
# What `dmnl suite --tune` picks from those lists, in each part of the suite.
_WITHOUT_IDS: dict[str, Table] = {
    "adaptive-dmnl": {"memory": 2000.0, "radius": 0.3},
    "epsilon-greedy": {"memory": 1e6, "exploration": 0.0},
    "mmr": {"memory": 2000.0, "relevance": 0.9},
    "dpp": {"memory": 2000.0, "relevance": 1.0},
    "lsb-greedy": {"intercept": True, "radius": 0.3},
    "ofu-dmnl": {"regularization": 2.0, "radius": 0.3, "exploration": "off"},
    "ofu-dmnl-full": {"regularization": 2.0, "radius": 0.3},
    "ofu-mnl-dr": {"diversity_reward": 0.05, "radius": 1.0},
    "ofu-mnl-plus": {"regularization": 8.0, "radius": 0.3},
    "ucb-mnl": {"regularization": 8.0, "radius": 1.0},
    "ts-mnl": {"regularization": 32.0, "radius": 0.0},
    "certified-dmnl": {"delta": 0.05, "optimism": 0.1},
    "neural-dmnl": {"learning_rate": 0.06, "regularization": 4.0, "exploration": 0.5},
    "ts-dmnl": {"regularization": 2.0, "radius": 0.0},
    "cascade-lsb": {"intercept": True, "radius": 0.03},
    "c2ucb": {"diversity_reward": 0.0, "radius": 0.3},
}
_WITH_IDS: dict[str, Table] = {
    "adaptive-dmnl": {"memory": 1e6, "radius": 0.8},
    "epsilon-greedy": {"memory": 1e6, "exploration": 1.0},
    "mmr": {"memory": 2000.0, "relevance": 0.9},
    "dpp": {"memory": 2000.0, "relevance": 2.0},
    "lsb-greedy": {"intercept": True, "radius": 0.3},
    "ofu-dmnl": {"regularization": 2.0, "radius": 1.0, "exploration": "off"},
    "ofu-dmnl-full": {"regularization": 8.0, "radius": 3.0},
    "ofu-mnl-dr": {"diversity_reward": 0.125, "radius": 3.0},
    "ofu-mnl-plus": {"regularization": 2.0, "radius": 3.0},
    "ucb-mnl": {"regularization": 2.0, "radius": 3.0},
    "ts-mnl": {"regularization": 2.0, "radius": 3.0},
    "epoch-ucb": {"radius": 0.5},
    "epoch-ts": {"radius": 0.5, "slack": 0.5},
    "certified-dmnl": {"delta": 0.05, "optimism": 0.1},
    "neural-dmnl": {"learning_rate": 0.007, "regularization": 1.0, "exploration": 1.5},
    "ts-dmnl": {"regularization": 2.0, "radius": 1.0},
    "cascade-lsb": {"intercept": True, "radius": 1.0},
    "c2ucb": {"diversity_reward": 0.0, "radius": 0.3},
}
_CURVED: dict[str, Table] = {
    "adaptive-dmnl": {"memory": 1e6, "radius": 0.8},
    "epsilon-greedy": {"memory": 1e6, "exploration": 0.0},
    "mmr": {"memory": 500.0, "relevance": 0.75},
    "dpp": {"memory": 500.0, "relevance": 0.5},
    "lsb-greedy": {"intercept": True, "radius": 0.3},
    "ofu-dmnl": {"regularization": 8.0, "radius": 0.3, "exploration": "off"},
    "ofu-dmnl-full": {"regularization": 2.0, "radius": 0.3},
    "ofu-mnl-dr": {"diversity_reward": 0.05, "radius": 1.0},
    "ofu-mnl-plus": {"regularization": 2.0, "radius": 3.0},
    "ucb-mnl": {"regularization": 32.0, "radius": 0.3},
    "ts-mnl": {"regularization": 2.0, "radius": 3.0},
    "certified-dmnl": {"delta": 0.005, "optimism": 0.1},
    "neural-dmnl": {"learning_rate": 0.007, "regularization": 1.0, "exploration": 1.5},
    "ts-dmnl": {"regularization": 32.0, "radius": 1.0},
    "cascade-lsb": {"intercept": True, "radius": 0.03},
    "c2ucb": {"diversity_reward": 0.02, "radius": 0.1},
}
# Only agents that can tell users apart were tuned again.
_PERSONAL: dict[str, Table] = {
    "adaptive-dmnl": {"memory": 1e6, "radius": 0.3},
    "epsilon-greedy": {"memory": 1e6, "exploration": 0.0},
    "mmr": {"memory": 1e6, "relevance": 0.75},
    "dpp": {"memory": 1e6, "relevance": 0.5},
    CROSSED: {"regularization": 2.0, "radius": 0.3, "exploration": "off"},
}
# Only agents that learn a weight for each term were tuned again.
_WITH_TERMS: dict[str, Table] = {
    "adaptive-dmnl": {"memory": 1e6, "radius": 0.8},
    "epsilon-greedy": {"memory": 2000.0, "exploration": 0.0},
    "mmr": {"memory": 1e6, "relevance": 1.0},
    "dpp": {"memory": 1e6, "relevance": 2.0},
    "ofu-dmnl": {"regularization": 8.0, "radius": 0.3, "exploration": "off"},
    "ofu-dmnl-full": {"regularization": 2.0, "radius": 3.0},
    "ts-dmnl": {"regularization": 2.0, "radius": 1.0},
}
CHOSEN = {1: _WITH_IDS | _WITHOUT_IDS, 2: _WITH_IDS, 3: _WITH_IDS | _CURVED}
CHOSEN |= {4: CHOSEN[1] | _PERSONAL, 5: CHOSEN[1] | _WITH_TERMS}
_UNTUNED: dict[str, Table] = {
    **{f"{k} (defaults)": {"kind": k} for k in ("adaptive-dmnl", "ofu-dmnl", "neural-dmnl")},
    "epsilon-greedy (no exploring)": {"kind": "epsilon-greedy", "exploration": 0.0},
}


def named(agents: object, tuned_kinds: bool = True) -> tuple[list[str] | None, Entries]:
    """The names of `agents`, and what they stand for where that is not a built-in name.

    With `tuned_kinds`, a bare string stands for that kind at the suite's tuned settings.
    """
    if agents is None:
        return None, {}
    if isinstance(agents, Mapping) and "kind" not in agents:
        tuned = {name: x for name, x in agents.items() if tuned_kinds and isinstance(x, str)}
        agents = [as_table("agent", agent) | {"name": name} for name, agent in agents.items()]
        listed, entries = named(agents, tuned_kinds)
        return listed, entries | tuned
    if not isinstance(agents, list | tuple):
        agents = [agents]
    if not agents:
        raise InputError("agents is empty. For all the built-in ones, leave it out.")
    names, own = list[str](), Entries()
    for agent in agents:
        table = as_table("agent", agent)
        kind = table.get("kind")
        name = str(table.get("name", kind if isinstance(kind, str) else default_name(kind)))
        if name in names or (name == REFERENCE and kind not in (REFERENCE, Random)):
            raise InputError(f"Two agents are called {name!r}. Give each its own name.")
        names.append(name)
        if not (tuned_kinds and isinstance(agent, str)):
            own[name] = table
    return names, own


def tables(
    names: Sequence[str] | None, own: Entries, quick: bool, tune: bool, part: int
) -> list[Table]:
    """A spec's table for each agent in `names`, which are built in or `own`, and the reference.

    In custom worlds, built-in agents have the settings of the first part.
    """
    everyone = QUICK_AGENTS if quick else [*CANDIDATES, *registry.entries(), CROSSED, *_UNTUNED]

    def table_of(name: str) -> Table:
        entry = own.get(name, name)
        if not isinstance(entry, str):
            return entry
        return built_in(name) if entry == name else built_in(entry) | {"name": name}

    def built_in(name: str) -> Table:
        if name in _UNTUNED:
            return _UNTUNED[name] | {"name": name}
        if name == CROSSED:
            fixed = {"kind": "ofu-dmnl", "name": name, "crossed": True}
            return fixed | CANDIDATES["ofu-dmnl"] | ({} if tune else _PERSONAL[name])
        chosen = {} if tune else CHOSEN[part or 1].get(name, {})
        return {"kind": name, **CANDIDATES.get(name, {}), **chosen}

    wanted = dict.fromkeys(names or own or everyone)
    return [*(table_of(name) for name in wanted if name != REFERENCE), {"kind": REFERENCE}]
