"""Reads the file that `saving` wrote. `stored.migrations` has brought it to today's format."""

import json
import warnings
from pathlib import Path
from typing import Any

from dmnl_jax.agents.protocol import Agent, is_sound
from dmnl_jax.agents.serving import for_serving, with_intercept
from dmnl_jax.core.errors import InputError, ResultWarning
from dmnl_jax.core.pytrees import evolve
from dmnl_jax.core.settings import FromAuto
from dmnl_jax.live import saved_offers, saving
from dmnl_jax.live.changes import SettingsChange
from dmnl_jax.live.encoder import VisitEncoder
from dmnl_jax.live.health import VisitCounts
from dmnl_jax.live.journal import snapshot_of
from dmnl_jax.live.offers import OfferQueue
from dmnl_jax.live.tickets import Tickets
from dmnl_jax.model.problem import Problem
from dmnl_jax.stored import files, kinds
from dmnl_jax.stored.descriptions import alike, describe, earlier_settings
from dmnl_jax.stored.states import with_leaves


class SavedAgent:
    """A saved agent's file, with the `agent` and `problem` to go on with: by default, its own."""

    def __init__(self, path: Path, agent: Agent | None, problem: Problem | None) -> None:
        self.path = path
        self.header, self._arrays = files.read_arrays(path, saving.KIND)
        agent = None if agent is None else self._with_saved_options(agent)
        self._saved_agent: Agent = self._settings("agent", agent)
        self._saved_problem: Problem = self._settings("problem", problem)
        self.agent = self._saved_agent if agent is None else agent
        self.problem = self._saved_problem if problem is None else problem

    def journal_path(self) -> Path | None:
        """The journal that the agent was saved with, if its folder is still there."""
        if not self.header["journal"]:
            return None
        journal = Path(self.path.parent, self.header["journal"]["path"])
        if journal.parent.is_dir():
            return journal
        message = (
            f"{self.path} had the journal {journal}, whose folder is gone, with any visits "
            "since the save. For another, pass journal=."
        )
        warnings.warn(message, ResultWarning, stacklevel=3)
        return None

    def later_snapshot(self, journal: Path | None) -> Path | None:
        """The file beside `journal`, if the agent has had a warm start since this save."""
        if journal is None or not (snapshot := snapshot_of(journal.resolve())).is_file():
            return None
        own, other = self.header, saving.read_header(snapshot)
        is_later = other["logs"] > own["logs"] and other["tickets"] >= own["tickets"]
        return snapshot if other["id"] == own["id"] and is_later else None

    def agent_and_state(self) -> tuple[Agent, object]:
        """The agent as it serves, and the saved state, carried over to any new settings."""
        before, after = self._saved_agent, self.agent
        if self.header["learns_places"]:
            before, after = for_serving(before), for_serving(after)
        seed = self.header["seed"]
        change = SettingsChange(before, self._saved_problem, after, self.problem, seed)
        state = with_leaves(change.saved_template(), self._arrays, str(self.path))
        if not is_sound(state, ()):
            advice = "Start a new agent, from a log if you can."
            message = f"The state in {self.path} is not finite. {advice}"
            warnings.warn(message, ResultWarning, stacklevel=3)
        return after, change.applied_to(state)

    def counts(self) -> VisitCounts:
        return VisitCounts(*(self.header[key] for key in saving.COUNT_KEYS))

    def tickets(self) -> Tickets:
        header, missing = self.header, set(self._arrays["missing"].tolist())
        logs = [self._arrays[f"log-{n}"] for n in range(header["logs"])]
        tags = [(number, tag) for number, tag in header["tags"]]
        return Tickets(header["id"], header["tickets"], missing, tags, logs)

    def restore_names(self, encoder: VisitEncoder) -> None:
        header, arrays = self.header, self._arrays
        encoder.add_feature_names(header["feature_names"], header["user_feature_names"])
        encoder.levels = header["levels"]
        for id_map, names, ids, generations in saving.id_maps_with_keys(encoder):
            id_map.restore(header[names], arrays[ids].tolist())
            id_map.generations[: len(arrays[generations])] = arrays[generations]

    def restore_queue(self, queue: OfferQueue, tickets: Tickets) -> None:
        saved_offers.restore_queue(queue, self.problem.assortment_size, self._arrays)
        for offer in queue.waiting.values():
            offer.entry = tickets.numbered(offer.entry)

    def _with_saved_options(self, agent: Agent) -> Any:
        """`agent`, with the saved value of each option that it leaves to a default."""
        saved = self.header["agent"]
        earlier = {
            name: value
            for name, value in earlier_settings(agent).items()
            if isinstance(getattr(agent, name), FromAuto) and name not in saved
        }
        has_intercept = '"intercept": true' in json.dumps(saved)  # It may be in a nested agent.
        return with_intercept(evolve(agent, **earlier) if earlier else agent, has_intercept)

    def _settings(self, role: str, given: object) -> Any:
        """The "agent" or "problem" as saved. A user's classes and functions come from `given`."""
        classes = {name: cls for cls, name in kinds.CLASS_NAMES.items()}

        def rebuilt(description: object, given: object) -> object:
            if given is not None and self._describes(description, given, role):
                return given
            if not isinstance(description, dict):
                return description
            if not isinstance(description.get("kind"), str):  # A plain dict, such as the caps.
                own = given if isinstance(given, dict) else {}
                return {name: rebuilt(value, own.get(name)) for name, value in description.items()}
            settings = {
                name: rebuilt(value, getattr(given, name, None))
                for name, value in description.items()
                if name != "kind"
            }
            cls = classes[description["kind"]]
            return cls(**earlier_settings(cls) | settings)

        try:
            return with_intercept(rebuilt(self.header[role], given), learns=False)
        except (KeyError, InputError):
            if given is None:
                raise InputError(
                    f"The saved {role} has a class or function of your own: pass {role}= to load."
                ) from None
            raise InputError(
                f"{self.path} needs the {role} that it was saved with, since what your own code "
                f"has put in its state may not hold after a change: {self.header[role]}."
            ) from None

    def _describes(self, description: object, given: object, role: str) -> bool:
        """Whether `description` fits `given`. Bytecode differs between versions of Python."""
        actual = describe(given, defaults=False)
        if actual == description:
            return True
        if self.header["python"] == saving.PYTHON or not alike(description, actual, by_name=True):
            return False
        message = (
            f"{self.path} may be from another version of Python, so the functions in its {role} "
            "were matched by name alone. Saving it again ends this warning."
        )
        warnings.warn(message, ResultWarning, stacklevel=6)
        return True
