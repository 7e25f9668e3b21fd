"""Writes a live agent's file, from parts that each add keys to its header and arrays.

`loading` reads it back. The keys are a stored format, which CONTRIBUTING.md describes.
"""

import dataclasses
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TypeAlias

import numpy as np

from dmnl_jax.agents.protocol import Agent
from dmnl_jax.agents.serving import is_for_serving
from dmnl_jax.core.errors import InputError
from dmnl_jax.live.encoder import VisitEncoder
from dmnl_jax.live.health import VisitCounts
from dmnl_jax.live.journal import Journal
from dmnl_jax.live.learner import Learner
from dmnl_jax.live.names import IdMap
from dmnl_jax.live.tickets import Tickets
from dmnl_jax.model.problem import Problem
from dmnl_jax.stored import files
from dmnl_jax.stored.descriptions import describe
from dmnl_jax.stored.migrations import Arrays, Header
from dmnl_jax.stored.states import named_leaves

KIND = "agent state"
PYTHON = f"{sys.version_info.major}.{sys.version_info.minor}"
# The stored names of the fields of `VisitCounts`, in order.
COUNT_KEYS = ("offers", "updates", "at_random", "clicks", "visits", "last_save", "late", "reports")

FilePart: TypeAlias = tuple[Header, Arrays]


def write(path: Path, parts: list[FilePart]) -> None:
    header = {key: value for keys, _ in parts for key, value in keys.items()}
    arrays = {name: array for _, named in parts for name, array in named.items()}
    files.clear_leftovers(path)
    files.write_arrays(path, KIND, header, arrays, private=True)


def settings_part(agent: Agent, problem: Problem, seed: int) -> FilePart:
    header = {
        "agent": describe(agent, defaults=False),
        "problem": describe(problem, defaults=False),
        "python": PYTHON,
        "seed": seed,
    }
    return header, {}


def progress_part(learner: Learner, counts: VisitCounts) -> FilePart:
    header = dict(zip(COUNT_KEYS, dataclasses.astuple(counts), strict=True))
    return header | {"learns_places": is_for_serving(learner.agent)}, named_leaves(learner.state)


def journal_part(journal: Journal | None, folder: Path) -> FilePart:
    return {"journal": journal and journal.bookmark(folder)}, {}


def names_part(encoder: VisitEncoder) -> FilePart:
    header: Header = {
        "feature_names": encoder.feature_names,
        "user_feature_names": encoder.user_feature_names,
        "levels": encoder.levels,
    }
    arrays: Arrays = {}
    for id_map, names, ids, generations in id_maps_with_keys(encoder):
        header[names], arrays[ids] = id_map.oldest_first
        arrays[generations] = id_map.generations.copy()
    return header, arrays


def id_maps_with_keys(encoder: VisitEncoder) -> Iterator[tuple[IdMap, str, str, str]]:
    """The maps of items and of users, each with the keys of its names, ids and generations."""
    if encoder.items is not None:
        yield encoder.items, "item_names", "ids", "generations"
    if encoder.users is not None:
        yield encoder.users, "user_names", "user_ids", "user_generations"


def tickets_part(tickets: Tickets) -> FilePart:
    arrays: Arrays = {f"log-{n}": digests for n, digests in enumerate(tickets.logs)}
    arrays["missing"] = np.array(sorted(tickets.missing), np.int64)
    header = {"id": tickets.agent, "tickets": tickets.count, "tags": tickets.tags}
    return header | {"logs": len(tickets.logs)}, arrays


def read_header(path: Path) -> Header:
    return files.read_arrays(path, KIND, header_only=True)[0]


def check_replaceable(path: Path, agent_id: str) -> None:
    if not (path.is_file() and path.stat().st_size):
        return
    try:
        is_own = read_header(path)["id"] == agent_id
    except InputError:
        is_own = False
    if not is_own:
        raise InputError(
            f"{path} exists, and is not this agent's file. To go on with an agent, load it. "
            "To replace the file, pass overwrite=True."
        )
