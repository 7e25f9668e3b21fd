"""A LiveAgent among real people's tastes: `carousel.py --data FOLDER`, with MovieLens's files.

The raters choose among its 400 most rated films by a rank-8 factorisation of their ratings. The
agent sees 60 candidates, and as features the factors of another one, of 40% of the ratings.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from harness import main
from scipy import special

import dmnl_jax as dj

FILMS, RANK, CANDIDATES, SIZE, VISITS = 400, 8, 60, 5, 40_000
# These give click rates near 0.20 to the best ranking for all, and 0.28 to the best for each.
BASE, SPREAD, COMMON_TASTE_REMOVED = -2.96, 0.37, 0.5
PLACES = -0.5 * np.log(np.arange(1, SIZE + 1))
KNOWLEDGE = {
    "film ids alone": (False, False),
    "and user ids": (True, False),
    "and user features": (False, True),
    "all three": (True, True),
}


def factorised(ratings):
    """The users' and the films' factors, by truncated SVD. A missing rating counts as 0.

    Users' factors have length 1, or those who rated little would have no tastes at all.
    """
    left, values, right = np.linalg.svd(np.nan_to_num(ratings), False)
    users = left[:, :RANK] * values[:RANK]
    return users / np.linalg.norm(users, axis=1, keepdims=True).clip(1e-9), right[:RANK].T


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
    users, films = factorised(ratings.to_numpy())
    liking = (users - COMMON_TASTE_REMOVED * users.mean(0)) @ films.T
    utilities = BASE + SPREAD * (liking - liking.mean(1, keepdims=True)) / liking.std()
    of_users, of_films = factorised(np.where(rng.random(ratings.shape) < 0.4, ratings, np.nan))

    visitors, draws = rng.integers(len(users), size=VISITS), rng.random(VISITS)
    candidates = rng.random((VISITS, FILMS)).argsort(1)[:, :CANDIDATES]
    own = np.take_along_axis(utilities[visitors], candidates, 1)

    def rate_by(scores):
        best = np.take_along_axis(own, (-scores).argsort(1)[:, :SIZE], 1)
        return chances(best)[VISITS // 2 :].sum(1).mean()

    for_all, for_each = rate_by(special.expit(utilities).mean(0)[candidates]), rate_by(own)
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
