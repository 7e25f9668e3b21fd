"""Compiles a function for one device, with the XLA options that suit the job."""

import contextlib
import dataclasses
import functools
import re
import threading
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jax.stages import Lowered

from dmnl_jax.compilation import kernels
from dmnl_jax.compilation.forms import Form, are_many, in_form
from dmnl_jax.core.jax_settings import jit_is_off, leniently
from dmnl_jax.core.pytrees import PyTree, shapes_of

Options = dict[str, Any]

LEVEL = "xla_backend_optimization_level"
_THREADS = "cpu-parallel-task-assigner"  # Turned off, since each core has a batch of its own.
_LOOP_PASSES = "simplify-while-loops,while-loop-invariant-code-motion,while-loop-constant-sinking"
THOROUGH: Options = {
    LEVEL: 1,  # Higher levels compile for longer, and run no faster.
    "xla_llvm_disable_expensive_passes": True,
    "xla_cpu_prefer_vector_width": 512,  # Used only where the processor has such vectors.
    "xla_disable_hlo_passes": _THREADS,
}
QUICK = THOROUGH | {LEVEL: 0, "xla_disable_hlo_passes": f"{_THREADS},{_LOOP_PASSES}"}
# Before JAX 0.11, the older emitters compile kernels side by side, and vectorise long ones better.
_OLDER_EMITTERS = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
_LIBRARIES = "xla_cpu_experimental_ynn_fusion_type"
# For a round of large arrays, which would be very slow at level 0.
IN_PIECES = QUICK | {LEVEL: 1} | _OLDER_EMITTERS
# For many features. The library is slow at a product that it has fused with what follows.
PRODUCTS = THOROUGH | _OLDER_EMITTERS | {_LIBRARIES: "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"}
# For testing a GPU's form with many features on a CPU. JAX 0.11 takes minutes to fuse that.
UNFUSED = PRODUCTS | {"xla_disable_hlo_passes": f"{_THREADS},fusion"}
OPTION_SETS = {
    "thorough": THOROUGH,
    "quick": QUICK,
    "in pieces": IN_PIECES,
    "products": PRODUCTS,
    "unfused": UNFUSED,
}
# Threads trace one at a time, so that XLA can compile the first program while the next is traced.
_TRACING = threading.RLock()
_NO_LIBRARIES = {_LIBRARIES: ""}
_NEEDS_THE_RUNTIME = re.compile(
    r"hlo\.(custom_call|sort|top_k|(select_and_)?scatter|(ragged_)?dot|convolution|fft|rng|cholesky"
    r"|triangular_solve|infeed|outfeed|send|recv|all_|collective_|partition_id|replica_id)"
)


class Traced(NamedTuple):
    """A function's trace, with the leaves of each argument and the shapes of the result."""

    jaxpr: ClosedJaxpr
    arguments: list[list[Any]]
    result: PyTree


@dataclasses.dataclass(frozen=True)
class Target:
    """Where and how a function is compiled.

    Attributes:
        device: the device that it runs on.
        form: which loops and branches it is traced with.
        way: the name of XLA's options for a CPU, in `OPTION_SETS`.
        donated: the index of an argument whose memory the result may reuse.
    """

    device: jax.Device
    form: Form
    way: str = "thorough"
    donated: int | None = None

    def for_features(self, dim: int) -> "Target":
        """This target, with the options that suit items of `dim` features."""
        if not are_many(dim):
            return self
        return dataclasses.replace(self, way="unfused" if self.form.is_accelerator else "products")

    @property
    def options(self) -> Options:
        return OPTION_SETS[self.way] if self.device.platform == "cpu" else {}

    def trace(self, function: Callable[..., Any], *shapes: PyTree) -> Traced:
        with self._tracing():
            # A new wrapper, or JAX would reuse its trace although users' code may have changed.
            jaxpr, result = jax.make_jaxpr(functools.partial(function), return_shape=True)(*shapes)
        return Traced(jaxpr, [*map(jax.tree.leaves, shapes)], shapes_of(result))

    def compile(self, function: Callable[..., Any], *shapes: PyTree) -> Any:
        """A program for arguments of these `shapes`. On a CPU it is one kernel where XLA allows.

        The program takes each argument as a list of leaves, since flattening pytrees would cost as
        much as a short call.
        """
        return self.compile_trace(lambda: self.trace(function, *shapes))

    def compile_trace(self, trace: Callable[[], Traced]) -> Any:
        """`compile`, of what `trace()` gives."""
        if jit_is_off():  # The program needs it on too, whenever it is called.
            with_jit = jax.disable_jit(False)
            return with_jit(with_jit(self.compile_trace)(trace))
        with leniently():
            with self._tracing():
                versions = _lowerings(self, trace())
                lowered, options, is_plain = next(versions)
            if not is_plain:  # The kernels only add speed, so fall back if XLA refuses them.
                with contextlib.suppress(jax.errors.JaxRuntimeError):
                    return lowered.compile(options)
                lowered, options, _ = next(versions)
            return lowered.compile(options)

    @contextlib.contextmanager
    def _tracing(self) -> Iterator[None]:
        with _TRACING, in_form(self.form), jax.disable_jit(False), leniently():
            yield


def _lowerings(target: Target, traced: Traced) -> Iterator[tuple[Lowered, Options, bool]]:
    """The lowered function with fused kernels, if that is possible, and then the plain one.

    Each comes with its XLA options, and with whether it is the plain one.
    """
    donated, result = target.donated, jax.tree.structure(traced.result)

    def as_function(jaxpr: ClosedJaxpr) -> Callable[..., Any]:
        flat = jaxpr_as_fun(jaxpr)
        return lambda *arguments: jax.tree.unflatten(result, flat(*jax.tree.leaves(arguments)))

    def lowered(version: Callable[..., Any]) -> Lowered:
        return jax.jit(version, donate_argnums=donated).lower(*traced.arguments)

    plain, options = as_function(traced.jaxpr), {}
    if target.device.platform == "cpu":
        options = _supported(target.options, target.device)
        may_ask = (
            kernels.IS_SUPPORTED and not target.form.is_accelerator and target.way != "in pieces"
        )
        if may_ask and all(x.size for x in traced.jaxpr.in_avals):
            # Not every operation can be lowered in a kernel. A real error is raised again below.
            with contextlib.suppress(Exception):
                if target.way == "products":
                    in_kernels = as_function(kernels.with_loops_as_kernels(traced.jaxpr))
                    yield lowered(in_kernels), options, False
                elif _supported(_NO_LIBRARIES, target.device):
                    whole = lowered(kernels.as_one(plain, donated))
                    if not _NEEDS_THE_RUNTIME.search(whole.as_text()):
                        yield whole, options | _NO_LIBRARIES, False
    yield lowered(plain), options, True


def _supported(options: Options, device: jax.Device) -> Options:
    """The `options` that this version of XLA has. Any others are dropped with a warning."""
    if _supports(tuple(options.items()), device):
        return options
    refused = [name for name, value in options.items() if not _supports(((name, value),), device)]
    warnings.warn(
        f"This version of XLA refuses {', '.join(refused)}. Results are the same to rounding, but "
        "may come more slowly.",
        RuntimeWarning,
        stacklevel=2,
    )
    return {name: value for name, value in options.items() if name not in refused}


@functools.cache
def _supports(options: tuple[tuple[str, Any], ...], device: jax.Device) -> bool:
    try:
        jax.jit(lambda same: same).lower(shapes_of(0.0, device)).compile(dict(options))
    except jax.errors.JaxRuntimeError:
        return False
    return True
