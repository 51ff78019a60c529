"""The mix of L1 and SSIM that restoration networks and Gaussian splatting train with.

Zhao et al. (2017), "Loss functions for image restoration with neural networks",
https://doi.org/10.1109/TCI.2016.2644865
"""

from typing import Unpack

from torch import Tensor

from torchsim.core.checks import check_number
from torchsim.core.images import Ranges
from torchsim.structural.dispatch import Mean, planned
from torchsim.structural.inputs import prepare_inputs
from torchsim.structural.options import WindowOptions, resolve
from torchsim.structural.similarity import PLAIN, mean_difference, ssim_deficit


def _is_downsampled(input: Tensor, options: WindowOptions) -> bool:
    return resolve(options, axes=3 if getattr(input, "ndim", 4) == 5 else 2).downsample != 1


@planned
def l1_and_ssim(
    input: Tensor,
    target: Tensor,
    reduction: str,
    /,
    weight: float = 0.2,
    data_range: Ranges = None,
    mask: Tensor | None = None,
    exponents: tuple[float, ...] = PLAIN,
    **options: Unpack[WindowOptions],
) -> Tensor | Mean:
    """(1 − `weight`) · L1 + `weight` · (1 − `ssim`)."""
    if not 0 <= (weight := check_number("weight", weight)) <= 1:
        raise ValueError(f"weight must be from 0 to 1, got {weight}")
    # Under a mask the two terms have other divisors, which are known only once the pass has ended.
    if mask is None and exponents == PLAIN and not _is_downsampled(input, options):
        return Mean(prepare_inputs(input, target, data_range, **options), "l1_ssim", (weight, 1 - weight))
    deficits = ssim_deficit(input, target, reduction, data_range=data_range, mask=mask, exponents=exponents, **options)
    options["downsample"] = 1
    inputs = prepare_inputs(input, target, data_range, mask, **options)
    differences = inputs.mean_of_channels(mean_difference(inputs))
    return weight * deficits + (1 - weight) * inputs.reduced(differences, reduction)
