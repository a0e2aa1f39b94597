"""PyTorch: an operator as a layer of a network. Operators are differentiable without it; the layer adds batches."""

from typing import Any

from pgdk_bridge.core.errors import InputError
from pgdk_bridge.operators.wrap import as_operator

try:
    import torch
except ModuleNotFoundError as error:
    raise ModuleNotFoundError("this adapter needs PyTorch: pip install torch", name="torch") from error

__all__ = ["OperatorLayer"]


class OperatorLayer(torch.nn.Module):
    """Applies `operator` to tensors of shape (batch, channels, *in_shape), or with any other leading axes.

    It has no parameters and follows its input's device. The whole batch is projected in one call.
    `OperatorLayer(A.H)` is the adjoint's layer.
    """

    def __init__(self, operator: Any) -> None:
        super().__init__()
        self.operator = as_operator(operator)

    def forward(self, batch: torch.Tensor) -> torch.Tensor:
        source, target = self.operator.in_shape, self.operator.out_shape
        if tuple(batch.shape[-len(source) :]) != source or batch.numel() == 0:
            raise InputError(
                f"this layer takes shape (batch, channels, *{source}), with frames in front, "
                f"but found {tuple(batch.shape)}"
            )
        result = self.operator(batch.reshape(-1, *source).movedim(0, -1))
        return result.movedim(-1, 0).reshape(*batch.shape[: -len(source)], *target).contiguous()

    def extra_repr(self) -> str:
        return repr(self.operator)
