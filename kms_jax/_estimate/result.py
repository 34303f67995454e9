"""The result type of `estimate`."""

from jax import Array

from kms_jax._arrays.pytree import pytree_dataclass
from kms_jax._kernels.kernels import Kernel


@pytree_dataclass
class Estimate:
    """The result of `estimate`.

    Attributes:
        value: The estimated KMS distance of order 2 between the two distributions.
        lower: The lower end of its confidence interval. Above 0, it says that they differ.
        upper: The upper end.
        x_scores: [n] how unlike `y` each row of `x` is, along a witness that was not fitted to it.
            A typical row of `y` would score 0.
        y_scores: [m] likewise, how unlike `x` each row of `y` is.
        kernel: The kernel, with its bandwidth filled in. Pass it on to get comparable estimates.
    """

    value: Array
    lower: Array
    upper: Array
    x_scores: Array
    y_scores: Array
    kernel: Kernel
