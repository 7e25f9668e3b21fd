"""All that differs between what earlier releases stored and what this one does.

`files` passes each header and its arrays through `upgrade`, so the rest of the package sees only
today's formats. Journals are read a line at a time, and their later fields are all optional.
"""

import hashlib
import json
import re
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Header: TypeAlias = dict[str, Any]
Arrays: TypeAlias = dict[str, NDArray[Any]]

VERSIONS = {"catalog": 4, "agent state": 4}
"""Today's version of each kind of file. Any other kind is at 1. CONTRIBUTING.md has the formats."""

EARLIER_DEFAULTS: dict[str, dict[str, object]] = {
    "neural-dmnl": {"prior": "fixed"},
    "certified-dmnl": {"intercept": False},
}
"""By kind of agent, the values that a description stands for where it leaves a setting out."""

MOVED_KINDS = {"dmnl_jax.agents.crossed:Crossed": "dmnl_jax:Crossed"}
"""Import paths that a release wrote into specs."""

ADDED_ARRAYS = re.compile(r"\.(rounding(\[\d\])?|watch\.\w+|factor\.(root|diagonal|updates))$")
"""The parts of states that a file may lack. They start at 0, and a factor is then computed."""


def key_of(description: object) -> str:
    """The digest by which stored JSON data are recognised."""
    return hashlib.sha256(json.dumps(description, sort_keys=True).encode()).hexdigest()[:24]


def _add(header: Header, **defaults: object) -> None:
    header.update(defaults | header)


def _agent_gains_an_id(header: Header, arrays: Arrays) -> None:
    """It comes first, since the id is a digest of the file's own header, the same at each load."""
    _add(header, id=key_of(header)[:10], numbers_visits="id" in header, latest=0)


def _agent_1_to_2(header: Header, arrays: Arrays) -> None:
    """Names, open offers and the journal."""
    _add(header, python=None, at_random=0, feature_names=None, journal=None)
    _add(header, waiting=[], closed={}, wait=600.0, max_open=100_000)


def _agent_2_to_3(header: Header, arrays: Arrays) -> None:
    """Users, positions, numbered visits and the counts of `health`."""
    _add(header, learns_places=False, user_feature_names=None, levels={})
    _add(header, tickets=0, logs=0, clicks=0, visits=0, last_save=None)
    arrays.setdefault("missing", np.zeros(0, np.int64))


def _agent_3_to_4(header: Header, arrays: Arrays) -> None:
    """Waiting offers move from the header into arrays."""
    _add(header, tags=[], late=0, reports=0)
    waiting, feature_names, exact = [], [], [np.zeros(0)]
    for number, (entry, is_closed, layout) in enumerate(header.pop("waiting")):
        names, features, others = entry[4:7]
        tables = {name: others[name] for name in ("levels", "embeddings") if name in others}
        tables["features"] = features
        shapes = {name: np.shape(table) for name, table in tables.items()}
        waiting.append([entry, is_closed, layout, number, shapes])
        feature_names.append(names)
        exact += [np.ravel(table) for table in tables.values()]
    layouts = range(sum(name.startswith("offers-") for name in arrays))
    rows = [arrays[f"offers-{layout}"].dtype["available"].shape[0] for layout in layouts]
    queue = {"waiting": waiting, "closed": header["closed"], "names": feature_names, "rows": rows}
    arrays["queue"] = np.frombuffer(json.dumps(queue).encode(), np.uint8)
    arrays["exact"] = np.concatenate(exact)


def _sweep_gains_options(header: Header, arrays: Arrays) -> None:
    _add(header, metrics={}, finished=None, programs={}, toolchain=None, shard="0/1")


def _plan_gains_options(header: Header, arrays: Arrays) -> None:
    _add(header, staged=False, revision=0, quick=False)


def _batch_gains_faults(header: Header, arrays: Arrays) -> None:
    """Release 0.1.0 stored which runs failed, but not when or why. Cause 1 is "unknown"."""
    has_failed = ~arrays["finite"]
    arrays.setdefault("failures", np.outer([header["round"], 1], has_failed).astype(np.int32))
    if ".round" in arrays:
        for name in ("round", "cause", "unsound_since"):
            arrays.setdefault(f".faults.{name}", np.zeros(len(has_failed), np.int32))


def _fit_gains_a_recipe(header: Header, arrays: Arrays) -> None:
    _add(header, recipe=None)


# In order: the kind of file, the newest version that may need the step, and the step. A key that
# readers can do without keeps the version, so a step leaves alone what a file already has.
_STEPS: list[tuple[str, int, Callable[[Header, Arrays], None]]] = [
    ("agent state", VERSIONS["agent state"], _agent_gains_an_id),
    ("agent state", 1, _agent_1_to_2),
    ("agent state", 3, _agent_2_to_3),
    ("agent state", 3, _agent_3_to_4),
    ("sweep", 1, _sweep_gains_options),
    ("plan", 1, _plan_gains_options),
    ("batch", 1, _batch_gains_faults),
    ("fit", 1, _fit_gains_a_recipe),
]


def upgrade(kind: str, header: Header, arrays: Arrays) -> None:
    """Bring a file's contents to today's format, in place."""
    for step_kind, newest, step in _STEPS:
        if step_kind == kind and header["format_version"] <= newest:
            step(header, arrays)
