"""What a journal and its open offers have gained since an agent was saved, and what they lack."""

import warnings
from pathlib import Path
from typing import Any

from dmnl_jax.core.errors import ResultWarning
from dmnl_jax.live import line_files
from dmnl_jax.live.encoder import Intake
from dmnl_jax.live.journal import Journal, has_place
from dmnl_jax.live.offers import Queue, Tickets, Waiting
from dmnl_jax.logs.journal import Entry
from dmnl_jax.model.context import NO_CHOICE

_MEND = "If it was moved aside, give that file to warm_start, which takes just those."


def recover(
    journal: Journal,
    path: Path,
    header: dict[str, Any],
    queue: Queue,
    intake: Intake,
    tickets: Tickets,
) -> int:
    """Add to `queue` what came after the save at `path`, and say how many visits are new."""
    bookmark, saved = header["journal"] or {}, tickets.count
    every = [entry for entry in journal.since(bookmark) if not entry.late]
    is_cut = _is_cut(journal, bookmark, every, saved, queue)
    is_old = not header["numbers_visits"]  # Then only its time tells of a visit.
    closed = [e for e in every if e.agent == tickets.agent or (is_old and e.agent is None)]
    found = journal.open.read()
    if found and (found.agent != tickets.agent or max([found.highest, *found.offers]) < saved - 1):
        found = None

    def is_new(entry: Entry) -> bool:
        if entry.number is None:
            return bool(entry.time > header["latest"])
        return entry.number >= saved

    offers = {} if found is None else found.offers
    made = {e.visit: e for e in (*offers.values(), *closed) if is_new(e)}
    for entry in sorted(
        made.values(), key=lambda e: (-1 if e.number is None else e.number, e.time)
    ):
        queue.restore(entry, intake.record_again(entry))
        tickets.note(entry.visit)
    for entry in closed:
        if (waiting := queue.waiting.get(entry.visit)) and not waiting.is_closed:
            queue.close(waiting, NO_CHOICE if entry.choice is None else entry.choice, entry.expired)

    seen = {entry.number for entry in closed if entry.number is not None}
    highest = max([bookmark.get("highest", -1), -1 if found is None else found.highest, *seen])
    tickets.count = max([saved - 1, highest, *offers]) + 1
    missing = set(range(saved, tickets.count)) - seen - offers.keys()
    for number, waiting in _open_in(queue).items():
        if found is None or number in offers:
            journal.open.offers[number] = waiting.entry.offer()
        else:  # It was closed, in a line that is gone.
            missing.add(number)
            del queue.waiting[waiting.entry.visit]
    tickets.missing |= missing
    journal.open.highest = highest
    journal.caught_up()

    if is_cut:
        _warn(
            f"{journal.path} is shorter than it was when {path} was saved. The agent has learned "
            "the visits that are gone, but a fit or a comparison will lack them."
        )
    if missing:
        _warn(f"{journal.path} lacks {len(missing):,} visits from after {path} was saved. {_MEND}")
    elif bookmark and not (is_cut or found or seen or _is_whole(journal, path, bookmark)):
        _warn(
            f"{journal.path} is not the journal that {path} was saved with, so any visits since "
            f"the save are missing. {_MEND}"
        )
    if bookmark and (others := len(every) - len(closed)):
        _warn(f"{journal.path} has {others:,} visits of another agent, which are not learned.")
    return len(made)


def _is_cut(
    journal: Journal, bookmark: Any, entries: list[Entry], saved: int, queue: Queue
) -> bool:
    """Whether the file has shrunk. One that began after the save has no visit closed before it."""
    if journal.is_new or line_files.size_of(journal.path) >= bookmark.get("size", 0):
        return False
    own = [entry for entry in entries if entry.agent == journal.agent]
    is_same_name = Path(bookmark["path"]).name == journal.path.name
    was_closed = any((e.number or 0) < saved and not queue.find(e.visit) for e in own)
    return was_closed or (is_same_name and not line_files.size_of(journal.path))


def _open_in(queue: Queue) -> dict[Any, Waiting]:
    return {x.entry.number: x for x in queue.waiting.values() if not x.is_closed}


def _is_whole(journal: Journal, path: Path, bookmark: dict[str, Any]) -> bool:
    """Whether `journal` goes on from the bookmark, or the one that does has gained nothing."""
    if has_place(journal.path, bookmark) and not journal.is_new:
        return True
    before = (path.parent / bookmark["path"]).resolve()
    is_there = before != journal.path and before.is_file() and has_place(before, bookmark)
    return is_there and line_files.size_of(before) == bookmark["size"]


def _warn(message: str) -> None:
    warnings.warn(message, ResultWarning, stacklevel=4)
