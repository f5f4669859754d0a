"""Sums of floats as integers: exact, the same in any order, and with no need for float64."""

import torch
from torch import Tensor

from lightning_econformal._core.tensors import sum_by, widest_float

_EXPONENTS = 256
_MANTISSA_BITS = 23
# A share in [0, 1] is counted in these units.
SHARE_UNITS = 2**24


def exact_sums(values: Tensor) -> Tensor:
    """For (L, N) finite or infinite values of at least 0, each row's float32 mantissas summed by
    exponent, (L, 256). Such sums add across batches for 2^39 rows."""
    bits = values.float().contiguous().view(torch.int32).long() & 0x7FFFFFFF
    exponents = bits >> _MANTISSA_BITS
    mantissas = bits - ((exponents - 1).clamp(min=0) << _MANTISSA_BITS)
    return sum_by(mantissas, exponents, _EXPONENTS)


def read_sums(sums: Tensor) -> Tensor:
    """The values, (L,), of what `exact_sums` gave."""
    wide = widest_float(sums.device)
    exponents = torch.arange(_EXPONENTS - 1, device=sums.device).clamp(min=1)
    scales = (exponents - (127 + _MANTISSA_BITS)).to(wide).exp2()
    return torch.where(sums[:, -1] > 0, torch.inf, (sums[:, :-1] * scales).sum(dim=1))


def in_share_units(shares: Tensor) -> Tensor:
    if shares.dtype == torch.bool:
        return shares * SHARE_UNITS
    return (shares * SHARE_UNITS).round().long()


def ratio(numerator: Tensor, denominator: Tensor) -> Tensor:
    """Divide in the widest float that the device has. Nothing out of nothing is NaN."""
    return numerator.to(widest_float(numerator.device)) / denominator
