"""The texture losses."""

from typing import Any, ClassVar

from torch import Tensor

from torchsim.losses.base import Loss
from torchsim.texture.scores import score


class _TextureLoss(Loss):
    """A loss on feature vectors. `softness` is the default width of its comparisons, if it has any."""

    softness: ClassVar[float | None] = None

    def known_options(self) -> tuple[str, ...]:
        return tuple([name for name in super().known_options() if name != "log"])

    def per_image(self, input: Tensor, target: Tensor, **options: Any) -> Tensor:
        if self.softness is not None and options.setdefault("softness", self.softness) is None:
            raise ValueError("softness must be positive in a loss; the exact features have no gradient")
        return score(self.metric, input, target, options.pop("data_range", None), True, **options)


class STSIMLoss(Loss):
    """1 − `stsim`."""

    metric = "stsim"


class STSIM2Loss(Loss):
    """1 − `stsim2`."""

    metric = "stsim2"


class SCDLoss(_TextureLoss):
    """−ln `scd`, since the product itself is too near 0 to descend when the images differ much."""

    metric = "scd"


class RISCDLoss(_TextureLoss):
    """−ln `ri_scd`."""

    metric = "ri_scd"


class LRILoss(_TextureLoss):
    """The soft `lri_distance`."""

    metric = "lri_distance"
    softness = 0.1


class RILRILoss(_TextureLoss):
    """The soft `ri_lri_distance`."""

    metric = "ri_lri_distance"
    softness = 0.1


class LBPLoss(_TextureLoss):
    """The soft `lbp_distance`."""

    metric = "lbp_distance"
    softness = 0.05


class LEBCLoss(_TextureLoss):
    """The soft `lebc_distance`."""

    metric = "lebc_distance"
    softness = 0.03


class LRIPlusLoss(_TextureLoss):
    """p₁√LRI + p₂√LBP + p₃√(−ln SCD / 10) + |μx − μy|, with soft histograms.

    The product in `lri_plus` vanishes with any one factor. This sum keeps pulling on them all.
    """

    metric = "lri_plus"
    softness = 0.1


class RILRIPlusLoss(_TextureLoss):
    """p₁√RI-LRI + p₂√LBP + p₃√(−ln RI-SCD / 10), with soft histograms."""

    metric = "ri_lri_plus"
    softness = 0.1


class STSIMMLoss(_TextureLoss):
    """`texture.stsim_m`. It needs `variances`, so it has no place in the table of names."""

    metric = "stsim_m"

    def known_options(self) -> tuple[str, ...]:
        return "variances", "data_range"
