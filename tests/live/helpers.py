"""An agent that counts visits, with its files in the working directory."""

import numpy as np
import pandas as pd

import dmnl_jax as dj
from tests.live import traffic
from tests.live.traffic import Counts, candidates


def counting(journal="visits.jsonl", **options):
    return dj.LiveAgent(Counts(), traffic.PROBLEM, journal=journal, **options)


def loaded(**options):
    return dj.LiveAgent.load("agent.npz", agent=Counts(), **options)


def serve(agent, visits, clock=None):
    """Odd visits click. The others are reported as no choice; or with a `clock`, never."""
    for visit in visits:
        if clock:
            clock.now += 10
        ticket = agent.offer(candidates(visit)).ticket
        if visit % 2 or not clock:
            agent.report(ticket, "a" if visit % 2 else None)


def learned(agent):
    return np.repeat(np.arange(Counts.size), agent.state["times"]).tolist()


def table_of(visits, first_id=0):
    rows = np.repeat(visits, 2)
    ids, chosen = np.arange(len(rows)) // 2 + first_id, [1, 0] * len(visits)
    return pd.DataFrame(
        {"visit": ids, "item": ["a", "b"] * len(visits), "chosen": chosen, "x": rows}
    )
