"""`LiveAgent`: offers with tickets, reports in any order, and a state that survives a restart."""

import copy
import os
import threading
import uuid
import warnings
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dmnl_jax.agents.protocol import Agent, is_sound
from dmnl_jax.agents.serving import for_serving, is_for_serving
from dmnl_jax.arrays.named import named_leaves, with_leaves
from dmnl_jax.configuration.settings import POSITIVE, check_size
from dmnl_jax.data.log import ChoiceLog
from dmnl_jax.data.log.journal import Entry
from dmnl_jax.data.log.reading import read_for_agent
from dmnl_jax.data.tables.reader import Source
from dmnl_jax.errors import InputError, ResultWarning
from dmnl_jax.estimators.traits import traits_of
from dmnl_jax.live import saving, visits
from dmnl_jax.live.intake import Intake
from dmnl_jax.live.journal import Journal
from dmnl_jax.live.learned import Learned, learned_by
from dmnl_jax.live.learner import Learner, check_not_forked
from dmnl_jax.live.offers import Offer, Queue, Waiting
from dmnl_jax.problem import NO_CHOICE, Context, Problem
from dmnl_jax.simulation.arguments import check_protocol, check_seeds
from dmnl_jax.simulation.result_warnings import CERTIFIED_TERMS, RANDOM_OFFERS_ADVICE
from dmnl_jax.stored import storage

_RECENT = 500  # visits
_WAIT, _MAX_OPEN = 600.0, 100_000
_LARGE_FEATURE = 100.0
_OVERFLOWED = "The update overflowed, and was not applied. Scale the features down."
_EMPTY = (
    "has an empty confidence set, so its model is wrong. It goes on with its estimate, and with no "
    f"guarantee. {CERTIFIED_TERMS}"
)


class LiveAgent:
    """Serves real visits, from any number of threads. Each input is checked before it counts.

    Candidates are padded to a power of two, so their number can change with few compilations.
    Their ids and the user's may be names. Features that have names are matched by them.

    Args:
        agent: the settings, such as `AdaptiveDMNL()`.
        problem: d, K, g and any cap; `num_ids` and `num_users`, the most items and users to
            remember; `user_dim`; and the norm bound, for the paper's agents.
        seed: for the agent's random draws, which depend on it and on the number of offers made.
        journal: a file to which each closed offer is added, for `read_log` and `load`.
        wait: the seconds after which an offer with no report counts as no choice.
        max_open: the most offers that wait. Beyond it, the oldest counts as no choice at once.
    """

    def __init__(
        self,
        agent: Agent,
        problem: Problem,
        *,
        seed: int = 0,
        journal: str | os.PathLike[str] | None = None,
        wait: float = _WAIT,
        max_open: int = _MAX_OPEN,
    ) -> None:
        check_protocol("agent", agent)
        POSITIVE.check("wait", wait)
        self._agent, self._problem, self._seed = agent, problem, int(check_seeds([seed])[0])
        self._learner = Learner(for_serving(agent), problem, self._seed)
        self._intake = Intake(problem)
        self._queue = Queue(float(wait), check_size("max_open", max_open))
        self._journal = None if journal is None else Journal(journal)
        self._offers = self._updates = 0
        self._at_random = 0  # A bit for each recent offer.
        self._unchecked: list[tuple[str, Any]] = []  # Tickets, and whether their updates held.
        self._warned: set[str] = set()
        self._lock, self._traits = threading.RLock(), traits_of(agent)

    @property
    def state(self) -> Any:
        """The agent's state, such as `state.weights`, `[d + 1]` with λ last."""
        with self._lock:
            self._settle()
            self._check_updates()
            return self._learner.state

    def offer(self, context: Context) -> Offer:
        """The items to show from `context`'s candidates, and a ticket for the `report`."""
        with self._lock:
            self._settle(room=1)
            self._check_room(len(self._queue.waiting) + 1)
            record = self._record(context := self._intake.in_order(context))
            self._learner.prepare_update(record)  # What cannot be learned from is refused now.
            assortment = self._select(record)
            rows = assortment[assortment >= 0]
            visits.write_answer(record, rows, NO_CHOICE)
            entry = self._intake.entry(uuid.uuid4().hex, self._queue.now(), context, rows)
            self._queue.add(entry, record)
        ids = None if context.ids is None else np.asarray(context.ids)[rows].tolist()
        return Offer(entry.visit, assortment, ids)

    def report(self, ticket: str, choice: Any) -> None:
        """Close an offer. It is learned from once all earlier ones are closed, or have expired.

        `choice` is the id of the item chosen; or its place, if there are no ids; or None. A report
        that does not count raises `ReportError`.
        """
        with self._lock:
            self._settle()
            waiting = self._queue.find(ticket)
            self._close(waiting, waiting.place_of(choice), expired=False)
            self._settle()

    def select(self, context: Context) -> NDArray[np.int32]:
        """The items to offer from `context`'s N candidates: `[K]` indices, padded with -1."""
        with self._lock:
            self._settle()
            return self._select(self._record(self._intake.in_order(context)))

    def update(self, context: Context, assortment: ArrayLike, choice: int) -> None:
        """Learn now that the user took place `choice` of `assortment` `[≤ K]`, or `NO_CHOICE`."""
        with self._lock:
            self._check_room(len(self._queue.waiting) + 1)
            record = self._record(context := self._intake.in_order(context), (assortment, choice))
            if not self._learner.update(record):
                raise InputError(_OVERFLOWED)
            self._updates += 1
            if self._journal is not None:
                filled = (items := np.asarray(assortment)) >= 0
                entry = self._intake.entry(
                    uuid.uuid4().hex, self._queue.now(), context, items[filled]
                )
                self._queue.latest = entry.time
                place = None if choice == NO_CHOICE else int(filled[:choice].sum())
                self._journal.append(entry._replace(choice=place))

    def warm_start(self, log: ChoiceLog | Source) -> None:
        """Update on each visit of `log`, in order of time. Later visits must have its features.

        `log` is what `read_log` returned, or a journal, or a table with the default columns.
        Without positions, any position bias in it passes for the effect of features.
        """
        if not isinstance(log, ChoiceLog):
            dim = self._problem.dim + self._problem.user_dim
            log = read_for_agent(log, dim, self._problem.num_users is not None)
        with self._lock:
            intake, offers, choices = self._intake.with_log(log)
            self._check_room(len(choices))
            if log.order_doubt:
                warnings.warn(log.order_doubt, ResultWarning, stacklevel=2)
            self._note_features(log.features)
            if not self._learner.replay(offers, choices):
                raise InputError(_OVERFLOWED)
            self._intake, self._updates = intake, self._updates + len(choices)

    def learned(self, user: Any = None, user_features: Any = None) -> Learned:
        """The weights by name, the items, the places and how users differ, with standard errors.

        The weights are the typical user's; or given a `user`'s id or `user_features`, that user's.
        """
        check_not_forked()
        with self._lock:
            is_typical = user is None and user_features is None
            asked = None if is_typical else self._intake.user(user, user_features)
            return learned_by(self._agent, self.state, self._intake, asked)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the settings, the state and the open offers to one `.npz` file, atomically."""
        with self._lock:
            arrays = named_leaves(self.state)
            header = saving.of_settings(self._agent, self._problem) | {
                "seed": self._seed,
                "offers": self._offers,
                "updates": self._updates,
                "at_random": self._at_random,
                "learns_places": is_for_serving(self._learner.agent),
                "journal": self._journal and self._journal.bookmark(Path(path).parent),
            }
            for words, more in (
                saving.of_intake(self._intake),
                saving.of_queue(self._queue),
            ):
                header, arrays = header | words, arrays | more
            storage.write_arrays(Path(path), "agent state", header, arrays)

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        *,
        agent: Agent | None = None,
        problem: Problem | None = None,
        journal: str | os.PathLike[str] | Literal["same"] | None = "same",
        wait: float | None = None,
    ) -> "LiveAgent":
        """The agent that `save` wrote, with what its journal has gained since.

        A file holds no code. Pass `agent` or `problem` if it has a class or function of your own.
        `journal` and `wait` are by default those that it was saved with.
        """
        header, arrays = storage.read_arrays(Path(path), "agent state")
        if journal == "same":
            journal = saving.journal_in(path, header)
        live = cls(
            **saving.settings_in(path, header, agent=agent, problem=problem),
            seed=header["seed"],
            journal=journal,
            wait=header.get("wait", _WAIT) if wait is None else wait,
            max_open=header.get("max_open", _MAX_OPEN),
        )
        if not header.get("learns_places"):  # Up to release 0.3.0, no state had room for them.
            live._learner = Learner(live._agent, live._problem, live._seed)
        live._learner.state = with_leaves(live._learner.state, arrays, str(path))
        if not is_sound(live._learner.state, ()):
            message = (
                f"The state in {path} is not finite. Start a new agent, from a log if you can."
            )
            warnings.warn(message, ResultWarning, stacklevel=2)
        live._offers, live._updates = header["offers"], header["updates"]
        live._at_random = header.get("at_random", 0)
        saving.fill_intake(live._intake, header, arrays)
        saving.fill_queue(live._queue, header, arrays)
        if live._journal is not None:
            live._recover(live._journal.since(header.get("journal")))
        return live

    def __getstate__(self) -> dict[str, Any]:
        """A copy has no journal, or each open offer would be written twice."""
        with self._lock:
            if self._journal is not None:
                message = "A copy of a LiveAgent keeps no journal. To go on with it, save and load."
                warnings.warn(message, ResultWarning, stacklevel=2)
            return copy.deepcopy(vars(self) | {"_lock": None, "_journal": None, "_traits": None})

    def __setstate__(self, held: dict[str, Any]) -> None:
        vars(self).update(held, _lock=threading.RLock(), _traits=traits_of(held["_agent"]))

    def _record(
        self, context: Context, answer: tuple[ArrayLike, int] | None = None
    ) -> visits.Record:
        record = self._intake.record(context, answer)
        self._note_features(context.features)
        return record

    def _select(self, record: visits.Record) -> NDArray[np.int32]:
        record["counters"] = self._seed, self._offers % 2**32
        assortment, at_random, is_empty = self._learner.select(record)
        self._check_updates()
        if is_empty:
            self._warn_once("empty", _EMPTY)
        self._offers += 1
        at_random &= not self._traits.explores_by_schedule
        self._at_random = (2 * self._at_random + at_random) % 2**_RECENT
        if (count := self._at_random.bit_count()) > _RECENT / 2 and self._offers >= _RECENT:
            self._warn_once(
                "random",
                f"offered at random in {count} of its last {_RECENT} visits, waiting for a clearly "
                f"positive estimate of λ. {RANDOM_OFFERS_ADVICE}",
            )
        return assortment

    def _close(self, waiting: Waiting, choice: int, expired: bool) -> None:
        """The journal comes first, so that an offer stays open if it cannot be written."""
        if self._journal is not None:
            place = None if choice == NO_CHOICE else choice
            self._journal.append(waiting.entry._replace(choice=place, expired=expired))
        self._queue.close(waiting, choice, expired)

    def _settle(self, room: int = 0) -> None:
        """Learn in the order offered. Clicks come sooner than their absence, and must not lead."""
        for waiting in self._queue.due(room):
            if not waiting.is_closed:
                if not self._queue.has_expired(waiting):
                    self._warn_once(
                        "full",
                        f"has {self._queue.limit:,} open offers, so the oldest count as no choice "
                        "before their time, and late clicks are lost. Raise max_open.",
                    )
                self._close(waiting, NO_CHOICE, expired=True)
            self._unchecked.append((waiting.entry.visit, self._learner.update(waiting.record)))
            self._updates += 1

    def _check_updates(self) -> None:
        """Once the device has been waited for anyway, so that a report need not wait."""
        left_out = [ticket for ticket, held in self._unchecked if not np.asarray(held)]
        self._unchecked, self._updates = [], self._updates - len(left_out)
        for ticket in left_out:
            message = f"The offer {ticket} is left out. {_OVERFLOWED}"
            warnings.warn(message, ResultWarning, stacklevel=4)

    def _recover(self, entries: list[Entry]) -> None:
        """Take in the visits that were closed after the agent was saved."""
        saved_at = self._queue.latest
        for entry in sorted(entries, key=lambda entry: entry.time):
            waiting = self._queue.waiting.get(entry.visit)
            if waiting is None and entry.time > saved_at and entry.features:
                waiting = self._queue.add(entry, self._intake.record_again(entry))
                self._offers += 1
            if waiting is not None and not waiting.is_closed:
                choice = NO_CHOICE if entry.choice is None else entry.choice
                self._queue.close(waiting, choice, entry.expired)

    def _check_room(self, count: int) -> None:
        horizon = self._problem.horizon or 0
        if self._traits.keeps_history and self._updates + count > horizon:
            raise InputError(f"This agent's history is full: its horizon is {horizon:,} visits.")

    def _note_features(self, features: Any) -> None:
        needs_scaling = self._traits.needs_scaled_features
        if needs_scaling and (largest := np.abs(features).max()) > _LARGE_FEATURE:
            self._warn_once(
                "large",
                f"needs features of about 1 or less, and has met {largest:g}. One such value can "
                "freeze a weight for good. Scale the features, or use AdaptiveDMNL.",
            )

    def _warn_once(self, topic: str, words: str) -> None:
        if topic not in self._warned:
            self._warned.add(topic)
            warnings.warn(f"{type(self._agent).__name__} {words}", ResultWarning, stacklevel=4)
