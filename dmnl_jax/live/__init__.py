"""An agent that serves real visits."""

from dmnl_jax.live.agent import LiveAgent

__all__ = ["LiveAgent"]
