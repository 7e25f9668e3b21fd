import contextlib
import errno
import http.client
import json
import os
import runpy
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dmnl_jax as dj

SCRIPTS = Path(__file__).parents[1] / "scripts"


@pytest.mark.slow
def test_the_example_of_a_new_agent_learns(tmp_path, monkeypatch):
    assert len((SCRIPTS / "own_agent.py").read_text().splitlines()) < 60
    monkeypatch.setattr(sys, "argv", ["own_agent.py", str(tmp_path)])
    runpy.run_path(str(SCRIPTS / "own_agent.py"), run_name="__main__")
    regret = pd.read_csv(tmp_path / "summary.csv").groupby("agent")["regret_mean"]
    assert regret.size().to_dict() == {"Boltzmann": 4, "ofu-dmnl": 2, "random": 2}
    assert regret.max()["Boltzmann"] < 0.4 * regret.min()["random"]


@contextlib.contextmanager
def live_service(folder):
    """The process, and a function from a path and a body to the status and the answer."""
    line = [sys.executable, SCRIPTS / "live_agent.py", folder, "--port", "0"]
    with subprocess.Popen(
        line, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True
    ) as process:
        try:
            port = int(process.stdout.readline().rpartition(":")[2])

            def call(path, body=None):
                with contextlib.closing(
                    http.client.HTTPConnection("127.0.0.1", port, 60)
                ) as client:
                    headers = {"Content-Type": "application/json"}
                    client.request(
                        "POST" if body else "GET", path, body and json.dumps(body), headers
                    )
                    response = client.getresponse()
                    return response.status, json.load(response)

            yield process, call
        finally:
            process.kill()


@pytest.mark.slow
def test_the_live_service_learns_and_survives_a_kill_and_a_stop(tmp_path):
    def visit(seed):
        rng = np.random.default_rng(seed)
        items = {
            f"sku-{n}": {"id": f"sku-{n}", "category": "ab"[n % 2], "stars": stars, "price": 9}
            for n, stars in enumerate(rng.uniform(1, 5, 6))
        }
        offer = call("/offer", {"items": list(items.values())})[1]
        utilities = [items[id]["stars"] - 5 + 2 * (id == "sku-4") for id in offer["items"]] + [0]
        choice = [*offer["items"], None][np.argmax(utilities + rng.gumbel(size=len(utilities)))]
        return {"ticket": offer["ticket"], "choice": choice}

    with live_service(tmp_path) as (process, call), ThreadPoolExecutor(4) as pool:
        assert set(pool.map(lambda seed: call("/report", visit(seed))[0], range(1200))) == {200}
        assert call("/report", last := visit(1200))[0] == 200
        assert call("/offer", {"items": [{"id": "x", "category": "a", "stars": 1}]})[0] == 400
        assert call("/report", last | {"ticket": "f00"})[0] == 404
        items = [{"id": id, "category": "a", "stars": 1, "price": 9} for id in "xyz"]
        for wrong in (
            {"items": items, "pined": ["x"]},
            {"items": [items[0] | {"category": ["a", "b"]}, items[1] | {"category": ["a"]}]},
            {"items": [items[0] | {"stars": "many"}]},
            {"items": [items[0] | {"stars": {}}]},
            {"items": []},
            *({"items": items, name: {"a": [1]}} for name in ("user_id", "revenues", "size")),
            *({"items": items, name: 1.5} for name in ("user_features", "revenues", "shown")),
            *({"items": items, name: "\ud83d"} for name in ("user_id", "arm")),
            *({"items": items, name: [10**400] * 3} for name in ("revenues", "user_features")),
            {"items": [items[0] | {"stars": 10**400}]},
            {"items": [items[0] | {"\ud83d": 1}]},
        ):
            assert call("/offer", wrong)[0] == 400, wrong
        health = call("/health")[1]
        assert (health["visits_learned"], health["offers_open"]) == (1201, 0)
        assert 0.5 < health["recent_click_rate"] < 1 and health["last_save"] > 0
    with live_service(tmp_path) as (process, call):
        assert call("/report", last)[0] == 409
        waiting, learned = visit(1201), call("/learned")[1]
        process.terminate()
        assert process.wait() == 0
    assert learned["weights"]["stars"]["estimate"] == pytest.approx(1, abs=0.3)
    assert max(learned["best"], key=lambda id: learned["best"][id]["quality"]) == "sku-4"
    assert list(learned["weights"]) == ["stars", "price", "diversity"]
    assert next(iter(learned["best"])) == "sku-4"
    line = [sys.executable, SCRIPTS / "live_agent.py", tmp_path, "--port", "0", "--dim", "3"]
    refused = subprocess.run(line, capture_output=True, encoding="utf-8", timeout=120)
    assert refused.returncode == 2 and "dim was 2 and is now 3" in refused.stderr
    agent = dj.LiveAgent.load(tmp_path / "agent.npz")
    agent.report(**waiting)
    assert agent.state.round == 1203 and len(dj.read_log(tmp_path / "visits.jsonl").sizes) == 1202


def test_on_a_full_disk_the_service_answers_503_and_goes_on(tmp_path, monkeypatch):
    script = runpy.run_path(str(SCRIPTS / "live_agent.py"))
    agent = dj.LiveAgent(dj.Random(), dj.Problem(dim=1, assortment_size=1), journal=tmp_path / "j")
    client = script["service"](agent).test_client()
    body = {"items": [{"id": "a", "category": "tea", "stars": 1}]}
    ticket = client.post("/offer", json=body).json["ticket"]

    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        for name in ("write", "fsync"):
            patch.setattr(os, name, full)
        assert client.post("/offer", json=body).status_code == 503
        assert client.post("/report", json={"ticket": ticket, "choice": "a"}).status_code == 503
        script["try_to_save"](agent, tmp_path / "agent.npz")
    assert client.post("/report", json={"ticket": ticket, "choice": "a"}).status_code == 200
    deep = client.post("/offer", data="[" * 100_000, content_type="application/json")
    assert deep.status_code == 400


@pytest.mark.slow
def test_the_story_of_going_live_ends_with_a_lift(tmp_path):
    line = [sys.executable, SCRIPTS / "going_live.py", tmp_path, "--visits", "1000"]
    printed = subprocess.run(line, check=True, capture_output=True, encoding="utf-8").stdout
    arms, log = (
        dj.compare_arms(tmp_path / "visits.jsonl", "old", fixed_horizon=True),
        dj.read_log(tmp_path / "visits.jsonl"),
    )
    assert arms.loc["new", "difference_ci_low"] > 0 and (tmp_path / "arms.png").exists()
    assert "'visits_learned': 3000" in printed and set(log.sizes[log.order][1000:]) == {4}


@pytest.mark.slow
def test_the_neural_agent_learns():
    assert len((SCRIPTS / "neural_agent.py").read_text().splitlines()) < 60
    results = runpy.run_path(str(SCRIPTS / "neural_agent.py"), run_name="__main__")["results"]
    _, neural, random = dj.summarize(results)["regret_mean"]
    assert neural < 0.25 * random


def test_agents_blind_to_diversity_spread_exposure_least(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["exposure.py", str(tmp_path / "fairness.png")])
    results = runpy.run_path(str(SCRIPTS / "exposure.py"), run_name="__main__")["results"]
    aware, blind, _ = dj.summarize(results)["fairness"]
    assert blind < aware and (tmp_path / "fairness.png").exists()


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_with_loyalty_the_policy_of_no_regret_does_not_earn_most(tmp_path):
    line = [sys.executable, SCRIPTS / "loyalty.py", tmp_path / "loyalty.png"]
    printed = subprocess.run(line, check=True, capture_output=True, encoding="utf-8").stdout
    far_sighted, myopic, learner, random = (float(row[:5]) for row in printed.splitlines())
    assert (random, myopic, far_sighted) == pytest.approx((0.215, 0.332, 0.381), abs=0.01)
    assert learner > random + 0.05 and (tmp_path / "loyalty.png").exists()


@pytest.mark.slow
def test_a_numpy_agent_ends_in_a_figure_and_tables_of_exponents(tmp_path, capsys):
    runpy.run_path(str(SCRIPTS / "paper_figure.py"))["main"](tmp_path, 64)
    printed = capsys.readouterr().out
    assert printed.count("LinUCB & 32 &") == printed.count("OFU-MNL+ & 32 &") == 2
    assert (tmp_path / "figure.pdf").read_bytes().startswith(b"%PDF")
