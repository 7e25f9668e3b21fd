"""Recovers the visits made since a save from the journal and its open offers, and warns of gaps."""

import warnings
from pathlib import Path

from dmnl_jax.core.errors import ResultWarning
from dmnl_jax.live import line_files
from dmnl_jax.live.encoder import VisitEncoder
from dmnl_jax.live.journal import Bookmark, Journal, has_bookmark
from dmnl_jax.live.loading import SavedAgent
from dmnl_jax.live.offers import OfferQueue
from dmnl_jax.live.tickets import Tickets
from dmnl_jax.logs.journal import Entry
from dmnl_jax.model.context import NO_CHOICE

_ADVICE = "If it was moved aside, give that file to warm_start, which takes just those."


def recover(
    saved: SavedAgent, journal: Journal, queue: OfferQueue, encoder: VisitEncoder, tickets: Tickets
) -> int:
    """Add the visits that came after the save to `queue`, and return how many there are."""
    header, path, first_new = saved.header, saved.path, tickets.count
    bookmark = header["journal"] or {}
    entries = [entry for entry in journal.since(bookmark) if not entry.late]
    has_shrunk = _has_shrunk(journal, bookmark, entries, first_new, queue)
    # An early release gave a visit no agent's id and no number, so only its time tells of it.
    own_ids = {tickets.agent} if header["numbers_visits"] else {tickets.agent, None}
    closed = [entry for entry in entries if entry.agent in own_ids]
    still_open = journal.open.read()
    if still_open and (still_open.agent != tickets.agent or still_open.latest < first_new - 1):
        still_open = None  # Another agent's file, or one from before the save.
    offers = still_open.offers if still_open else {}

    def is_new(entry: Entry) -> bool:
        return entry.time > header["latest"] if entry.number is None else entry.number >= first_new

    new = {entry.visit: entry for entry in (*offers.values(), *closed) if is_new(entry)}
    for entry in sorted(new.values(), key=lambda e: (-1 if e.number is None else e.number, e.time)):
        queue.restore(entry, encoder.record_of_entry(entry))
        tickets.add_tag_of(entry.visit)
    for entry in closed:
        if offer := queue.find_open(entry.visit):
            queue.close(offer, NO_CHOICE if entry.choice is None else entry.choice, entry.expired)

    numbers = {entry.number for entry in closed if entry.number is not None}
    highest = max(bookmark.get("highest", -1), still_open.highest if still_open else -1, *numbers)
    tickets.count = max(first_new - 1, highest, *offers) + 1
    missing = set(range(first_new, tickets.count)) - numbers - offers.keys()
    for offer in queue.open_offers():
        number = offer.entry.number
        assert number is not None
        if still_open is None or number in offers:
            journal.open.offers[number] = offer.entry.offer()
        else:  # It was closed, in a line that is gone.
            missing.add(number)
            del queue.waiting[offer.entry.visit]
    tickets.missing |= missing
    journal.open.highest = highest
    journal.mark_caught_up()

    name = journal.path
    if has_shrunk:
        _warn(
            f"{name} is shorter than it was when {path} was saved. The agent has learned "
            "the visits that are gone, but a fit or a comparison will lack them."
        )
    if missing:
        _warn(f"{name} lacks {len(missing):,} visits from after {path} was saved. {_ADVICE}")
    elif bookmark and not (has_shrunk or still_open or numbers or _follows(journal, saved)):
        _warn(
            f"{name} is not the journal that {path} was saved with, so any visits since "
            f"the save are missing. {_ADVICE}"
        )
    if bookmark and (num_foreign := len(entries) - len(closed)):
        _warn(f"{name} has {num_foreign:,} visits of another agent, which are not learned.")
    return len(new)


def _has_shrunk(
    journal: Journal, bookmark: Bookmark, entries: list[Entry], first_new: int, queue: OfferQueue
) -> bool:
    """Whether the file was cut. One that was begun after the save has no visit closed before it."""
    size = line_files.size_of(journal.path)
    if journal.is_new or size >= bookmark.get("size", 0):
        return False
    own = [entry for entry in entries if entry.agent == journal.agent]
    has_earlier = any((e.number or 0) < first_new and not queue.find_open(e.visit) for e in own)
    return has_earlier or (size == 0 and Path(bookmark["path"]).name == journal.path.name)


def _follows(journal: Journal, saved: SavedAgent) -> bool:
    """Whether `journal` is the bookmarked file, or that file has gained nothing since the save."""
    bookmark = saved.header["journal"]
    if has_bookmark(journal.path, bookmark) and not journal.is_new:
        return True
    earlier = (saved.path.parent / bookmark["path"]).resolve()
    is_there = earlier != journal.path and earlier.is_file() and has_bookmark(earlier, bookmark)
    return is_there and line_files.size_of(earlier) == bookmark["size"]


def _warn(message: str) -> None:
    warnings.warn(message, ResultWarning, stacklevel=4)
