"""How a live agent is doing: the figures for a monitor, and warnings that are given once."""

import dataclasses
import warnings
from typing import Any

import numpy as np

from dmnl_jax.core.errors import ResultWarning
from dmnl_jax.simulation.result_warnings import CERTIFIED_TERMS, RANDOM_OFFERS_ADVICE, of_tiny

RECENT = 500  # visits
_BITS = 2**RECENT - 1
_LARGE_FEATURE = 100.0


@dataclasses.dataclass(frozen=True)
class Health:
    """What `LiveAgent.health` found.

    Attributes:
        visits_learned: how many, those of any warm start included.
        offers_open: how many wait for their report.
        last_save: when the agent was last saved, in seconds since 1970, or None.
        recent_click_rate: over the last 500 visits that it served and learned from, or None.
        late_report_share: of the last 500 reports, those that came after their offer had expired.
    """

    visits_learned: int
    offers_open: int
    last_save: float | None
    recent_click_rate: float | None
    late_report_share: float | None = None


@dataclasses.dataclass
class Monitor:
    """`at_random` has a bit for each recent offer, and `clicks` for each of `visits`, and so on."""

    at_random: int = 0
    clicks: int = 0
    visits: int = 0
    last_save: float | None = None
    late: int = 0
    reports: int = 0

    def note_report(self, is_late: bool) -> None:
        self.late = (2 * self.late + is_late) & _BITS
        self.reports = min(self.reports + 1, RECENT)

    @property
    def late_share(self) -> float | None:
        return self.late.bit_count() / self.reports if self.reports else None

    def note_visit(self, has_click: bool) -> None:
        self.clicks = (2 * self.clicks + has_click) & _BITS
        self.visits = min(self.visits + 1, RECENT)

    def note_offer(self, is_random: bool) -> None:
        self.at_random = (2 * self.at_random + is_random) & _BITS

    @property
    def click_rate(self) -> float | None:
        return self.clicks.bit_count() / self.visits if self.visits else None


class Alerts:
    """Each topic is warned of once in a process."""

    def __init__(self, agent: Any) -> None:
        self._name, self._topics = type(agent).__name__, set[str]()

    def once(self, topic: str, words: str) -> None:
        if topic not in self._topics:
            self._topics.add(topic)
            warnings.warn(f"{self._name} {words}", ResultWarning, stacklevel=6)

    def of_unscaled(self, features: Any) -> None:
        if (largest := np.abs(features).max()) > _LARGE_FEATURE:
            self.once(
                "large",
                f"needs features of about 1 or less, and has met {largest:g}. One such value can "
                "freeze a weight for good. Scale the features, or use AdaptiveDMNL.",
            )

    def of_tiny(self, features: Any, user_features: Any) -> None:
        for table in (features, *(() if user_features is None else [np.atleast_2d(user_features)])):
            if words := of_tiny(table):
                self.once("tiny", words)

    def of_offer(self, monitor: Monitor, offers: int, is_refuted: bool) -> None:
        if is_refuted:
            self.once(
                "empty",
                "has an empty confidence set, so its model is wrong. It goes on with its estimate, "
                f"and with no guarantee. {CERTIFIED_TERMS}",
            )
        if (count := monitor.at_random.bit_count()) > RECENT / 2 and offers >= RECENT:
            self.once(
                "random",
                f"offered at random in {count} of its last {RECENT} visits, waiting for a clearly "
                f"positive estimate of λ. {RANDOM_OFFERS_ADVICE}",
            )

    def of_full_queue(self, limit: int) -> None:
        self.once(
            "full",
            f"has {limit:,} open offers, so the oldest count as no choice before their time, and "
            "it does not learn from their clicks. Raise max_open.",
        )
