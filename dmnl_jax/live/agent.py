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
from numpy.typing import ArrayLike, NDArray

from dmnl_jax.agents.protocol import Agent, is_sound
from dmnl_jax.agents.serving import for_serving, is_for_serving, with_intercept
from dmnl_jax.agents.traits import traits_of
from dmnl_jax.core.errors import InputError, ResultWarning
from dmnl_jax.core.settings import POSITIVE, check_size
from dmnl_jax.live import changes, options, records, recovery, saved_offers, saving, warm_start
from dmnl_jax.live.encoder import Intake, check_writable
from dmnl_jax.live.health import Alerts, Health, Monitor
from dmnl_jax.live.journal import Journal, snapshot_of
from dmnl_jax.live.learned import Learned, learned_by
from dmnl_jax.live.learner import Learner, check_not_forked
from dmnl_jax.live.offers import Offer, Queue, Tickets, Waiting, place_of, refusal
from dmnl_jax.live.signals import all_or_nothing
from dmnl_jax.live.warm_start import Digests
from dmnl_jax.logs.choice_log import ChoiceLog
from dmnl_jax.logs.journal import Entry
from dmnl_jax.model.context import NO_CHOICE, Context
from dmnl_jax.model.names import name_of
from dmnl_jax.model.problem import Problem
from dmnl_jax.simulation.arguments import check_protocol, check_seeds
from dmnl_jax.stored import files
from dmnl_jax.stored.states import named_leaves, with_leaves
from dmnl_jax.tables.reader import Source

_WAIT, _MAX_OPEN, _FIRST_VISITS = 600.0, 100_000, 32
_OVERFLOWED = "The update overflowed, and was not applied. Scale the features down."


class LiveAgent:
    """Serves real visits, from any number of threads. Each input is checked before it counts.

    Candidates are padded to a power of two, so their number can change with few compilations.
    Their ids and the user's may be names. Features that have names are matched by them.

    Args:
        agent: the settings, such as `AdaptiveDMNL()`. The paper's agents and `CertifiedDMNL` learn
            an intercept here, unless told `intercept=False`.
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
        agent = with_intercept(agent, learns=True)
        self._agent, self._problem, self._seed = agent, problem, int(check_seeds([seed])[0])
        self._learner = Learner(for_serving(agent), problem, self._seed)
        self._intake = Intake(problem)
        self._queue = Queue(float(wait), check_size("max_open", max_open))
        self._tickets, self._logs = Tickets(), list[Digests]()
        self._journal = None if journal is None else Journal(journal, self._tickets.agent)
        self._offers = self._updates = 0
        self._unchecked: list[tuple[str, Any]] = []  # Tickets, and whether their updates held.
        self._monitor, self._alerts = Monitor(), Alerts(agent)
        self._lock, self._traits = threading.RLock(), traits_of(agent)

    @property
    def problem(self) -> Problem:
        """What it was made or loaded with. `load` takes a changed one."""
        return self._problem

    @property
    @all_or_nothing
    def state(self) -> Any:
        """The agent's state, such as `state.weights`, `[d + 1]` with λ last."""
        self._settle()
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
            shown: another ranker's list, to record and learn from in place of the agent's own.
            arm: the name of this visit's arm in an experiment, for `compare_arms`.
        """
        self._settle(room=1)
        self._check_room(len(self._queue.waiting) + 1)
        context, arm = self._intake.in_order(context), options.arm_of(arm)
        check_writable([arm or ""])
        request = options.Request(context, self._problem, size, pinned, shown)
        record = self._record(context)
        self._learner.prepare_update(record)  # What cannot be learned from is refused now.
        assortment = self._select(record, request) if shown is None else request.shown
        records.write_answer(record, rows := assortment[assortment >= 0], NO_CHOICE)
        entry = self._entry(context, rows, record, arm)
        if self._journal is not None:
            self._journal.add(entry)
        self._queue.add(entry, record)
        self._tickets.count += 1
        ids = None if context.ids is None else np.asarray(context.ids)[rows].tolist()
        return Offer(entry.visit, assortment, ids)

    @all_or_nothing
    def report(self, ticket: str, choice: Any) -> None:
        """Close an offer. It is learned from once all earlier ones are closed, or have expired.

        `choice` is the id of the item chosen; or its place, if there are no ids; or None. A report
        after the offer has expired goes into the journal, and is not learned from. One that does
        not count raises `ReportError`.
        """
        self._settle()
        if (waiting := self._queue.find(ticket) if isinstance(ticket, str) else None) is None:
            self._report_late(ticket, choice)
            return
        self._close(waiting, place_of(choice, waiting.entry), expired=False)
        self._monitor.note_report(is_late=False)
        with contextlib.suppress(OSError):  # This report has counted. The next call raises.
            self._settle()

    @all_or_nothing
    def select(self, context: Context) -> NDArray[np.int32]:
        """The items to offer from `context`'s N candidates: `[K]` indices, padded with -1."""
        self._settle()
        return self._select(self._record(self._intake.in_order(context)))

    @all_or_nothing
    def update(self, context: Context, assortment: ArrayLike, choice: int) -> None:
        """Learn now that the user took place `choice` of `assortment` `[≤ K]`, or `NO_CHOICE`.

        If it raises, nothing was learned, and nothing is in the journal.
        """
        self._check_room(len(self._queue.waiting) + 1)
        record = self._record(context := self._intake.in_order(context), (assortment, choice))
        writing: Any = contextlib.nullcontext()
        if self._journal is not None:
            filled = (items := np.asarray(assortment)) >= 0
            place = None if choice == NO_CHOICE else int(filled[:choice].sum())
            writing = self._journal.writing(self._entry(context, items[filled], record), place)
        with writing:
            if not self._learner.update(record):
                raise InputError(_OVERFLOWED)
        self._tickets.count += self._journal is not None
        self._count(choice)

    @all_or_nothing
    def predict(self, context: Context, assortment: ArrayLike) -> NDArray[np.float64]:
        """The estimate of each place's chance of a click, if `assortment` were shown.

        `assortment` holds rows of `context`, as an offer's does, or ids that are text. Padding has
        a chance of 0. Nothing is learned, and no name is taken in.
        """
        self._settle()
        context, size = self._intake.in_order(context), self._problem.assortment_size
        if any(isinstance(item, str) for item in np.asarray(assortment, object).ravel()):
            assortment = options.rows_of("assortment", assortment, context, size)
        record = self._intake.record(context, (assortment, NO_CHOICE), admits=False)
        chances = self._learner.predict(record, self._problem)[0]
        if np.isnan(chances).all():
            raise InputError(
                f"{type(self._agent).__name__} has no estimate of utilities. An agent of your own "
                "can give one in its traits."
            )
        return chances[: np.size(assortment)]

    def warm_start(self, log: ChoiceLog | Source) -> None:
        """Update on each visit of `log`, in order of time. Later visits must have its features.

        `log` is what `read_log` returned, or a journal, or a table with the default columns.
        Without positions, any position bias in it passes for the effect of features. Visits that
        the agent has learned already are left out, with a warning.
        """
        log = warm_start.log_for(self._problem, log)
        with self._lock:  # This part may take long, and changes nothing.
            log, digests = warm_start.new_visits(log, self._logs, self._tickets)
            intake = state = None
            if len(log.sizes):
                intake, offers, choices = warm_start.taken_in(self._intake, log)
                self._check_room(len(choices))
                if log.order_doubt:
                    warnings.warn(log.order_doubt, ResultWarning, stacklevel=2)
                self._note_features(log, looks_closely=True)
                if (state := self._learner.replay(offers, choices, self._offers > 0)) is None:
                    raise InputError(_OVERFLOWED)
            if self._journal is not None and self._journal.path == log.layout.journal:
                self._journal.caught_up()
            if intake is not None:
                self._take_over(state, intake, digests)

    @all_or_nothing
    def _take_over(self, state: Any, intake: Intake, digests: Digests) -> None:
        """Go on from a warm start. A `load` of an earlier save will find it beside the journal."""
        before = self._learner.state, self._intake, self._updates, self._logs
        self._learner.state, self._intake = state, intake
        self._updates, self._logs = self._updates + digests.shape[1], [*self._logs, digests]
        if self._journal is not None and self._monitor.last_save is not None:
            try:
                self._write(snapshot_of(self._journal.path), self._monitor)
            except BaseException:
                self._learner.state, self._intake, self._updates, self._logs = before
                raise

    def learned(self, user: Any = None, user_features: Any = None) -> Learned:
        """The weights by name, the items, the places and how users differ, with standard errors.

        The weights are the typical user's; or given a `user`'s id or `user_features`, that user's.
        """
        check_not_forked()
        with self._lock:
            is_typical = user is None and user_features is None
            asked = None if is_typical else self._intake.user(user, user_features)
            return learned_by(self._agent, self.state, self._intake, asked)

    @all_or_nothing
    def health(self) -> Health:
        """The visits learned, the offers open, the last save, and recent clicks and lateness."""
        self._settle()
        self._check_updates()
        waiting = sum(not offer.is_closed for offer in self._queue.waiting.values())
        monitor = self._monitor
        return Health(
            self._updates, waiting, monitor.last_save, monitor.click_rate, monitor.late_share
        )

    @all_or_nothing
    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the settings, the state and the open offers to one `.npz` file, atomically.

        It replaces a file that is not this agent's only if told to `overwrite`.
        """
        if not overwrite:
            saving.check_replaceable(files.path_of(path), self._tickets.agent)
        self._settle()
        monitor = dataclasses.replace(self._monitor, last_save=time.time())
        self._write(files.path_of(path), monitor)
        self._monitor = monitor

    def _write(self, path: Path, monitor: Monitor) -> None:
        self._check_updates()
        arrays = named_leaves(self._learner.state)
        header = saving.of_settings(self._agent, self._problem)
        header |= zip(saving.MONITOR_KEYS, dataclasses.astuple(monitor), strict=True)
        header |= {
            "seed": self._seed,
            "offers": self._offers,
            "updates": self._updates,
            "learns_places": is_for_serving(self._learner.agent),
            "journal": self._journal and self._journal.bookmark(path.parent),
        }
        for words, more in (
            saving.of_intake(self._intake),
            saved_offers.of_queue(self._queue),
            saving.of_tickets(self._tickets, self._logs),
        ):
            header, arrays = header | words, arrays | more
        files.clear_leftovers(path)
        files.write_arrays(path, "agent state", header, arrays, private=True)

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

        Args:
            path: the file. It holds no code, so pass any class or function of your own below.
            agent: its settings from now on, such as another `memory`.
            problem: likewise, with another K, or a larger `num_ids` or `num_users`. What was
                learned is kept, and a change that it would not survive is refused.
            journal: by default, the one that it was saved with.
            wait: likewise.
        """
        header, arrays = files.read_arrays(path := files.path_of(path), "agent state")
        journal = saving.journal_in(path, header) if journal == "same" else journal
        journal = None if journal is None else files.path_of(journal)
        agent = saving.as_saved(agent, header)
        saved_agent = saving.settings_in(path, header, "agent", agent)
        saved_problem = saving.settings_in(path, header, "problem", problem)
        agent = saved_agent if agent is None else agent
        problem = saved_problem if problem is None else problem
        if (latest := saving.latest(path, header, journal)) != path:
            wait = header["wait"] if wait is None else wait
            return cls.load(latest, agent=agent, problem=problem, journal=journal, wait=wait)
        live = cls(
            agent,
            problem,
            seed=header["seed"],
            wait=header["wait"] if wait is None else wait,
            max_open=header["max_open"],
        )
        served = for_serving if header["learns_places"] else lambda agent: agent
        change = changes.Change(
            served(saved_agent), saved_problem, served(agent), problem, live._seed
        )
        state = with_leaves(change.saved_form(), arrays, str(path))
        if not is_sound(state, ()):
            message = (
                f"The state in {path} is not finite. Start a new agent, from a log if you can."
            )
            warnings.warn(message, ResultWarning, stacklevel=2)
        live._learner.hold(served(agent), change.applied(state))
        live._offers, live._updates = header["offers"], header["updates"]
        live._monitor = Monitor(*(header[key] for key in saving.MONITOR_KEYS))
        live._tickets, live._logs = saving.tickets_in(header, arrays)
        saving.fill_intake(live._intake, header, arrays)
        saved_offers.fill_queue(live._queue, problem.assortment_size, arrays)
        for waiting in live._queue.waiting.values():
            waiting.entry = live._tickets.numbered(waiting.entry)
        if journal is not None:
            live._journal = Journal(journal, live._tickets.agent)
            files.clear_leftovers(path)
            parts = live._queue, live._intake, live._tickets
            live._offers += recovery.recover(live._journal, path, header, *parts)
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
    ) -> records.Record:
        record = self._intake.record(context, answer)
        # Units seldom change, and looking at every visit would slow it.
        is_due = (count := self._offers + self._updates) < _FIRST_VISITS or count % 256 < 2
        self._note_features(context, looks_closely=is_due)
        return record

    def _select(
        self, record: records.Record, request: options.Request | None = None
    ) -> NDArray[np.int32]:
        record["counters"] = self._seed, self._offers % 2**32
        if is_request := request is not None and not request.is_plain:
            record["answer"] = request.words
        assortment, at_random, is_refuted = self._learner.select(record, is_request)
        self._check_updates()
        self._offers += 1
        self._monitor.note_offer(at_random and not self._traits.explores_by_schedule)
        self._alerts.of_offer(self._monitor, self._offers, is_refuted)
        return request.met_by(assortment) if request and is_request else assortment

    def _entry(
        self, context: Context, rows: Any, record: records.Record, arm: str | None = None
    ) -> Entry:
        entry = self._intake.entry(self._tickets, context, rows)
        if arm is None:
            return entry
        chances, g = self._learner.predict(record, self._problem)
        return entry._replace(
            arm=arm,
            predicted=round(float(chances.sum()), 6) if np.isfinite(chances).all() else None,
            diversity=round(g, 6)
            if np.isfinite(g) and self._problem.diversity is not None
            else None,
        )

    def _close(self, waiting: Waiting, choice: int, expired: bool) -> None:
        """The journal comes first, so that an offer stays open if it cannot be written."""
        if self._journal is not None:
            self._journal.close(waiting.entry, None if choice == NO_CHOICE else choice, expired)
        self._queue.close(waiting, choice, expired)

    def _report_late(self, ticket: Any, choice: Any) -> None:
        """The journal remembers an offer for longer than the queue, unless it was moved aside."""
        is_ours = isinstance(ticket, str) and self._tickets.is_known(ticket)
        reason = self._queue.closed.get(ticket, "unknown") if isinstance(ticket, str) else "unknown"
        offer = None
        if self._journal is not None and is_ours and reason != "repeated":
            offer = self._journal.last_line_of(ticket)
            reason = reason if offer is None else "expired" if offer.expired else "repeated"
        if reason == "expired" and self._journal is None:
            self._monitor.note_report(is_late=True)
        if reason != "expired" or self._journal is None:
            raise refusal(ticket, reason)
        place = place_of(choice, offer) if offer else choice if type(choice) is int else NO_CHOICE
        check_writable([name := name_of(choice)])
        report = Entry(ticket, self._queue.now(), None, None, None, [], {}, late=True)
        if place != NO_CHOICE or not (offer or choice is None):
            report = report._replace(choice=None if place == NO_CHOICE else place, chosen=name)
        self._journal.add_late(report._replace(agent=self._tickets.agent))
        if ticket in self._queue.closed:
            self._queue.closed[ticket] = "repeated"
        self._monitor.note_report(is_late=True)

    def _settle(self, room: int = 0) -> None:
        """Learn in the order offered. Clicks come sooner than their absence, and must not lead."""
        for waiting in self._queue.due(room):
            if not waiting.is_closed:
                if not self._queue.has_expired(waiting):
                    self._alerts.of_full_queue(self._queue.limit)
                self._close(waiting, NO_CHOICE, expired=True)
            if not waiting.entry.features:
                self._count(NO_CHOICE)
            elif waiting.choice < self._problem.assortment_size:
                self._unchecked.append((waiting.entry.visit, self._learner.update(waiting.record)))
                self._count(waiting.choice)

    def _count(self, choice: int) -> None:
        self._updates += 1
        self._monitor.note_visit(bool(choice != NO_CHOICE))

    def _check_updates(self) -> None:
        """Once the device has been waited for anyway, so that a report need not wait."""
        left_out = [ticket for ticket, held in self._unchecked if not np.asarray(held)]
        self._unchecked, self._updates = [], self._updates - len(left_out)
        for ticket in left_out:
            message = f"The offer {ticket} is left out. {_OVERFLOWED}"
            warnings.warn(message, ResultWarning, stacklevel=5)

    def _check_room(self, count: int) -> None:
        horizon = self._problem.horizon or 0
        if self._traits.keeps_history and self._updates + count > horizon:
            raise InputError(f"This agent's history is full: its horizon is {horizon:,} visits.")

    def _note_features(self, source: Context | ChoiceLog, looks_closely: bool) -> None:
        if self._traits.needs_scaled_features:
            self._alerts.of_unscaled(source.features)
        if looks_closely:
            self._alerts.of_tiny(source.features, source.user_features)
