"""A batch with all that decides its bits, and the programs that play it."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from dmnl_jax.agents.protocol import reads_horizon
from dmnl_jax.compilation import batch_sizes, forms, programs
from dmnl_jax.compilation.compiler import Target
from dmnl_jax.compilation.forms import Form
from dmnl_jax.compilation.user_code import user_code_in
from dmnl_jax.core import jax_settings
from dmnl_jax.core.jax_settings import Snapshot, jit_is_off
from dmnl_jax.core.pytrees import evolve, shapes_of, size_in_bytes
from dmnl_jax.simulation import loop
from dmnl_jax.simulation.blocks import FixedLoop
from dmnl_jax.simulation.interaction import Batch, Interaction
from dmnl_jax.simulation.preflight import Preflight
from dmnl_jax.simulation.resources import Resources

_MANY_STOPS, _FEW_STOPS = 64, 16  # of a call; few where it plays few rounds
_ACCELERATOR_WORK = 2.5e11  # of a call, as `jaxprs.work` counts it: at most 2 TB moved
_LARGE_CARRY = 2**24  # bytes, from which a copy for each call would show


@dataclasses.dataclass(frozen=True)
class Program:
    """A compiled `call`, the shapes of what it `carries`, and the most rounds that it takes on.

    One that works `in_place` writes over the carry that it is given.
    """

    call: Callable[..., Any]
    carries: Any
    reach: int | None
    stops: int = 0
    in_place: bool = False


@dataclasses.dataclass(frozen=True)
class Job:
    """A batch and the rounds to record.

    A `staged` job meets scenes that a program of their own has drawn, which other agents' jobs can
    share. A `quick` one is compiled the quick way. Runs past its `size` are padding. JAX's
    `settings` and a forced `form` are noted here, because threads and workers lack them. It goes on
    from the round `played`.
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

    def form_on(self, device: Any) -> Form:
        form = self.form or forms.form_for(device.platform, self.quick)
        return loop.form_for_agent(form, self.batch.agent)

    def is_staged_on(self, device: Any) -> bool:
        return self.staged and not self.form_on(device).is_accelerator

    def playing(self, device: Any, form: Form | None = None) -> Program:
        """The program of `loop.play_chunk`."""
        batch, fixed, staged = self.batch, None, self.is_staged_on(device)
        form = self.form_on(device) if form is None else form
        stops = _FEW_STOPS if staged and form is not Form.QUICK else _MANY_STOPS
        if form.is_accelerator:
            longest = batch_sizes.longest_block(self.preflight.footprint.scene * len(batch.seeds))
            fixed = FixedLoop.repeated(self.rounds, longest, self.played)
            # Not by the clock, since a call that is played again rounds differently.
            round_work = self.preflight.turn_work - self.preflight.start_work
            work = round_work * fixed.rounds * batch.copies * len(batch.seeds)
            stops = int(np.clip(_ACCELERATOR_WORK / max(work, 1), 1, _FEW_STOPS))
        if staged and not self.preflight.reacts:  # Worlds with different rules can then share it.
            optimum = "greedy" if batch.optimum == "greedy" else "exact"
            batch = evolve(batch, optimum=optimum, monotone=True)
        return self._cached(_playing, self.target(device, form), batch, fixed, staged, stops)

    def target(self, device: Any, form: Form) -> Target:
        way = "in pieces" if self.preflight.is_heavy else "quick"
        target = Target(device, form, way if form is Form.QUICK else "thorough")
        return target.for_features(self.preflight.dim)

    def staging(self, device: Any) -> Program:
        """The program of `loop.stage`. It is short, so always compiled the thorough way."""
        target = Target(device, self.form_on(device), donated=1).for_features(self.preflight.dim)
        return self._cached(_staging, target, self.batch.without_agent)

    def _cached(
        self, build: Callable[..., Program], target: Target, batch: Batch, *options: Any
    ) -> Program:
        """One program serves every horizon. If users' code reads it, its fingerprint differs."""
        fingerprint = self.preflight.fingerprint if user_code_in(batch) else None
        with jax_settings.applied(self.settings):
            shapes = shapes_of(batch, target.device)
            keyed = evolve(shapes, horizon=batch.horizon if reads_horizon(batch.agent) else None)
            key = (build, target, programs.signature(keyed), options, fingerprint)
            told = shapes if fingerprint else keyed
            return programs.cached(key, functools.partial(build, target, told, *options))


def _playing(
    target: Target, batch: Batch, fixed: FixedLoop | None, is_staged: bool, most_stops: int
) -> Program:
    _, carry = target.trace(lambda batch: Interaction(batch).start(), batch)
    count = 1 if jit_is_off() else most_stops
    stops = jax.ShapeDtypeStruct((count,), np.int32)
    shapes = (batch, jax.tree.leaves(carry), stops, _staged(target, batch) if is_staged else None)
    is_alone = target.way == "products" and fixed is None and batch.copies * len(batch.seeds) == 1
    play = loop.play_alone if is_alone else functools.partial(loop.play_chunk, fixed=fixed)
    # An accelerator may have to play a chunk again, from the same carry.
    if in_place := fixed is None and size_in_bytes(carry) > _LARGE_CARRY:
        target, play = (
            dataclasses.replace(target, donated=1),
            functools.partial(play, in_place=True),
        )
    call = target.compile(play, *shapes, is_own=bool(user_code_in(batch)))
    return Program(call, carry, None if fixed is None else fixed.rounds, count, in_place)


def _staging(target: Target, batch: Batch) -> Program:
    staged, round = _staged(target, batch), jax.ShapeDtypeStruct((), np.int32)
    call = target.compile(loop.stage, batch, staged, round, round, is_own=bool(user_code_in(batch)))
    return Program(call, staged, len(jax.tree.leaves(staged)[0]))


def _staged(target: Target, batch: Batch) -> Any:
    """The shapes of as many rounds as are staged at once."""

    def ahead(batch: Batch) -> Any:
        return (world := batch.world()).ahead(world.first_truth(), jnp.int32(1))

    _, one = target.trace(ahead, evolve(batch.without_agent, optimum=None))
    rows = batch_sizes.staged_rounds(size_in_bytes(one))
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct((rows, *x.shape), x.dtype), one)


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
            pool.submit(job.playing, device)

    try:
        yield start
    finally:
        pool.shutdown(cancel_futures=True)
