"""How often `dmnl fit`, with no flags, claims what is not so, on simulated logs of sites."""

import functools
import os
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # Each core has a process of its own.

import numpy as np
import pandas as pd
from harness import command, in_turn, main
from scipy import special

import dmnl_jax as dj

CATEGORIES = 5


def site_log(
    rng,
    visits=4000,
    weight=0.0,
    mu=1.0,
    each=None,
    tailored=False,
    guests=0.0,
    items=1000,
    spread=0.0,
    promoted=False,
    has_price=True,
    decay=0.0,
    overload=None,
    repeats=True,
    rho=0.5,
):
    """Nested logit's choices among five items, with an intercept that gives about 40% clicks.

    Users make `each` visits, and differ in keenness by 1. With `tailored`, keen ones get more
    varied offers. With `promoted`, varied offers hold items of a higher quality. Utility falls
    by `decay`·log(position). With an `overload`, offers have 2 to 5 items, and it falls by so much
    of log(size) too.
    """
    user = np.arange(visits) // (each or 1)
    keenness = rng.normal(size=visits)[user] * bool(each)
    varied = special.expit(1.5 * (keenness if tailored else rng.normal(size=visits)))[:, None]
    first, others = (
        rng.integers(0, CATEGORIES, (visits, 1)),
        rng.integers(0, CATEGORIES, (visits, 5)),
    )
    category = np.where(rng.random((visits, 5)) < varied, others, first)
    category = category if repeats else rng.random((visits, 5)).argsort(1)
    size = np.full((visits, 1), 5) if overload is None else rng.integers(2, 6, (visits, 1))
    shown = np.arange(5) < size
    shelf = items // CATEGORIES
    quality = np.sort(rng.normal(0, spread, (CATEGORIES, shelf)), axis=1)
    start = rng.random((visits, 1)) / 2 + varied / 2 if promoted else rng.random((visits, 1))
    steps = rng.integers(1, max(shelf // (50 if promoted else 5), 2), (visits, 5)).cumsum(1)
    place = ((start * shelf).astype(int) + steps) % shelf
    same = (category[:, :, None] == category[:, None]) & (shown[:, None] | np.eye(5, dtype=bool))
    g = (1 - rho ** (shown / same.sum(2)).sum(1, keepdims=True).round()) / (1 - rho)
    price = rng.normal(size=(visits, 5)).round(2) * has_price
    utility = keenness[:, None] + quality[category, place] - 0.5 * price + weight * (g - 1.6) - 2
    utility -= decay * np.log(np.arange(1, 6)) + (overload or 0) * np.log(size / 5)
    gaps = (utility[:, None] - utility[:, :, None]) / mu
    crowding = special.logsumexp(np.where(same, gaps, -np.inf), axis=2)
    odds = np.column_stack(
        [np.where(shown, utility + (mu - 1) * crowding, -np.inf), np.zeros(visits)]
    )
    choices = (odds + rng.gumbel(size=odds.shape)).argmax(1)
    columns = {
        "visit": np.arange(visits).repeat(5),
        "user": np.where(rng.random(visits) < guests, "guest", user.astype(str)).repeat(5),
        "item": (category * shelf + place).ravel(),
        "category": category.ravel(),
        "chosen": (choices[:, None] == np.arange(5)).ravel().astype(int),
        "price": price.ravel(),
        "position": np.tile(np.arange(1, 6), visits),
    }
    absent = {"user": not each, "price": not has_price, "position": not decay}
    return pd.DataFrame(columns)[shown.ravel()].drop(columns=[c for c in absent if absent[c]])


def of_visits(frame, values):
    return values[frame["visit"]]


def as_lists(frame, rng):
    """A row for each visit, where only the order of its lists gives the positions."""
    cells = frame.drop(columns=["visit", "position"]).astype(str)
    return cells.groupby(frame["visit"]).agg("|".join)


def with_harmless_columns(frame, rng):
    visits = frame["visit"].max() + 1
    return frame.assign(
        row_id=np.arange(len(frame)),
        timestamp=1_780_000_000 + 600 * frame["visit"],
        device=of_visits(frame, rng.choice(["phone", "desk"], visits)),
        stars=np.where(rng.random(len(frame)) < 0.3, np.nan, rng.integers(1, 6, len(frame))),
    )


def with_keenness(frame, rng):
    """A score that is known before the offer, and goes with clicks but not with offers."""
    score = of_visits(frame, rng.normal(size=frame["visit"].max() + 1))
    stays = of_visits(frame, rng.random(frame["visit"].max() + 1)) < special.expit(1 + 1.5 * score)
    return frame.assign(score=score, chosen=frame["chosen"] * stays)


def with_dwell_time(frame, rng):
    clicked = frame.groupby("visit")["chosen"].transform("max")
    noise = of_visits(frame, rng.normal(size=frame["visit"].max() + 1))
    return frame.assign(seconds_on_page=np.exp(2 + 2 * clicked + 0.7 * noise))


def with_blanks_after_bounces(frame, rng):
    visits = frame.groupby("visit")
    is_dull = (visits["chosen"].transform("max") == 0) & (
        visits["category"].transform("nunique") < 3
    )
    seconds = of_visits(frame, rng.gamma(2, 10, visits.ngroups))
    return frame.assign(seconds_on_page=np.where(is_dull & (frame["visit"] % 2), np.nan, seconds))


def users_as_weeks(frame, rng):
    days = pd.to_timedelta(7 * frame.pop("user").astype(int) + frame["visit"] % 7, "D")
    return frame.assign(date=(pd.Timestamp("2026-01-05") + days).astype(str))


def users_as_countries(frame, rng):
    return frame.assign(country="country " + frame.pop("user"))


def users_as_a_score(frame, rng):
    """Each user's click rate, which comes close to telling their keenness."""
    return frame.assign(click_rate=frame.groupby(frame.pop("user"))["chosen"].transform("mean"))


def with_click_rows(frame, rng):
    return pd.concat([frame.assign(chosen=0), frame[frame["chosen"] == 1]], ignore_index=True)


def with_repeated_rows(frame, rng):
    return pd.concat([frame, frame.sample(frac=0.2, random_state=rng)], ignore_index=True)


def cut_at_the_click(frame, rng):
    return frame[frame.groupby("visit")["chosen"].cumsum() == frame["chosen"]]


def padded(frame, rng):
    frame = frame.drop(columns="item").assign(category=frame["category"] + 1, slot=frame.index % 5)
    wide = frame.pivot(index="visit", columns="slot").fillna(0)
    return wide.set_axis([f"{stem}_{slot + 1}" for stem, slot in wide], axis=1)


def verdict(world, flags, seed):
    """Whether the report says "Yes" to a taste, "No" to it, "Yes" to nests; and has no verdict."""
    rng, world = np.random.default_rng(seed), dict(world)
    exported = world.pop("export", lambda frame, rng: frame)
    frame, of_fit = exported(site_log(rng, **world), rng), {"rho": 0.5, "item_effects": False}
    try:
        with warnings.catch_warnings(action="ignore", category=dj.ResultWarning):
            if flags is None:
                fit = dj.fit_log(frame)
            else:
                log = dj.read_log(frame, **{x: flags[x] for x in flags.keys() - of_fit.keys()})
                fit = dj.fit_log(log, **{x: flags.get(x, of_fit[x]) for x in of_fit}, pooled=True)
    except dj.InputError:
        return False, False, False, True
    said = ("beyond that? Yes", "beyond that? No", "each other? Yes")
    return *(words in fit.report for words in said), "net_diversity_weight" not in fit.statistics


def compare(logs, cases):
    """Each case is a world, and the flags that would name its right analysis, if any would."""
    titles = (
        "λ = 0: a taste",
        "substitution",
        "no verdict",
        "λ = 1: Yes",
        "no verdict",
        "with flags",
    )
    print(f"  {'':<44}", *(f"{title:>14}" for title in titles))
    with ProcessPoolExecutor() as pool:

        def shares(world, weight, flags=None):
            each = functools.partial(verdict, world | {"weight": weight}, flags)
            return np.mean([*pool.map(each, range(logs))], 0)

        for name, (world, flags) in cases.items():
            yes, no, substitution, silent = shares(world, 0.0)
            power, *_, silent_at_one = shares(world, 1.0)
            row = [yes + no, substitution, silent, power, silent_at_one]
            if flags is not None and power < 0.95:  # Otherwise flags could not add 5 points.
                row.append(shares(world, 1.0, flags)[0])
            print(f"  {name:<44}", *(f"{share:>14.1%}" for share in row), flush=True)


def users(options):
    """Logs of 4,000 visits."""
    tailored, named = {"tailored": True, "each": 40}, {"user": "user"}
    cases = {
        "random offers": ({}, {}),
        "tailored, 5 visits a user": (tailored | {"each": 5}, named),
        "tailored, 40 visits a user": (tailored, named),
        "tailored, 40 visits a user, μ = 0.6": (tailored | {"mu": 0.6}, named),
        "tailored, half the visits a guest's": (tailored | {"guests": 0.5}, named),
        "tailored, 95% a guest's": (tailored | {"guests": 0.95}, named),
    }
    compare(options.logs, cases)


def boundary(options):
    """The strongest substitution, in logs of 4,000 visits."""
    cases = {
        f"μ = {mu}, {words}": ({"mu": mu, "has_price": has_price}, {})
        for has_price, words in ((True, "with a price"), (False, "with the category alone"))
        for mu in (0.05, 0.1)
    }
    compare(options.logs, cases)


def items(options):
    """1,000 items, whose unseen quality has a spread of 0.8, in logs of 4,000 visits."""
    unseen, effects = {"spread": 0.8}, {"item_effects": True}
    cases = {
        "random offers": (unseen, effects),
        "μ = 0.6": (unseen | {"mu": 0.6}, effects),
        "the best in varied offers": (unseen | {"promoted": True}, effects),
        "the same, with a spread of 0.4": ({"spread": 0.4, "promoted": True}, effects),
    }
    compare(options.logs, cases)


def columns(options):
    """Columns that nobody named, in logs of 4,000 visits."""
    groups = {"tailored": True, "each": 400}
    cases = {
        "clean, with ids, times, text and blanks": {"export": with_harmless_columns},
        "clean, with a visitor's score": {"export": with_keenness},
        "a position, in offers of 2 to 5": {"decay": 1.0, "overload": 0.0},
        "the time spent": {"export": with_dwell_time},
        "the same, blank after a bounce": {"export": with_blanks_after_bounces},
        "busy weeks get varied offers": groups | {"export": users_as_weeks},
        "keen countries get varied offers": groups | {"export": users_as_countries},
        "so do users with a high score": groups | {"each": 100, "export": users_as_a_score},
    }
    compare(options.logs, {name: (world, None) for name, world in cases.items()})


def exports(options):
    """Logs of 4,000 visits as sites write them, and others that the usual model does not suit."""
    cases = {
        "lists, in the order shown": {"decay": 1.0, "overload": 0.0, "export": as_lists},
        "a click is a row of its own": {"decay": 1.0, "export": with_click_rows},
        "repeated rows": {"export": with_repeated_rows},
        "lists cut at the click": {"decay": 1.0, "export": cut_at_the_click},
        "slates padded with 0": {"overload": 0.0, "export": padded},
        "long offers put people off": {"overload": 0.4},
        "the same, and no category repeats": {"overload": 0.4, "repeats": False},
        "ρ = 0.9": {"rho": 0.9},
    }
    compare(options.logs, {name: (world, None) for name, world in cases.items()})


def cost(options):
    """`dmnl fit` on a million rows, with item effects and without. The spread is 0.8."""
    with tempfile.TemporaryDirectory() as folder:
        for count in (5000, 50_000):
            log = site_log(np.random.default_rng(0), 200_000, 0.5, 0.7, items=count, spread=0.8)
            log.to_csv(path := Path(folder, "log.csv"), index=False)
            peaks = {}

            def seconds(*flags, path=path, peaks=peaks):
                taken, peaks[flags] = command("fit", path, "--out", folder, *flags)
                return taken

            measures = {"without": functools.partial(seconds, "--no-item-effects"), "with": seconds}
            (without, _), (with_them, ratio) = in_turn(measures, 3).values()
            found, (lean, large) = dj.Fit.load(folder).statistics, peaks.values()
            print(
                f"  {count:,} items: {with_them:.1f} s against {without:.1f} ({ratio:.2f}×), "
                f"{large:.2f} GB against {lean:.2f} ({large / lean:.2f}×); spread "
                f"{found['item_spread']:.3f}, λ = {found['net_diversity_weight']:.2f} of 0.5, "
                f"μ = {found['dissimilarity']:.3f} of 0.7"
            )


if __name__ == "__main__":
    main(
        __doc__,
        [users, boundary, items, columns, exports, cost],
        lambda parser: parser.add_argument("--logs", type=int, default=200, help="for each case"),
    )
