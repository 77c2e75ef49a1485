"""The check of shapes that these distributions make even where validation is off."""

import torch
from torch.distributions import Distribution


def check_event_shape(fn: Distribution, value: torch.Tensor) -> None:
    """A value of another length would broadcast, or be scored in part."""
    if not torch.jit.is_tracing() and value.shape[-1:] != fn.event_shape:
        raise ValueError(
            f"This {type(fn).__name__} has events of shape {tuple(fn.event_shape)}, but was given "
            f"a value of shape {tuple(value.shape)}. Match their last dimensions."
        )
