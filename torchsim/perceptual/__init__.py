"""The perceptual columns of a paper's table.

They are learned perceptual image patch similarity (LPIPS), deep image structure and texture similarity (DISTS),
Wasserstein distortion, FLIP and visual information fidelity (VIF).

Zhang et al. (2018), "The unreasonable effectiveness of deep features as a perceptual metric",
https://arxiv.org/abs/1801.03924
Ding et al. (2020), "Image quality assessment: unifying structure and texture similarity",
https://arxiv.org/abs/2004.07728
Qiu et al. (2023), "Wasserstein distortion: unifying fidelity and realism",
https://arxiv.org/abs/2310.03629
Andersson et al. (2020), "FLIP: a difference evaluator for alternating images",
https://doi.org/10.1145/3406183
Sheikh and Bovik (2006), "Image information and visual quality",
https://doi.org/10.1109/TIP.2005.859378
"""

from collections.abc import Callable

from torchsim.perceptual.features import FeatureMetric
from torchsim.perceptual.flipping import flip, flip_map
from torchsim.perceptual.information import vif
from torchsim.perceptual.learned import LPIPS, lpips, lpips_map
from torchsim.perceptual.structure import DISTS, dists
from torchsim.perceptual.vgg import VGGDistance
from torchsim.perceptual.wasserstein import WassersteinDistortion, wasserstein_distortion

__all__ = ["dists", "flip", "flip_map", "lpips", "lpips_map", "vif", "wasserstein_distortion"]

ON_NETWORKS: dict[str, Callable[..., FeatureMetric]] = {
    kind.name: kind for kind in (LPIPS, DISTS, WassersteinDistortion, VGGDistance)
}
