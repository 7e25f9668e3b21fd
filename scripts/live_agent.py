"""A live agent as a small HTTP service. It needs Flask: pip install flask.

    python scripts/live_agent.py FOLDER --dim 2 --port 8000

    POST /offer    {"items": [{"id": "sku-17", "category": "tea", "stars": 4.5, "price": 12}, ...]}
    POST /report   {"ticket": "...", "choice": "sku-17"}, with null for no choice
    GET  /learned

Run one such process, with as many threads as you like, and let your site's processes call it.
"""

import argparse
import signal
import threading
from pathlib import Path

import flask
import pandas as pd
from werkzeug.serving import make_server

import dmnl_jax as dj

STATUS = {"unknown": 404, "repeated": 409, "expired": 410, "not offered": 422}
SAVE_SECONDS = 60


def service(agent):
    app = flask.Flask(__name__)

    def field(name):
        if not isinstance(body := flask.request.get_json(silent=True), dict) or name not in body:
            raise dj.InputError(f"Send a JSON object with {name!r}.")
        return body[name]

    @app.post("/offer")
    def offer():
        items = field("items")
        if not isinstance(items, list) or not all(isinstance(item, dict) for item in items):
            raise dj.InputError("items must be a list of objects.")
        ids, categories = ([item.pop(key, None) for item in items] for key in ("id", "category"))
        made = agent.offer(dj.Context(pd.DataFrame(items), categories, ids=ids))
        return {"ticket": made.ticket, "items": made.ids}

    @app.post("/report")
    def report():
        agent.report(field("ticket"), field("choice"))
        return {}

    @app.get("/learned")
    def learned():
        found = agent.learned()
        return {
            "weights": found.weights.to_dict("index"),
            "best": found.items.head(20).to_dict("index"),
        }

    @app.errorhandler(dj.InputError)
    def refuse(error):
        return {"error": str(error)}, STATUS[error.reason] if isinstance(
            error, dj.ReportError
        ) else 400

    return app


def main():
    parser = argparse.ArgumentParser(description="Serve AdaptiveDMNL on 127.0.0.1.")
    parser.add_argument("folder", type=Path, help="for the saved agent and its journal")
    parser.add_argument("--dim", type=int, default=2, help="the number of features")
    parser.add_argument("--port", type=int, default=8000)
    options = parser.parse_args()

    saved, journal = options.folder / "agent.npz", options.folder / "visits.jsonl"
    if saved.exists():
        agent = dj.LiveAgent.load(saved, journal=journal)
    else:
        g = dj.ExponentialDecay()
        problem = dj.Problem(dim=options.dim, assortment_size=3, diversity=g, num_ids=100_000)
        agent = dj.LiveAgent(dj.AdaptiveDMNL(), problem, journal=journal, wait=600)

    stop = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: stop.set())
    agent.save(saved)  # From here on, a restart finds the rest in the journal.
    server = make_server("127.0.0.1", options.port, service(agent), threaded=True)
    threading.Thread(target=server.serve_forever).start()
    print(f"Serving on http://127.0.0.1:{server.server_port}", flush=True)
    try:
        while not stop.wait(SAVE_SECONDS):
            agent.save(saved)
    finally:
        server.shutdown()
        agent.save(saved)


if __name__ == "__main__":
    main()
