"""The settings that all the paper's learning agents have."""

from dataclasses import KW_ONLY

from jax import Array

from dmnl_jax.agents.paper import presets
from dmnl_jax.core import settings
from dmnl_jax.core.pytrees import pytree
from dmnl_jax.core.settings import NON_NEGATIVE, POSITIVE, Auto, Real, Schedule


@pytree
class PaperSettings:
    _: KW_ONLY
    regularization: Real | Auto = settings.real("auto", POSITIVE, also=("auto",))
    radius: Real | Schedule | Auto = settings.real(
        "auto", NON_NEGATIVE, also=("auto",), schedule=True
    )
    preset: str = settings.option("default", "theory")
    intercept: bool = settings.option(settings.Unset(), False, True)

    def _radius_in(self, round: Array, automatic: Real) -> Real:
        radius = self.radius
        return radius(round) if callable(radius) else presets.resolve(radius, automatic)
