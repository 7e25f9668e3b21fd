"""A LiveAgent in front of real people's tastes: `carousel.py --data FOLDER`, with MovieLens's files.

The raters choose among its 400 most rated films by a rank-8 factorisation of their ratings. The agent
sees 60 candidates, and as features the factors of another factorisation, of 40% of the ratings.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from harness import main

import dmnl_jax as dj

FILMS, RANK, CANDIDATES, SIZE, VISITS = 400, 8, 60, 5, 40_000
BASE, UTILITY_OF_A_STAR, PLACES = -3.5, 1.2, -0.5 * np.log(np.arange(1, SIZE + 1))
RIDGE, SWEEPS = 3.0, 30
KNOWLEDGE = {
    "film ids alone": (False, False),
    "and user ids": (True, False),
    "and user features": (False, True),
    "all three": (True, True),
}


def factorised(ratings, rng):
    """Each film's mean, and the users' and films' factors, by alternating least squares."""
    is_rated, centred = ~np.isnan(ratings), ratings - np.nanmean(ratings)
    means = np.nansum(centred, 0) / (is_rated.sum(0) + RIDGE)
    levels = np.nansum(centred - means, 1, keepdims=True) / (is_rated.sum(1, keepdims=True) + RIDGE)
    residuals, films = np.nan_to_num(centred - means - levels), rng.normal(size=(FILMS, RANK))

    def solved(rated, values, others):
        grams = np.einsum("ui,ik,il->ukl", rated, others, others, optimize=True)
        return np.linalg.solve(grams + RIDGE * np.eye(RANK), (values @ others)[..., None])[..., 0]

    for _ in range(SWEEPS):
        users = solved(is_rated, residuals, films)
        films = solved(is_rated.T, residuals.T, users)
    return means, users, films


def chances(utilities):
    odds = np.exp(utilities + PLACES[: utilities.shape[-1]])
    return odds / (1 + odds.sum(-1, keepdims=True))


def click_rates(options):
    """Expected click rates in visits 20,000 to 40,000, and the share of the gap that is closed."""
    rng, table = np.random.default_rng(options.seed), pd.read_csv(options.data / "ratings.csv")
    table = table[table["movieId"].isin(table["movieId"].value_counts().index[:FILMS])]
    ratings = table.pivot_table("rating", "userId", "movieId")
    genres = pd.read_csv(options.data / "movies.csv", index_col="movieId")["genres"]
    genres = genres[ratings.columns].str.split("|").str[0].to_numpy(object)
    means, users, films = factorised(ratings.to_numpy(), rng)
    utilities = BASE + UTILITY_OF_A_STAR * (means + users @ films.T)
    _, of_users, of_films = factorised(
        np.where(rng.random(ratings.shape) < 0.4, ratings, np.nan), rng
    )

    visitors, draws = rng.integers(len(users), size=VISITS), rng.random(VISITS)
    candidates = rng.random((VISITS, FILMS)).argsort(1)[:, :CANDIDATES]
    own = np.take_along_axis(utilities[visitors], candidates, 1)

    def rate_by(scores):
        best = np.take_along_axis(own, (-scores).argsort(1)[:, :SIZE], 1)
        return chances(best)[VISITS // 2 :].sum(1).mean()

    for_all, for_each = rate_by(np.exp(utilities).mean(0)[candidates]), rate_by(own)
    print(f"  the best ranking for all {for_all:.3f}, and for each {for_each:.3f}")
    for name, (has_ids, has_features) in KNOWLEDGE.items():
        sizes = {"num_users": len(users) if has_ids else None, "user_dim": RANK * has_features}
        g = dj.ExponentialDecay()
        problem = dj.Problem(dim=RANK, assortment_size=SIZE, diversity=g, num_ids=FILMS, **sizes)
        live, rates = dj.LiveAgent(dj.AdaptiveDMNL(), problem, seed=options.seed), []
        for user, rows, draw in zip(visitors, candidates, draws, strict=True):
            offer = live.offer(
                dj.Context(
                    of_films[rows],
                    genres[rows].tolist(),
                    ids=[f"film-{row}" for row in rows],
                    user_id=f"user-{user}",
                    user_features=of_users[user] if has_features else None,
                )
            )
            passed = chances(utilities[user, rows[offer.assortment[: len(offer.ids)]]]).cumsum()
            live.report(offer.ticket, [*offer.ids, None][(passed < draw).sum()])
            rates.append(passed[-1])
        closed = ((rate := np.mean(rates[VISITS // 2 :])) - for_all) / (for_each - for_all)
        print(f"  {name}: {rate:.3f}, {closed:.2f}", flush=True)


def add_options(parser):
    parser.add_argument("--data", type=Path, required=True, metavar="FOLDER")
    parser.add_argument("--seed", type=int, default=0)


if __name__ == "__main__":
    main(__doc__, [click_rates], add_options)
