"""The parts of a saved agent that are not its state: its settings, names and tickets."""

import json
import sys
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from dmnl_jax.agents.serving import with_intercept
from dmnl_jax.core.errors import InputError, ResultWarning
from dmnl_jax.core.pytrees import evolve
from dmnl_jax.core.settings import FromAuto
from dmnl_jax.live.encoder import Intake
from dmnl_jax.live.journal import snapshot_of
from dmnl_jax.live.names import Roster
from dmnl_jax.live.offers import Tickets
from dmnl_jax.model.problem import Problem
from dmnl_jax.stored import files, kinds
from dmnl_jax.stored.descriptions import alike, describe, earlier_settings

PYTHON = f"{sys.version_info.major}.{sys.version_info.minor}"
_FEATURE_NAMES = ("feature_names", "user_feature_names")

MONITOR_KEYS = ("at_random", "clicks", "visits", "last_save", "late", "reports")
Parts = tuple[dict[str, Any], dict[str, Any]]  # for the header, and arrays


def of_settings(agent: Any, problem: Problem) -> dict[str, Any]:
    parts = {"agent": agent, "problem": problem}
    return {role: describe(part, defaults=False) for role, part in parts.items()} | {
        "python": PYTHON
    }


def settings_in(path: Any, header: dict[str, Any], role: str, given: Any) -> Any:
    """The agent or the problem as it was saved. Classes and functions of one's own are `given`."""

    def rebuilt(described: Any, given: Any) -> Any:
        if given is not None and _is_same(path, role, header, described, given):
            return given
        if not isinstance(described, dict):
            return described
        settings = {
            name: rebuilt(value, getattr(given, name, None))
            for name, value in described.items()
            if name != "kind"
        }
        return (cls := classes[described["kind"]])(**earlier_settings(cls) | settings)

    classes = {name: cls for cls, name in kinds.CLASS_NAMES.items()}
    try:
        return with_intercept(rebuilt(header[role], given), False)
    except (KeyError, InputError):
        if given is None:
            raise InputError(
                f"The saved {role} has a class or function of your own: pass {role}= to load."
            ) from None
        raise InputError(
            f"{path} needs the {role} that it was saved with, since what your own code has put in "
            f"its state may not hold after a change: {header[role]}."
        ) from None


def as_saved(agent: Any, header: dict[str, Any]) -> Any:
    """A given `agent`, with any option that it leaves to us as it was when saved."""
    earlier = {
        name: value
        for name, value in earlier_settings(agent).items()
        if isinstance(getattr(agent, name), FromAuto) and name not in header["agent"]
    }
    has_intercept = '"intercept": true' in json.dumps(header["agent"])
    return with_intercept(evolve(agent, **earlier) if earlier else agent, has_intercept)


def check_replaceable(path: Path, agent: str) -> None:
    if path.is_file() and path.stat().st_size:
        try:
            is_own = files.read_arrays(path, "agent state", header_only=True)[0]["id"] == agent
        except InputError:
            is_own = False
        if not is_own:
            raise InputError(
                f"{path} exists, and is not this agent's file. To go on with an agent, load it. "
                "To replace the file, pass overwrite=True."
            )


def latest(path: Path, header: dict[str, Any], journal: Path | None) -> Path:
    """`path`; or the file beside its `journal`, if the agent has had a warm start since."""
    if journal is None or not (snapshot := snapshot_of(journal.resolve())).is_file():
        return path
    later = files.read_arrays(snapshot, "agent state", header_only=True)[0]
    is_later = later["logs"] > header["logs"] and later["tickets"] >= header["tickets"]
    return snapshot if later["id"] == header["id"] and is_later else path


def journal_in(path: Any, header: dict[str, Any]) -> Path | None:
    """The saved agent's journal, if its folder is still there."""
    if not header["journal"]:
        return None
    if (journal := Path(Path(path).parent, header["journal"]["path"])).parent.is_dir():
        return journal
    message = (
        f"{path} had the journal {journal}, whose folder is gone, with any visits "
        "since the save. For another, pass journal=."
    )
    warnings.warn(message, ResultWarning, stacklevel=3)
    return None


def of_intake(intake: Intake) -> Parts:
    header: dict[str, Any] = {name: getattr(intake, name) for name in _FEATURE_NAMES}
    header["levels"] = dict(intake.levels)
    arrays = {}
    for roster, (names, ids, generations) in _rosters(intake):
        header[names], arrays[ids] = roster.oldest_first
        arrays[generations] = roster.generations.copy()
    return header, arrays


def fill_intake(intake: Intake, header: dict[str, Any], arrays: dict[str, Any]) -> None:
    vars(intake).update({name: header[name] for name in _FEATURE_NAMES})
    intake.levels = header["levels"]
    for roster, (names, ids, generations) in _rosters(intake):
        roster.restore(header[names], arrays[ids].tolist())
        roster.generations[: len(arrays[generations])] = arrays[generations]


def _rosters(intake: Intake) -> list[tuple[Roster, tuple[str, str, str]]]:
    """Each, with the keys of its names, ids and generations."""
    found = [
        (intake.roster, ("item_names", "ids", "generations")),
        (intake.users, ("user_names", "user_ids", "user_generations")),
    ]
    return [(roster, keys) for roster, keys in found if roster is not None]


def of_tickets(tickets: Tickets, logs: list[Any]) -> Parts:
    """Which visits the agent knows: its own, and the digests of those of its `logs`."""
    arrays = {f"log-{n}": digests for n, digests in enumerate(logs)}
    header = {
        "id": tickets.agent,
        "tickets": tickets.count,
        "tags": tickets.tags,
        "logs": len(logs),
    }
    return header, arrays | {"missing": np.array(sorted(tickets.missing), np.int64)}


def tickets_in(header: dict[str, Any], arrays: dict[str, Any]) -> tuple[Tickets, list[Any]]:
    tickets = Tickets(header["id"], header["tickets"], arrays["missing"].tolist(), header["tags"])
    return tickets, [arrays[f"log-{n}"] for n in range(header["logs"])]


def _is_same(path: Any, role: str, header: dict[str, Any], stored: Any, given: Any) -> bool:
    if (described := describe(given, defaults=False)) == stored:
        return True
    if header["python"] == PYTHON or not alike(stored, described, by_name=True):
        return False
    warnings.warn(
        f"{path} may be from another version of Python, so the functions in its {role} were "
        "matched by name alone. Saving it again ends this warning.",
        ResultWarning,
        stacklevel=5,
    )
    return True
