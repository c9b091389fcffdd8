"""The Muon optimiser (Jordan et al. 2024) for convolutions; torch's own takes matrices only."""

import torch
from torch import Tensor, nn

_MOMENTUM = 0.95
_WEIGHT_DECAY = 0.05
_ADAM_SHARE = 0.15


class Muon:
    """Orthogonalised momentum for the inner kernels, and Adam for the other parameters."""

    def __init__(
        self, inner: list[nn.Parameter], others: list[nn.Parameter], haste: float = 1
    ) -> None:
        """`haste` multiplies the rate of the `others`."""
        self._inner, self._haste = inner, haste
        self._momenta = [torch.zeros_like(kernel) for kernel in inner]
        self._adam = torch.optim.Adam(others, betas=(0.9, 0.99))

    @classmethod
    def of(cls, network: nn.Module, haste: float = 1) -> "Muon":
        """For all of a network. Its head is no inner kernel."""
        inner: list[nn.Parameter] = []
        others: list[nn.Parameter] = []
        for name, parameter in network.named_parameters():
            is_inner = parameter.ndim == 5 and not name.startswith("head")
            (inner if is_inner else others).append(parameter)
        return cls(inner, others, haste)

    @torch.no_grad()
    def step(self, rate: float, dtype: torch.dtype) -> None:
        """Apply the gradients at learning rate `rate`, and clear them."""
        for kernel, momentum in zip(self._inner, self._momenta, strict=True):
            assert kernel.grad is not None
            momentum.lerp_(kernel.grad, 1 - _MOMENTUM)
            update = _orthogonalise(kernel.grad.lerp_(momentum, _MOMENTUM).flatten(1).to(dtype))
            kernel.mul_(1 - rate * _WEIGHT_DECAY).sub_(update.reshape(kernel.shape), alpha=rate)
            kernel.grad = None
        self._adam.param_groups[0]["lr"] = rate * _ADAM_SHARE * self._haste
        self._adam.step()
        self._adam.zero_grad()


def _orthogonalise(matrix: Tensor) -> Tensor:
    """Newton-Schulz steps that bring every singular value near 1."""
    if matrix.shape[0] > matrix.shape[1]:
        return _orthogonalise(matrix.T).T
    x = matrix / (matrix.norm() + 1e-12)
    for _ in range(5):
        gram = x @ x.T
        x = 3.4445 * x + (2.0315 * gram @ gram - 4.7750 * gram) @ x
    return x
