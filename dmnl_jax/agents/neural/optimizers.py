"""Optax's optimisers as `NeuralDMNL` needs them. Optax is slow to import, so that is put off."""

import contextlib
import functools
from typing import Any

import jax
import jax.numpy as jnp

from dmnl_jax.agents.neural.training import Parameters
from dmnl_jax.core.errors import InputError
from dmnl_jax.core.pytrees import PyTree
from dmnl_jax.core.settings import Real, is_traced

LEARNING_RATE = 0.02


def as_setting(given: Any) -> Any:
    """`MultiSteps` is an object, and a setting must be functions."""
    is_object = hasattr(given, "gradient_transformation") and not isinstance(given, type)
    return given.gradient_transformation() if is_object else given


def from_setting(given: Any, learning_rate: Real) -> Any:
    """The optimiser for a name, for a function of the rate, or that is `given` ready."""
    import optax

    made, maker = given, getattr(optax, given, None) if isinstance(given, str) else given
    if given == "adam":  # Too small to change a step, it gives √0 a derivative.
        maker = functools.partial(optax.adam, eps_root=1e-36)
    if callable(maker):
        with contextlib.suppress(TypeError):
            made = as_setting(maker(learning_rate))
    if not isinstance(made, optax.GradientTransformation):
        raise InputError(
            'optimizer must be one of Optax\'s, as in "sgd", optax.sgd or optax.sgd(0.1); '
            f"not {given!r:.60}."
        )
    return optax.with_extra_args_support(made)


def check_descends(optimizer: Any) -> None:
    """Refuse one whose first step on the base utility is along the gradient."""
    start, step = Parameters({}, jnp.zeros(()), jnp.zeros(())), 0.0
    with contextlib.suppress(Exception):  # It may need the network. `fitted_to` will tell.
        if not _is_lookahead(optimizer, start):
            step = _trial_step(optimizer, start)[0].base
    if not is_traced(step) and step > 0:
        raise InputError(
            "This optimizer steps up the gradient. End a chain in optax.scale_by_learning_rate. "
            "optax.masked passes on the gradients that it leaves out, so to freeze parameters, use "
            "optax.selective_transform."
        )


def fitted_to(optimizer: Any, parameters: Parameters) -> Any:
    """`optimizer`, in the first form that can take a step on `parameters`."""
    failures, forms = [], (_as_it_is, _from_gradients_alone, _for_the_network_alone)
    for form in [_with_slow_weights] if _is_lookahead(optimizer, parameters) else forms:
        try:
            jax.eval_shape(functools.partial(_trial_step, found := form(optimizer)), parameters)
        except Exception as error:
            failures.append(error)
        else:
            return found
    raise InputError(
        "This optimizer cannot take a step from a loss, its value and its gradient. Any mask must "
        f"fit the network's parameters, and lookahead must come outermost: {failures[0]!r:.300}"
    ) from failures[0]


def _trial_step(optimizer: Any, parameters: Parameters) -> Any:
    def loss(parameters: Parameters) -> Any:  # Steep, so that it outweighs any noise.
        return 1000 * sum(map(jnp.sum, jax.tree.leaves(parameters)))

    value, gradient = jax.value_and_grad(loss)(parameters)
    more = {"value": value, "grad": gradient, "value_fn": loss}
    return optimizer.update(gradient, optimizer.init(parameters), parameters, **more)


def _as_it_is(optimizer: Any) -> Any:
    return optimizer


def _from_gradients_alone(optimizer: Any) -> Any:
    """For one that takes other extra arguments than ours, and can do without them."""
    import optax

    return optax.with_extra_args_support(optax.GradientTransformation(*optimizer))


def _is_lookahead(optimizer: Any, parameters: Parameters) -> bool:
    import optax

    with contextlib.suppress(Exception):
        both = optax.LookaheadParams.init_synced(parameters)
        state = jax.eval_shape(functools.partial(optimizer.init), both)
        return type(state) is optax.LookaheadState
    return False


def _with_slow_weights(lookahead: Any) -> Any:
    """Lookahead wants two sets of parameters. Here the slow ones are part of its state."""
    import optax

    def init(parameters: Any) -> Any:
        return lookahead.init(optax.LookaheadParams.init_synced(parameters)), parameters

    def update(gradient: Any, state: PyTree, fast: Any, **more: Any) -> Any:
        inner, slow = state
        steps, inner = lookahead.update(gradient, inner, optax.LookaheadParams(fast, slow))
        return steps.fast, (inner, optax.apply_updates(slow, steps.slow))

    return optax.GradientTransformationExtraArgs(init, update)


def _for_the_network_alone(optimizer: Any) -> Any:
    """For a mask or labels in the form of the network's parameters. Adam takes the rest."""
    import optax

    adam = optax.adam(LEARNING_RATE)

    def init(parameters: Parameters) -> Any:
        return optimizer.init(parameters.network), adam.init(parameters[1:])

    def update(gradient: Parameters, state: PyTree, parameters: Parameters, **more: Any) -> Any:
        given = (gradient.network, state[0], parameters.network)
        network, first = optimizer.update(*given, value=more["value"])
        rest, second = adam.update(gradient[1:], state[1])
        return Parameters(network, *rest), (first, second)

    return optax.GradientTransformationExtraArgs(init, update)
