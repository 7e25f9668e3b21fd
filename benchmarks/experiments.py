"""How often `dmnl compare` finds a winner among equal arms, on simulated journals."""

import functools
import json
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
from harness import main

import dmnl_jax as dj

LINE = {"dmnl_jax_journal": 3, "items": None, "categories": None, "feature_names": None}
LINE |= {"features": [[0.0]], "others": {}, "agent": "a"}
WAIT = 600


def returning(rng, users=900, count=2800, arms=2, lift=0.0):
    """Users' click rates average 0.3, and some come far more often. A visit comes every 2 s."""
    user = rng.choice(users, count, p=rng.dirichlet(np.full(users, 2.0)))
    arm = (rng.permutation(users) % arms)[user]
    rate = rng.beta(3, 7, users)[user] + lift * (arm == 1)
    columns = {"time": 2.0 * np.arange(count), "user": user, "arm": arm, "delay": 0.0}
    return pd.DataFrame(columns | {"click": rng.random(count) < rate})


def with_a_robot(rng):
    visits = returning(rng, count=1500)
    is_robot = rng.random(len(visits)) < rng.uniform(0.05, 0.5)
    visits.loc[is_robot, ["user", "arm", "click"]] = -1, 1, False
    return visits


def ramp(rng):
    """The new arm gets 10%, 25% and then 50% of the users, while clicks rise from 10% to 50%."""
    visits = returning(rng, count=1500)
    stage = np.searchsorted(np.sort(rng.uniform(0.1, 0.9, 2)), visits.index / len(visits))
    arm = rng.random(900)[visits["user"]] < np.array([0.1, 0.25, 0.5])[stage]
    return visits.assign(arm=1 * arm, click=rng.random(len(visits)) < 0.1 + 0.2 * stage)


def unequal_delays(rng):
    """Clicks take 60 s on average in one arm, and 600 s in the other."""
    visits = returning(rng)
    return visits.assign(delay=rng.exponential(np.where(visits["arm"], 600, 60)))


def journal_at(visits, now):
    """What an agent has written by `now`."""
    lines, waiting = [], []
    for number, time, user, arm, delay, click in visits[visits["time"] <= now].itertuples():
        line = LINE | {"visit": str(number), "number": number, "time": time}
        offer = line | {"user": str(user), "arm": str(arm)}
        if click and delay < WAIT:
            closed = (time + delay, offer | {"choice": 0})
        else:
            closed = (time + WAIT * (click or delay > 0), offer | {"expired": True})
        if closed[0] > now:
            waiting.append(number)
            continue
        lines.append(closed)
        if click and delay >= WAIT and (late := time + delay) <= now:
            lines.append((late, line | {"time": late, "features": [], "choice": 0, "late": True}))
    lines = [line for _, line in sorted(lines, key=lambda pair: pair[0])]
    last = next(line for line in reversed(lines) if "late" not in line)
    last["still_open"] = [waiting[0], len(waiting)] if waiting else None
    return "\n".join(map(json.dumps, lines))


def has_a_winner(simulate, looks, seed, **options):
    visits = simulate(np.random.default_rng(seed))
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        for now in np.linspace(0, visits["time"].max(), looks + 1)[1:]:
            (path := Path(folder, "visits.jsonl")).write_text(journal_at(visits, now))
            arms = dj.compare_arms(path, "0", **options)
            if (arms["difference_ci_low"] * arms["difference_ci_high"] > 0).any():
                return True
    return False


def winners(options):
    """The share of experiments in which any look finds a difference."""
    cases = {
        "equal arms, 14 looks at returning users": (returning, 14),
        "five equal arms": (functools.partial(returning, arms=5), 2),
        "eight users": (functools.partial(returning, users=8, count=320), 2),
        "a robot in one arm": (with_a_robot, 2),
        "a ramp": (ramp, 2),
        "unequal delays": (unequal_delays, 2),
        "a true difference of 12 points, 10 looks": (functools.partial(returning, lift=0.12), 10),
    }
    print(f"  {'':<44}{'default':>8}{'one look, --fixed-horizon':>28}")
    with ProcessPoolExecutor() as pool:
        for name, (simulate, looks) in cases.items():
            watched, planned = (
                np.mean([*pool.map(each, range(options.experiments), chunksize=10)])
                for each in (
                    functools.partial(has_a_winner, simulate, looks),
                    functools.partial(has_a_winner, simulate, 1, fixed_horizon=True),
                )
            )
            print(f"  {name:<44}{watched:>8.1%}{planned:>28.1%}", flush=True)


if __name__ == "__main__":
    main(__doc__, [winners], lambda p: p.add_argument("--experiments", type=int, default=400))
