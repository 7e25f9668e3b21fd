"""`LiveAgent`: offers with tickets, reports in any order, and a state that survives a restart."""

import contextlib
import copy
import dataclasses
import os
import threading
import time
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np
from jax import Array
from numpy.typing import ArrayLike, NDArray

from dmnl_jax.agents.protocol import Agent
from dmnl_jax.agents.serving import for_serving, with_intercept
from dmnl_jax.agents.traits import traits_of
from dmnl_jax.core.errors import InputError, ResultWarning
from dmnl_jax.core.forking import check_not_forked
from dmnl_jax.core.settings import POSITIVE, check_size
from dmnl_jax.live import saved_offers, saving, warm_start
from dmnl_jax.live.encoder import VisitEncoder, check_writable
from dmnl_jax.live.health import Alerts, Health, VisitCounts
from dmnl_jax.live.journal import Journal, snapshot_of
from dmnl_jax.live.learned import Learned, learned_by
from dmnl_jax.live.learner import Learner
from dmnl_jax.live.loading import SavedAgent
from dmnl_jax.live.offers import Offer, OfferQueue, QueuedOffer, position_of, report_error
from dmnl_jax.live.options import OfferOptions, arm_name, rows_of
from dmnl_jax.live.records import Record, write_answer
from dmnl_jax.live.recovery import recover
from dmnl_jax.live.signals import all_or_nothing
from dmnl_jax.live.tickets import Digests, Tickets
from dmnl_jax.logs.choice_log import ChoiceLog
from dmnl_jax.logs.journal import Entry
from dmnl_jax.model.context import NO_CHOICE, Context
from dmnl_jax.model.names import name_of
from dmnl_jax.model.problem import Problem
from dmnl_jax.simulation.arguments import check_protocol, check_seeds
from dmnl_jax.stored import files
from dmnl_jax.tables.reader import Source

_OVERFLOWED = "The update overflowed, and was not applied. Scale the features down."


class LiveAgent:
    """Serves real visits, from any number of threads. Each input is checked before it counts.

    Candidates are padded to a power of two, so their number can change with few compilations.
    Item and user ids may be names. Features that have names are matched by name.

    Args:
        agent: the settings, such as `AdaptiveDMNL()`. The paper's agents and `CertifiedDMNL` learn
            an intercept here, unless told `intercept=False`.
        problem: d, K, g and any cap; `num_ids` and `num_users`, the most items and users to
            remember; `user_dim`; and the norm bound, for the paper's agents.
        seed: for the agent's random draws, which depend on it and on the number of offers made.
        journal: a file to which each closed offer is appended, for `read_log` and `load`.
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
        wait: float = 600.0,
        max_open: int = 100_000,
    ) -> None:
        check_protocol("agent", agent)
        POSITIVE.check("wait", wait)
        agent = with_intercept(agent, learns=True)
        self._agent, self._problem, self._seed = agent, problem, int(check_seeds([seed])[0])
        self._learner = Learner(for_serving(agent), problem, self._seed)
        self._encoder = VisitEncoder(problem)
        self._queue = OfferQueue(float(wait), check_size("max_open", max_open))
        self._tickets = Tickets()
        self._journal = None if journal is None else Journal(journal, self._tickets.agent)
        self._unchecked: list[tuple[str, Array]] = []  # Tickets, and whether each update is finite.
        self._counts, self._alerts = VisitCounts(), Alerts(agent)
        self._lock, self._traits = threading.RLock(), traits_of(agent)

    @property
    def problem(self) -> Problem:
        """The problem that the agent was made or loaded with. To change it, pass one to `load`."""
        return self._problem

    @property
    @all_or_nothing
    def state(self) -> Any:
        """The agent's state, such as `state.weights`, with λ last, and `state.diversity_weight`."""
        self._learn_due_offers()
        self._check_updates()
        return self._learner.state

    @all_or_nothing
    def offer(
        self,
        context: Context,
        *,
        size: int | None = None,
        pinned: Sequence[Any] | None = None,
        shown: Sequence[Any] | None = None,
        arm: str | None = None,
    ) -> Offer:
        """The items to show from `context`'s candidates, and a ticket for the `report`.

        Args:
            context: the candidates and the user. Below, items are named by their ids, if they have
                any, and otherwise by their rows.
            size: the most items to offer, up to K.
            pinned: items that lead the list, in this order. The rest are chosen to go with them.
            shown: another ranker's list, to record and learn from instead of the agent's own.
            arm: the name of this visit's arm in an experiment, for `compare_arms`.
        """
        self._learn_due_offers(room=1)
        self._check_history_fits(len(self._queue.waiting) + 1)
        context, arm = self._encoder.normalised(context), arm_name(arm)
        options = OfferOptions(context, self._problem, size, pinned, shown)
        record = self._record(context)
        self._learner.compile_update(record)  # Refuses now a visit that cannot be learned from.
        assortment = options.shown
        if assortment is None:
            assortment = self._select(record, options if options.restricts_the_agent else None)
        rows = assortment[assortment >= 0]
        write_answer(record, rows, NO_CHOICE)
        entry = self._encoder.entry(self._tickets, context, rows)
        if arm is not None:
            entry = self._in_arm(arm, entry, record)
        if self._journal is not None:
            self._journal.add(entry)
        self._queue.add(entry, record)
        self._tickets.count += 1
        ids = None if context.ids is None else np.asarray(context.ids)[rows].tolist()
        return Offer(entry.visit, assortment, ids)

    @all_or_nothing
    def report(self, ticket: str, choice: Any) -> None:
        """Close an offer. It is learned from once all earlier ones are closed, or have expired.

        `choice` is the id of the item chosen; or its position, if there are no ids; or None. A
        report after the offer has expired goes into the journal, and is not learned from. One that
        does not count raises `ReportError`.
        """
        self._learn_due_offers()
        if not isinstance(ticket, str):
            raise report_error(ticket, "unknown")
        if (offer := self._queue.find_open(ticket)) is None:
            self._report_late(ticket, choice)
            return
        self._close(offer, position_of(choice, offer.entry), expired=False)
        self._counts.add_report(is_late=False)
        with contextlib.suppress(OSError):  # This report has counted. The next call raises.
            self._learn_due_offers()

    @all_or_nothing
    def select(self, context: Context) -> NDArray[np.int32]:
        """The items to offer from `context`'s N candidates: `[K]` indices, padded with -1."""
        self._learn_due_offers()
        return self._select(self._record(self._encoder.normalised(context)))

    @all_or_nothing
    def update(self, context: Context, assortment: ArrayLike, choice: int) -> None:
        """Learn now that the user chose position `choice` of `assortment` `[≤ K]`, or `NO_CHOICE`.

        If it raises, nothing was learned, and nothing is in the journal.
        """
        self._check_history_fits(len(self._queue.waiting) + 1)
        context = self._encoder.normalised(context)
        record = self._record(context, (assortment, choice))
        writing: contextlib.AbstractContextManager[None] = contextlib.nullcontext()
        if self._journal is not None:
            items = np.asarray(assortment)
            filled = items >= 0
            entry = self._encoder.entry(self._tickets, context, items[filled])
            position = NO_CHOICE if choice == NO_CHOICE else int(filled[:choice].sum())
            writing = self._journal.writing(entry, position)
        with writing:
            if not self._learner.update(record):
                raise InputError(_OVERFLOWED)
        if self._journal is not None:
            self._tickets.count += 1
        self._counts.add_update(choice)

    @all_or_nothing
    def predict(self, context: Context, assortment: ArrayLike) -> NDArray[np.float64]:
        """The estimated probability of a click at each position, if `assortment` were shown.

        `assortment` holds rows of `context`, as an offer's does, or ids that are text. Padding has
        a probability of 0. Nothing is learned, and no new name is remembered.
        """
        self._learn_due_offers()
        context = self._encoder.normalised(context)
        if any(isinstance(item, str) for item in np.asarray(assortment, object).ravel()):
            assortment = rows_of("assortment", assortment, context, self._problem.assortment_size)
        record = self._encoder.record(context, (assortment, NO_CHOICE), adds_names=False)
        probabilities, _ = self._learner.predict(record, self._problem)
        if np.isnan(probabilities).all():
            raise InputError(
                f"{type(self._agent).__name__} has no estimate of utilities. An agent of your own "
                "can give one in its traits."
            )
        return probabilities[: np.size(assortment)]

    def warm_start(self, log: ChoiceLog | Source) -> None:
        """Update on each visit of `log`, in order of time. Later visits must have its features.

        `log` is what `read_log` returned, or a journal, or a table with the default columns. If it
        has no positions, any position bias in it is taken for an effect of the features. Visits
        that the agent has learned already are left out, with a warning.
        """
        log = warm_start.log_for(self._problem, log)
        with self._lock:  # The replay may take long, so it changes nothing and can be interrupted.
            log, digests = warm_start.new_visits(log, self._tickets)
            encoder = state = None
            if len(log.sizes):
                encoder, offers, choices = warm_start.encoded(self._encoder, log)
                self._check_history_fits(len(choices))
                if log.order_doubt:
                    warnings.warn(log.order_doubt, ResultWarning, stacklevel=2)
                self._alerts.check_features(log)
                state = self._learner.replay(offers, choices, self._counts.offers > 0)
                if state is None:
                    raise InputError(_OVERFLOWED)
            if self._journal is not None and self._journal.path == log.layout.journal:
                self._journal.mark_caught_up()
            if encoder is not None:
                self._commit_warm_start(state, encoder, digests)

    def learned(self, user: Any = None, user_features: Any = None) -> Learned:
        """The weights by name, the items, the positions and how users differ, with standard errors.

        The weights are the typical user's; or given a `user`'s id or `user_features`, that user's.
        """
        check_not_forked()
        with self._lock:
            is_typical = user is None and user_features is None
            context = None if is_typical else self._encoder.user_context(user, user_features)
            return learned_by(self._agent, self.state, self._encoder, context)

    @all_or_nothing
    def health(self) -> Health:
        """The visits learned, the offers open, the last save, and recent clicks and lateness."""
        self._learn_due_offers()
        self._check_updates()
        return self._counts.health(len(self._queue.open_offers()))

    @all_or_nothing
    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the settings, the state and the open offers to one `.npz` file, atomically.

        It replaces a file that is not this agent's only if told to `overwrite`.
        """
        path = files.path_of(path)
        if not overwrite:
            saving.check_replaceable(path, self._tickets.agent)
        self._learn_due_offers()
        now = time.time()
        self._write(path, last_save=now)
        self._counts.last_save = now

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
        """The agent that `save` wrote, with the visits that its journal has gained since.

        Args:
            path: the file. It holds no code, so pass any class or function of your own below.
            agent: the settings from now on, such as another `memory`.
            problem: the problem from now on, with another K, or a larger `num_ids` or `num_users`.
                What was learned is kept, and a change that it would not survive is refused.
            journal: by default, the one that the agent was saved with.
            wait: by default, the one that the agent was saved with.
        """
        saved = SavedAgent(files.path_of(path), agent, problem)
        agent, problem, header = saved.agent, saved.problem, saved.header
        journal = saved.journal_path() if journal == "same" else journal
        journal = None if journal is None else files.path_of(journal)
        wait = header["wait"] if wait is None else wait
        if (snapshot := saved.later_snapshot(journal)) is not None:
            return cls.load(snapshot, agent=agent, problem=problem, journal=journal, wait=wait)

        live = cls(agent, problem, seed=header["seed"], wait=wait, max_open=header["max_open"])
        live._learner.reset(*saved.agent_and_state())
        live._counts, live._tickets = saved.counts(), saved.tickets()
        saved.restore_names(live._encoder)
        saved.restore_queue(live._queue, live._tickets)
        if journal is not None:
            live._journal = Journal(journal, live._tickets.agent)
            files.clear_leftovers(saved.path)
            num_new = recover(saved, live._journal, live._queue, live._encoder, live._tickets)
            live._counts.offers += num_new
        return live

    def __getstate__(self) -> dict[str, Any]:
        """A copy has no journal, or each open offer would be written twice."""
        with self._lock:
            if self._journal is not None:
                message = "A copy of a LiveAgent keeps no journal. To go on with it, save and load."
                warnings.warn(message, ResultWarning, stacklevel=2)
            return copy.deepcopy(vars(self) | {"_lock": None, "_journal": None, "_traits": None})

    def __setstate__(self, fields: dict[str, Any]) -> None:
        vars(self).update(fields, _lock=threading.RLock(), _traits=traits_of(fields["_agent"]))

    def _record(self, context: Context, answer: tuple[ArrayLike, int] | None = None) -> Record:
        record = self._encoder.record(context, answer)
        # Units seldom change, and a search for tiny features would slow every visit.
        calls = self._counts.offers + self._counts.updates
        self._alerts.check_features(context, for_tiny=calls < 32 or calls % 256 < 2)
        return record

    def _select(self, record: Record, options: OfferOptions | None = None) -> NDArray[np.int32]:
        record["counters"] = self._seed, self._counts.offers % 2**32
        if options is not None:
            record["answer"] = options.pins_and_size
        assortment, is_random, is_refuted = self._learner.select(record, options is not None)
        self._check_updates()
        self._counts.add_offer(is_random and not self._traits.explores_by_schedule)
        self._alerts.check_offer(self._counts, is_refuted)
        return assortment if options is None else options.enforced_on(assortment)

    def _in_arm(self, arm: str, entry: Entry, record: Record) -> Entry:
        """`entry` with its arm, and with the predictions that `compare_arms` reads."""
        probabilities, g = self._learner.predict(record, self._problem)
        if np.isfinite(probabilities).all():
            entry = entry._replace(predicted=round(float(probabilities.sum()), 6))
        if np.isfinite(g) and self._problem.diversity is not None:
            entry = entry._replace(diversity=round(g, 6))
        return entry._replace(arm=arm)

    def _close(self, offer: QueuedOffer, choice: int, expired: bool) -> None:
        """The journal comes first, so that an offer stays open if it cannot be written."""
        if self._journal is not None:
            self._journal.close(offer.entry, choice, expired)
        self._queue.close(offer, choice, expired)

    def _report_late(self, ticket: str, choice: object) -> None:
        """Write a report on an expired offer to the journal, and refuse any other."""
        reason = self._queue.closed.get(ticket, "unknown")
        if self._journal is None:
            if reason == "expired":
                self._counts.add_report(is_late=True)
            raise report_error(ticket, reason)
        # The journal remembers an offer for longer than the queue, unless it was moved aside.
        offer = None
        if reason != "repeated" and self._tickets.is_known(ticket):
            offer = self._journal.last_entry_of(ticket)
        if offer is not None:
            reason = "expired" if offer.expired else "repeated"
        if reason != "expired":
            raise report_error(ticket, reason)

        if offer is None:  # Its line is gone, so the choice cannot be checked.
            position = choice if type(choice) is int else NO_CHOICE
            has_click = choice is not None
        else:
            position = position_of(choice, offer)
            has_click = position != NO_CHOICE
        name = name_of(choice)
        check_writable([name])
        self._journal.add_late(ticket, self._queue.now(), position, name if has_click else None)
        if ticket in self._queue.closed:
            self._queue.closed[ticket] = "repeated"
        self._counts.add_report(is_late=True)

    def _learn_due_offers(self, room: int = 0) -> None:
        """Update in the order of the offers, and leave `room` in the queue for new ones.

        Clicks arrive before time-outs, so the order of arrival would overstate the click rate.
        """
        for offer in self._queue.due(room):
            if not offer.is_closed:
                if not self._queue.has_expired(offer):
                    self._alerts.warn_of_full_queue(self._queue.limit)
                self._close(offer, NO_CHOICE, expired=True)
            if not offer.entry.features:  # An empty offer counts, and teaches nothing.
                self._counts.add_update(NO_CHOICE)
            elif offer.choice < self._problem.assortment_size:
                self._unchecked.append((offer.entry.visit, self._learner.update(offer.record)))
                self._counts.add_update(offer.choice)

    def _check_updates(self) -> None:
        """Warn of updates that overflowed. This waits for the device, so `report` leaves it out."""
        overflowed = [ticket for ticket, is_finite in self._unchecked if not np.asarray(is_finite)]
        self._unchecked = []
        self._counts.updates -= len(overflowed)
        for ticket in overflowed:
            message = f"The offer {ticket} is left out. {_OVERFLOWED}"
            warnings.warn(message, ResultWarning, stacklevel=5)

    def _check_history_fits(self, more_visits: int) -> None:
        horizon = self._problem.horizon or 0
        if self._traits.keeps_history and self._counts.updates + more_visits > horizon:
            raise InputError(f"This agent's history is full: its horizon is {horizon:,} visits.")

    @all_or_nothing
    def _commit_warm_start(self, state: object, encoder: VisitEncoder, digests: Digests) -> None:
        """Adopt a replay's result, and save it beside the journal for a `load` of an older save."""
        before = self._learner.state, self._encoder, self._counts.updates
        self._learner.state, self._encoder = state, encoder
        self._counts.updates += digests.shape[1]
        self._tickets.logs.append(digests)
        if self._journal is not None and self._counts.last_save is not None:
            try:
                self._write(snapshot_of(self._journal.path), self._counts.last_save)
            except BaseException:
                self._learner.state, self._encoder, self._counts.updates = before
                self._tickets.logs.pop()
                raise

    def _write(self, path: Path, last_save: float) -> None:
        self._check_updates()
        counts = dataclasses.replace(self._counts, last_save=last_save)
        parts = [
            saving.settings_part(self._agent, self._problem, self._seed),
            saving.progress_part(self._learner, counts),
            saving.journal_part(self._journal, path.parent),
            saving.names_part(self._encoder),
            saved_offers.queue_part(self._queue),
            saving.tickets_part(self._tickets),
        ]
        saving.write(path, parts)
