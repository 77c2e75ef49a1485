"""Autograd's gradient of a log density, with its failures named."""

from collections.abc import Iterable, Sequence

import torch


def check_differentiable(
    terms: Iterable[tuple[str, torch.Tensor]], inputs: Sequence[torch.Tensor]
) -> None:
    """Name the first site whose terms need a derivative that torch lacks."""
    for name, term in terms:
        try:
            if term.requires_grad:
                torch.autograd.grad(term.sum(), inputs, retain_graph=True, allow_unused=True)
        except RuntimeError as error:
            if "not implemented" not in str(error):
                raise
            raise NotImplementedError(
                f"Site {name!r} needs a derivative that torch lacks: {str(error).rstrip('.')}. "
                "Hold that argument fixed, or compute the function from operations that have "
                "derivatives, such as a cdf by quadrature of its density."
            ) from error
