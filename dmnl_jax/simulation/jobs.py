"""A batch with all that decides its bits, and the compiled programs that run it."""

import contextlib
import dataclasses
import functools
import re
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from dmnl_jax.agents.protocol import reads_base_utility, reads_horizon
from dmnl_jax.arrays.batching import is_batched
from dmnl_jax.assortment.demand import APPROXIMATE
from dmnl_jax.compilation import batch_sizes, forms, programs
from dmnl_jax.compilation.compiler import Target
from dmnl_jax.compilation.forms import Form
from dmnl_jax.compilation.user_code import user_code_in
from dmnl_jax.core import jax_settings
from dmnl_jax.core.jax_settings import Snapshot, jit_is_off
from dmnl_jax.core.pytrees import PyTree, evolve, shapes_of, size_in_bytes
from dmnl_jax.environments.shared_settings import SharedSettings
from dmnl_jax.simulation import loop
from dmnl_jax.simulation.blocks import FixedLoop
from dmnl_jax.simulation.interaction import Batch, Interaction
from dmnl_jax.simulation.preflight import Preflight
from dmnl_jax.simulation.resources import Resources

_MANY_SEGMENTS, _FEW_SEGMENTS = 64, 16  # of a call; few where it plays few rounds
_ACCELERATOR_WORK = 2.5e11  # of a call, as `jaxprs.work` counts it: at most 2 TB moved
_LARGE_CARRY = 2**24  # bytes, from which a copy for each call would show


@dataclasses.dataclass(frozen=True)
class Program:
    """A compiled function, and what its caller must know.

    Attributes:
        call: the function.
        carries: the shapes of what it carries from call to call.
        reach: the most rounds in a segment, or None for any number.
        segments: how many segments one call runs.
        in_place: whether it writes over the carry that it is given.
    """

    call: Callable[..., Any]
    carries: PyTree
    reach: int | None
    segments: int = 0
    in_place: bool = False


@dataclasses.dataclass(frozen=True)
class Job:
    """A batch and the rounds to record.

    Attributes:
        staged: whether a separate program draws its contexts and optima, for other agents to share.
        quick: whether it is compiled with few optimisations, as a small job is.
        size: how many of its runs are real. The rest are padding.
        settings: JAX's, which other threads and workers lack. Likewise a forced `form`.
        played: the round that it goes on from.
        keeps_state: whether a `PythonAgent`'s objects outlast the last round, as other states do.
    """

    batch: Batch
    rounds: NDArray[np.int32]
    preflight: Preflight
    staged: bool = False
    quick: bool = False
    size: int | None = None
    settings: Snapshot = dataclasses.field(default_factory=jax_settings.current)
    form: Form | None = dataclasses.field(default_factory=lambda: forms.in_form.value)
    played: int = 0
    keeps_state: bool = False

    def form_on(self, device: Any) -> Form:
        form = self.form or forms.form_for(device.platform, self.quick)
        return loop.form_for_agent(form, self.batch.agent)

    def is_staged_on(self, device: Any) -> bool:
        return self.staged and not self.form_on(device).is_accelerator

    def program(self, device: Any, form: Form | None = None) -> Program:
        """The program of `loop.run_chunk`."""
        batch, fixed, staged = self.batch, None, self.is_staged_on(device)
        form = self.form_on(device) if form is None else form
        segments = _FEW_SEGMENTS if staged and form is not Form.QUICK else _MANY_SEGMENTS
        if form.is_accelerator:
            longest = batch_sizes.longest_block(self.preflight.footprint.scene * len(batch.seeds))
            fixed = FixedLoop.repeated(self.rounds, longest, self.played)
            # Not by the clock, since a call that is played again rounds differently.
            round_work = self.preflight.turn_work - self.preflight.start_work
            work = round_work * fixed.rounds * batch.copies * len(batch.seeds)
            segments = int(np.clip(_ACCELERATOR_WORK / max(work, 1), 1, _FEW_SEGMENTS))
        if staged and not self.preflight.reacts:  # Then the rule plays no part in this program.
            optimum = "greedy" if batch.optimum in APPROXIMATE else "exact"
            batch = evolve(batch, optimum=optimum, monotone=True)
        options = fixed, staged, segments, self._agents_digest
        return self._cached(_chunk_program, self.target(device, form), batch, *options)

    @property
    def _agents_digest(self) -> str | None:
        """The hash of one run's round, if that shows all of users' code in the batch.

        It does for an agent that `vmap` maps. An environment's code also runs in the search for the
        optimum, and batched code may do what one run does not show.
        """
        fingerprint, agent = self.preflight.fingerprint, self.batch.agent
        if fingerprint is None or not fingerprint.is_complete or is_batched(agent):
            return None
        return fingerprint.digest if user_code_in(self.batch) == user_code_in(agent) else None

    def target(self, device: Any, form: Form) -> Target:
        way = "in pieces" if self.preflight.is_heavy else "quick"
        target = Target(device, form, way if form is Form.QUICK else "thorough")
        return target.for_features(self.preflight.dim)

    def staging(self, device: Any) -> Program:
        """The program of `loop.stage`. It is short, so it is always fully optimised."""
        target = Target(device, self.form_on(device), donated=1).for_features(self.preflight.dim)
        return self._cached(_staging, target, self.batch.without_agent)

    def _cached(
        self, build: Callable[..., Program], target: Target, batch: Batch, *options: Any
    ) -> Program:
        """One program serves every T and b. If users' code reads those, its fingerprint differs."""
        fingerprint = self.preflight.fingerprint if user_code_in(batch) else None
        with jax_settings.applied(self.settings):
            shapes = shapes_of(batch, target.device)
            keyed = evolve(shapes, horizon=batch.horizon if reads_horizon(batch.agent) else None)
            ignores_base = not reads_base_utility(batch.agent)
            if isinstance(keyed.environment, SharedSettings) and ignores_base:
                keyed = evolve(keyed, environment=evolve(keyed.environment, _may_have_base=True))
            key = (build, programs.signature(keyed), options)
            if fingerprint is None:
                return programs.built_in(target, key, lambda: build(target, keyed, *options))
            key_with_code = (target, key, fingerprint)
            return programs.cached(key_with_code, lambda: build(target, shapes, *options))


def _chunk_program(
    target: Target,
    batch: Batch,
    fixed: FixedLoop | None,
    is_staged: bool,
    segments: int,
    digest: str | None,
) -> Program:
    """With the `digest` of a user's agent, a kept program is found without tracing the batch."""
    carry = target.trace(lambda batch: Interaction(batch).start(), batch).result
    segments = 1 if jit_is_off() else segments
    ends = jax.ShapeDtypeStruct((segments,), np.int32)
    staged = None
    if is_staged and digest is None:
        staged = _staged(target, batch)
    elif is_staged:  # Only the agent is a user's, so the environment needs no tracing.
        environment = programs.signature(batch.without_agent)
        staged = programs.kept(target, (_staged, environment), lambda: _staged(target, batch))
    shapes = (batch, jax.tree.leaves(carry), ends, staged)
    is_alone = target.way == "products" and fixed is None and batch.copies * len(batch.seeds) == 1
    run = loop.run_alone if is_alone else functools.partial(loop.run_chunk, fixed=fixed)
    # An accelerator may have to run a chunk again from the same carry, so it must keep that.
    in_place = fixed is None and size_in_bytes(carry) > _LARGE_CARRY
    if in_place:
        target, run = dataclasses.replace(target, donated=1), functools.partial(run, in_place=True)
    if digest is None or jit_is_off():
        call = programs.compile_any(target, run, shapes)
    else:  # The digest stands for any function of the user's, so its address does not matter.
        key = run, re.sub(r" at 0x\w+", "", repr(programs.signature(shapes))), digest
        call = programs.kept(target, key, lambda: target.compile(run, *shapes))
    return Program(call, carry, None if fixed is None else fixed.rounds, segments, in_place)


def _staging(target: Target, batch: Batch) -> Program:
    staged, round = _staged(target, batch), jax.ShapeDtypeStruct((), np.int32)
    call = programs.compile_any(target, loop.stage, (batch, staged, round, round))
    return Program(call, staged, len(jax.tree.leaves(staged)[0]))


def _staged(target: Target, batch: Batch) -> Any:
    """The shapes of as many rounds as are staged at once."""
    one = target.trace(_first_round, evolve(batch.without_agent, optimum=None)).result
    rows = batch_sizes.staged_rounds(size_in_bytes(one))
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct((rows, *x.shape), x.dtype), one)


def _first_round(batch: Batch) -> PyTree:
    env = batch.seeded_environment()
    return env.draw_ahead(env.first_truth(), jnp.int32(1))


@contextlib.contextmanager
def in_advance(resources: Resources, batches: int) -> Iterator[Callable[[Job], None]]:
    """A function that starts compiling a job, for the devices that so many `batches` will use.

    Any fault shows only when that job is played.
    """
    pool = ThreadPoolExecutor(resources.workers)

    def start(job: Job) -> None:
        for device in () if job.preflight.in_python else resources.devices[:batches]:
            if job.is_staged_on(device):
                pool.submit(job.staging, device)
            pool.submit(job.program, device)

    try:
        yield start
    finally:
        pool.shutdown(cancel_futures=True)
