"""The parts of a saved agent that are not its state: its settings, names and open offers."""

import sys
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from dmnl_jax.agents.crossed import Crossed
from dmnl_jax.data.log.journal import Entry
from dmnl_jax.errors import InputError, ResultWarning
from dmnl_jax.live.intake import Intake
from dmnl_jax.live.names import Roster
from dmnl_jax.live.offers import Queue, Waiting
from dmnl_jax.problem import Problem
from dmnl_jax.stored import kinds
from dmnl_jax.stored.descriptions import alike, describe

PYTHON = f"{sys.version_info.major}.{sys.version_info.minor}"
_FEATURE_NAMES = ("feature_names", "user_feature_names")

Parts = tuple[dict[str, Any], dict[str, Any]]  # for the header, and arrays


def of_settings(agent: Any, problem: Problem) -> dict[str, Any]:
    parts = {"agent": agent, "problem": problem}
    return {role: describe(part, defaults=False) for role, part in parts.items()} | {
        "python": PYTHON
    }


def settings_in(path: Any, header: dict[str, Any], **given: Any) -> dict[str, Any]:
    """The agent and the problem, rebuilt unless they are `given`."""
    for role, part in given.items():
        given[role] = _rebuild(header[role], role) if part is None else part
        _check_same(path, role, header, describe(given[role], defaults=False))
    return given


def journal_in(path: Any, header: dict[str, Any]) -> Path | None:
    """The saved agent's journal, if its folder is still there."""
    if not header.get("journal"):
        return None
    if (journal := Path(Path(path).parent, header["journal"]["path"])).parent.is_dir():
        return journal
    message = f"{path} had the journal {journal}, whose folder is gone. For another, pass journal=."
    warnings.warn(message, ResultWarning, stacklevel=3)
    return None


def of_intake(intake: Intake) -> Parts:
    header: dict[str, Any] = {name: getattr(intake, name) for name in _FEATURE_NAMES}
    arrays = {}
    for roster, (names, ids, generations) in _rosters(intake):
        header[names], arrays[generations] = list(roster.ids), roster.generations.copy()
        arrays[ids] = np.array(list(roster.ids.values()), np.int32)
    return header, arrays


def fill_intake(intake: Intake, header: dict[str, Any], arrays: dict[str, Any]) -> None:
    vars(intake).update({name: header.get(name) for name in _FEATURE_NAMES})
    for roster, (names, ids, generations) in _rosters(intake):
        roster.ids.update(zip(header[names], arrays[ids].tolist(), strict=True))
        roster.generations[:] = arrays[generations]


def _rosters(intake: Intake) -> list[tuple[Roster, tuple[str, str, str]]]:
    """Each, with the keys of its names, ids and generations."""
    found = [
        (intake.roster, ("item_names", "ids", "generations")),
        (intake.users, ("user_names", "user_ids", "user_generations")),
    ]
    return [(roster, keys) for roster, keys in found if roster is not None]


def of_queue(queue: Queue) -> Parts:
    """Records of one layout share an array."""
    layouts: dict[Any, list[Any]] = {}
    waiting = []
    for offer in queue.waiting.values():
        layouts.setdefault(offer.record.dtype, []).append(offer.record)
        waiting.append([offer.entry, offer.is_closed, list(layouts).index(offer.record.dtype)])
    header = {"waiting": waiting, "closed": dict(queue.closed), "latest": queue.latest}
    arrays = {f"offers-{n}": np.concatenate(records) for n, records in enumerate(layouts.values())}
    return header | {"wait": queue.wait, "max_open": queue.limit}, arrays


def fill_queue(queue: Queue, header: dict[str, Any], arrays: dict[str, Any]) -> None:
    rows = {
        name: iter(array[:, None]) for name, array in arrays.items() if name.startswith("offers-")
    }
    for fields, is_closed, layout in header.get("waiting", ()):
        entry, record = Entry(*fields), next(rows[f"offers-{layout}"]).copy()
        queue.waiting[entry.visit] = Waiting(entry, record, is_closed)
    queue.closed.update(header.get("closed", {}))
    queue.latest = header.get("latest", 0.0)


def _check_same(path: Any, role: str, header: dict[str, Any], given: Any) -> None:
    if given == header[role]:
        return
    if header.get("python") == PYTHON or not alike(header[role], given, by_name=True):
        raise InputError(f"{path} needs the {role} that it was saved with: {header[role]}.")
    warnings.warn(
        f"{path} may be from another version of Python, so the functions in its {role} were "
        "matched by name alone. Saving it again ends this warning.",
        ResultWarning,
        stacklevel=4,
    )


def _rebuild(described: Any, role: str) -> Any:
    if not isinstance(described, dict):
        return described
    classes = {
        "Problem": Problem,
        "Crossed": Crossed,
        **kinds.KINDS["agent"],
        **kinds.KINDS["diversity"],
    }
    settings = {name: _rebuild(value, role) for name, value in described.items() if name != "kind"}
    try:
        return classes[described["kind"]](**settings)
    except (KeyError, InputError):
        raise InputError(
            f"The saved {role} has a class or function of your own: pass {role}= to load."
        ) from None
