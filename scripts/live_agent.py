"""A live agent as a small HTTP service. It needs Flask: pip install flask.

    python scripts/live_agent.py FOLDER --dim 2 --port 8000

    POST /offer    {"items": [{"id": "sku-17", "category": "tea", "stars": 4.5, "price": 12}, ...]}
                   and any of user_id, user_features, revenues, arm, pinned, size and shown
    POST /report   {"ticket": "...", "choice": "sku-17"}, with null for no choice
    GET  /learned
    GET  /health

Run one such process, with as many threads as you like, and let your site's processes call it.
"""

import argparse
import dataclasses
import logging
import signal
import threading
from pathlib import Path

import flask
import pandas as pd
from werkzeug.serving import make_server

import dmnl_jax as dj

STATUS = {"unknown": 404, "repeated": 409, "expired": 410, "not offered": 422}
CONTEXT_FIELDS = ("user_id", "user_features", "revenues")
OFFER_FIELDS = ("arm", "pinned", "size", "shown")
SAVE_SECONDS, MAX_BYTES = 60, 50_000_000


def fields(required, optional=()):
    """The request's JSON object, if it has the `required` fields and no unknown one."""
    body = flask.request.get_json(silent=True)
    if not isinstance(body, dict) or not body.keys() >= set(required):
        raise dj.InputError(f"Send a JSON object with {' and '.join(map(repr, required))}.")
    if unknown := sorted(body.keys() - {*required, *optional}):
        raise dj.InputError(f"Unknown fields {unknown}. Allowed: {[*required, *optional]}.")
    return body


def service(agent):
    app = flask.Flask(__name__)
    app.json.sort_keys = False
    app.config["MAX_CONTENT_LENGTH"] = MAX_BYTES

    @app.post("/offer")
    def offer():
        body = fields(["items"], [*CONTEXT_FIELDS, *OFFER_FIELDS])
        items = body["items"]
        if not isinstance(items, list) or not all(isinstance(item, dict) for item in items):
            raise dj.InputError("items must be a list of objects.")
        ids, categories = ([item.pop(key, None) for item in items] for key in ("id", "category"))
        more = {name: body.get(name) for name in CONTEXT_FIELDS}
        context = dj.Context(pd.DataFrame(items), categories, ids=ids, **more)
        made = agent.offer(context, **{name: body.get(name) for name in OFFER_FIELDS})
        return {"ticket": made.ticket, "items": made.ids}

    @app.post("/report")
    def report():
        agent.report(**fields(["ticket", "choice"]))
        return {}

    @app.get("/learned")
    def learned():
        tables = agent.learned()
        best = tables.items.head(20)
        return {"weights": tables.weights.to_dict("index"), "best": best.to_dict("index")}

    @app.get("/health")
    def health():
        return dataclasses.asdict(agent.health())

    # Beside our own InputError, Python and pandas refuse some JSON, such as a vast number.
    @app.errorhandler(ValueError)
    @app.errorhandler(TypeError)
    @app.errorhandler(OverflowError)
    @app.errorhandler(RecursionError)
    def refuse(error):
        status = STATUS[error.reason] if isinstance(error, dj.ReportError) else 400
        return {"error": str(error)}, status

    @app.errorhandler(OSError)
    def fail(error):
        return {"error": f"Nothing was counted, so try again: {error}"}, 503

    return app


def load_or_create(saved, sizes, warm_start):
    """The saved agent with any new `sizes`, or else a new one."""
    journal = saved.with_name("visits.jsonl")
    if saved.exists():
        problem = dataclasses.replace(dj.LiveAgent.load(saved, journal=None).problem, **sizes)
        return dj.LiveAgent.load(saved, problem=problem, journal=journal)
    defaults = {"dim": 2, "assortment_size": 3, "num_ids": 100_000}
    problem = dj.Problem(diversity=dj.ExponentialDecay(), **defaults | sizes)
    agent = dj.LiveAgent(dj.AdaptiveDMNL(), problem, journal=journal, wait=600)
    if warm_start is not None:
        agent.warm_start(warm_start)
    agent.save(saved)  # From here on, a restart finds the rest in the journal.
    return agent


def try_to_save(agent, path):
    """Logs a failure and goes on, since the journal has every visit since the last save."""
    try:
        agent.save(path)
    except OSError as error:
        logging.error("The agent could not be saved: %s", error)


def main():
    parser = argparse.ArgumentParser(description="Serve AdaptiveDMNL on 127.0.0.1.")
    parser.add_argument("folder", type=Path, help="for the saved agent and its journal")
    parser.add_argument("--port", type=int, default=8000)
    parser.add_argument("--warm-start", type=Path, help="a log, for an agent that is new")
    sizes = parser.add_argument_group("sizes", "A saved agent keeps those that are not given.")
    sizes.add_argument("--dim", type=int, help="the number of features; at first 2")
    sizes.add_argument("--assortment-size", type=int, help="K; at first 3")
    sizes.add_argument("--num-ids", type=int, help="the most items to remember; at first 100000")
    sizes.add_argument("--num-users", type=int, help="the most users to remember; at first none")
    sizes.add_argument("--user-dim", type=int, help="the number of user features; at first 0")
    given = {name: x for name, x in vars(parser.parse_args()).items() if x is not None}
    saved, port = given.pop("folder").expanduser() / "agent.npz", given.pop("port")
    log = given.pop("warm_start", None)
    try:
        agent = load_or_create(saved, given, log)
    except (dj.InputError, OSError) as error:
        parser.exit(2, f"Error: {error}\n")

    stop = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: stop.set())
    try_to_save(agent, saved)  # with any new sizes
    server = make_server("127.0.0.1", port, service(agent), threaded=True)
    threading.Thread(target=server.serve_forever).start()
    print(f"Serving on http://127.0.0.1:{server.server_port}", flush=True)
    try:
        while not stop.wait(SAVE_SECONDS):
            try_to_save(agent, saved)
    finally:
        server.shutdown()
        try_to_save(agent, saved)


if __name__ == "__main__":
    main()
