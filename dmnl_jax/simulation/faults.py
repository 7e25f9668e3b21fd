"""The first round in which each run went wrong, and why."""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int


class Cause(enum.IntEnum):
    """Stored batches hold these numbers, so none may change."""

    NONE = 0
    UNKNOWN = 1
    ENVIRONMENT = 2
    OFFER = 3
    OUTCOME = 4
    BEATEN = 5
    STATE = 6
    IDS = 7
    USER = 8
    SETTING = 9


DESCRIPTIONS = {
    Cause.NONE: "",
    Cause.UNKNOWN: "the cause was not recorded",
    Cause.ENVIRONMENT: "the environment gave a feature or weight that is not a finite number",
    Cause.OFFER: "the offer had an item twice, out of range, unavailable or past the cap",
    Cause.OUTCOME: "g or a revenue was not finite, or the users' probabilities were not proper",
    Cause.BEATEN: "the offer earned more than the optimum, so the rule for it does not hold here",
    Cause.STATE: "the agent's state turned non-finite, or its fit did not converge",
    Cause.IDS: "the environment gave an id twice, or one outside 0 to num_ids - 1",
    Cause.USER: "the environment gave a user_id outside -1 to num_users - 1",
    Cause.SETTING: "a setting was built from a traced value that is not allowed",
}


class Faults(NamedTuple):
    """Rounds are 0 where nothing went wrong."""

    round: Int[Array, " runs"]
    cause: Int[Array, " runs"]
    unsound_since: Int[Array, " runs"]  # An agent's state may recover, and then its run stands.


def init(is_refused: Bool[Array, " runs"]) -> Faults:
    """A run with a refused setting fails in round 1."""
    round = is_refused.astype(jnp.int32)
    return Faults(round, round * int(Cause.SETTING), jnp.zeros_like(round))


def first_of(found: dict[Cause, Array]) -> Int[Array, " runs"]:
    """In each run, the first of the causes that is present."""
    cause = jnp.int32(Cause.NONE)
    for candidate, present in reversed(found.items()):
        cause = jnp.where(present, jnp.int32(candidate), cause)
    return jnp.asarray(cause)


def update(faults: Faults, round: Array, found: dict[Cause, Array], sound: Array) -> Faults:
    """Note the first of the causes `found` in `round`, and whether the state ends it `sound`."""
    cause = first_of(found)
    # What follows from a broken state is put down to the state.
    unsound, is_first = faults.unsound_since > 0, (faults.cause == 0) & (cause > 0)
    since = jnp.where(unsound, faults.unsound_since, round)
    cause = jnp.where(unsound & (cause != Cause.BEATEN), jnp.int32(Cause.STATE), cause)
    return Faults(
        jnp.where(is_first, since, faults.round),
        jnp.where(is_first, cause, faults.cause),
        jnp.where(sound, 0, since),
    )


def verdict(faults: Faults, round: Array, sound: Array, finite: Array) -> Int[Array, "2 runs"]:
    """Each run's first bad round and its cause, given how it stands after `round`."""
    last = update(faults, round, {Cause.STATE: ~sound, Cause.UNKNOWN: ~finite}, sound)
    return jnp.stack([last.round, last.cause])


def in_words(causes: Any) -> Any:
    return np.array([DESCRIPTIONS[cause] for cause in Cause], object)[causes]
