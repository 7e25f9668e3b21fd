"""From an old ranker's log to a finished A/B test, on simulated users. It needs Flask.

python scripts/going_live.py FOLDER
"""

import argparse
import contextlib
import http.client
import json
import subprocess
import sys
import zlib
from pathlib import Path

import numpy as np
import pandas as pd

import dmnl_jax as dj


class Shop:
    """Users like stars, low prices, variety and the top of the page. Some click far more."""

    def __init__(self):
        self.rng = rng = np.random.default_rng(0)
        columns = {
            "id": [f"sku-{n}" for n in range(60)],
            "category": rng.choice(["tea", "coffee", "juice", "cocoa"], 60),
            "stars": rng.uniform(1, 5, 60).round(1),
            "price": rng.uniform(5, 50, 60).round(),
        }
        self.items = pd.DataFrame(columns, columns["id"])
        self.utilities = self.items.eval("0.4 * stars - 0.04 * price - 4") + rng.normal(0, 0.4, 60)
        self.user_effects = pd.Series(rng.normal(0, 0.8, 2000)).add_prefix("user-")

    def visit(self):
        """A user, and the candidates."""
        user = self.user_effects.index[self.rng.integers(2000)]
        return user, self.items.sample(15, random_state=self.rng)

    def choice(self, user, shown):
        g, positions = 2 - 2 * 0.5 ** shown["category"].nunique(), np.arange(len(shown)) + 1
        utilities = self.utilities[shown.index] + 0.8 * g - 0.5 * np.log(positions)
        utilities = np.append(utilities + self.user_effects[user], 0)
        return [*shown.index, None][np.argmax(utilities + self.rng.gumbel(size=len(utilities)))]


def old_ranker(candidates, size):
    return candidates.nlargest(size, "stars")


def old_log(shop, visits):
    rows = []
    for visit in range(visits):
        user, candidates = shop.visit()
        shown = old_ranker(candidates, 3)
        choice = shop.choice(user, shown)
        for position, item in enumerate(shown.to_dict("records"), 1):
            known = {"visit": visit, "user": user, "position": position}
            rows.append(known | item | {"chosen": int(item["id"] == choice)})
    return pd.DataFrame(rows).rename(columns={"id": "item"})


@contextlib.contextmanager
def service(folder, *flags):
    """Runs live_agent.py, and yields a function that calls it. Stopping it saves the agent."""
    line = [sys.executable, Path(__file__).with_name("live_agent.py"), folder, "--port", 0, *flags]
    with (
        (folder / "service.log").open("a") as log,
        subprocess.Popen([*map(str, line)], stdout=subprocess.PIPE, stderr=log) as process,
    ):
        if not (started := process.stdout.readline()):
            sys.exit(f"The service did not start. See {log.name}.")

        def call(path, **body):
            client = http.client.HTTPConnection("127.0.0.1", int(started.rpartition(b":")[2]))
            with contextlib.closing(client):
                headers = {"Content-Type": "application/json"}
                client.request("POST" if body else "GET", path, json.dumps(body), headers)
                answer = json.load(client.getresponse())
                if "error" in answer:
                    raise RuntimeError(answer["error"])
                return answer

        try:
            yield call
        finally:
            process.terminate()


def experiment(shop, call, visits, size):
    for _ in range(visits):
        user, candidates = shop.visit()
        arm = "new" if zlib.crc32(user.encode()) % 2 else "old"  # A user keeps their arm.
        shown = list(old_ranker(candidates, size).index) if arm == "old" else None
        items = candidates.to_dict("records")
        offer = call("/offer", items=items, user_id=user, arm=arm, shown=shown)
        choice = shop.choice(user, candidates.loc[offer["items"]])
        call("/report", ticket=offer["ticket"], choice=choice)
    print(f"With K = {size}: {call('/health')}")


def main():
    parser = argparse.ArgumentParser(description="Fit a log, go live, and compare two rankers.")
    parser.add_argument("folder", type=Path, help="a new one, for all the files")
    parser.add_argument("--visits", type=int, default=4000, help="in the log, and in each half")
    options, shop = parser.parse_args(), Shop()
    folder, log = options.folder, options.folder / "log.csv"
    if folder.exists() and any(folder.iterdir()):
        parser.error(f"{folder} is not empty.")
    folder.mkdir(parents=True, exist_ok=True)

    old_log(shop, options.visits).to_csv(log, index=False)
    print(dj.fit_log(log).report, end="\n\n")

    with service(folder, "--warm-start", log, "--num-users", 2000) as call:
        experiment(shop, call, options.visits, size=3)
    with service(folder, "--assortment-size", 4) as call:
        experiment(shop, call, options.visits, size=4)

    arms = dj.compare_arms(folder / "visits.jsonl", baseline="old", plot=folder / "arms.png")
    columns = ["visits", "click_rate", "predicted_click_rate", *arms.filter(regex="^difference")]
    print(f"\n{arms[columns].round(3).to_string()}\nThe plot is {folder / 'arms.png'}.")


if __name__ == "__main__":
    main()
