"""Where a live agent that release 0.3.0 pickled looks for a class of its state."""

from dmnl_jax.estimators.outliers import RangeWindow

Watch = RangeWindow
