"""How a live agent is doing: the figures for a monitor, and warnings that are given once."""

import dataclasses
import warnings

import numpy as np

from dmnl_jax.agents.protocol import Agent
from dmnl_jax.agents.traits import traits_of
from dmnl_jax.core.errors import ResultWarning
from dmnl_jax.logs.choice_log import ChoiceLog
from dmnl_jax.model.context import NO_CHOICE, Context
from dmnl_jax.simulation.result_warnings import CERTIFIED_TERMS, RANDOM_OFFERS_ADVICE, of_tiny

_WINDOW = 500  # visits
_WINDOW_MASK = 2**_WINDOW - 1
_LARGE_FEATURE = 100.0


@dataclasses.dataclass(frozen=True)
class Health:
    """The result of `LiveAgent.health`.

    Attributes:
        visits_learned: the number of visits learned, including those of any warm start.
        offers_open: the number of offers that wait for their report.
        last_save: when the agent was last saved, in seconds since 1970, or None.
        recent_click_rate: over the last 500 visits that it served and learned from, or None.
        late_report_share: the share of the last 500 reports that came after their offer expired.
    """

    visits_learned: int
    offers_open: int
    last_save: float | None
    recent_click_rate: float | None
    late_report_share: float | None = None


@dataclasses.dataclass
class VisitCounts:
    """Totals, and windows of recent events, each of which is an integer with a bit per event."""

    offers: int = 0
    updates: int = 0
    random_bits: int = 0
    click_bits: int = 0
    recent_visits: int = 0
    last_save: float | None = None
    late_bits: int = 0
    recent_reports: int = 0

    def add_offer(self, is_random: bool) -> None:
        self.offers += 1
        self.random_bits = (2 * self.random_bits + is_random) & _WINDOW_MASK

    def add_report(self, is_late: bool) -> None:
        self.late_bits = (2 * self.late_bits + is_late) & _WINDOW_MASK
        self.recent_reports = min(self.recent_reports + 1, _WINDOW)

    def add_update(self, choice: int) -> None:
        self.updates += 1
        self.click_bits = (2 * self.click_bits + bool(choice != NO_CHOICE)) & _WINDOW_MASK
        self.recent_visits = min(self.recent_visits + 1, _WINDOW)

    def health(self, offers_open: int) -> Health:
        visits, reports = self.recent_visits, self.recent_reports
        click_rate = self.click_bits.bit_count() / visits if visits else None
        late_share = self.late_bits.bit_count() / reports if reports else None
        return Health(self.updates, offers_open, self.last_save, click_rate, late_share)


class Alerts:
    """Warns of each topic once in a process."""

    def __init__(self, agent: Agent) -> None:
        self._name, self._topics = type(agent).__name__, set[str]()
        self._needs_scaled_features = traits_of(agent).needs_scaled_features

    def check_features(self, source: Context | ChoiceLog, for_tiny: bool = True) -> None:
        """Warn of features that are too large for the agent, or too small for floating point."""
        largest = np.abs(source.features).max() if self._needs_scaled_features else 0
        if largest > _LARGE_FEATURE:
            self._warn_once(
                "large",
                f"needs features of about 1 or less, and has met {largest:g}. One such value can "
                "freeze a weight for good. Scale the features, or use AdaptiveDMNL.",
            )
        for table in (source.features, source.user_features):
            if for_tiny and table is not None and (message := of_tiny(np.atleast_2d(table))):
                self._warn_once("tiny", message)

    def check_offer(self, counts: VisitCounts, is_refuted: bool) -> None:
        if is_refuted:
            self._warn_once(
                "empty",
                "has an empty confidence set, so its model is wrong. It goes on with its estimate, "
                f"and with no guarantee. {CERTIFIED_TERMS}",
            )
        num_random = counts.random_bits.bit_count()
        if num_random > _WINDOW / 2 and counts.offers >= _WINDOW:
            self._warn_once(
                "random",
                f"offered at random in {num_random} of its last {_WINDOW} visits, waiting for a "
                f"clearly positive estimate of λ. {RANDOM_OFFERS_ADVICE}",
            )

    def warn_of_full_queue(self, limit: int) -> None:
        self._warn_once(
            "full",
            f"has {limit:,} open offers, so the oldest count as no choice before their time, and "
            "it does not learn from their clicks. Raise max_open.",
        )

    def _warn_once(self, topic: str, message: str) -> None:
        if topic not in self._topics:
            self._topics.add(topic)
            warnings.warn(f"{self._name} {message}", ResultWarning, stacklevel=6)
