"""Texture similarity: metrics, an index to search by them, and maps.

The main metrics are structural texture similarity (STSIM), and the local radius index (LRI) with its companions.

Zujovic et al. (2013), "Structural texture similarity metrics for image analysis and retrieval",
http://users.eecs.northwestern.edu/~pappas/papers/zujovic_tip13.pdf
Zhai (2015), "Perceptual image similarity metrics and applications", PhD thesis
"""

from torchsim.texture.index import FeatureIndex, Neighbours
from torchsim.texture.lbp import lbp_codes, lbp_histogram
from torchsim.texture.lri import dominant_directions, lri_histogram, lri_indices, ri_lri_histogram
from torchsim.texture.maps.anomalies import Anomaly, Inspector, anomaly_map, find_anomalies
from torchsim.texture.maps.cells import feature_map
from torchsim.texture.maps.differences import texture_distance_map
from torchsim.texture.maps.regions import segment
from torchsim.texture.metrics.contrasts import ri_scd, scd
from torchsim.texture.metrics.distance import texture_distance
from torchsim.texture.metrics.histograms import lbp_distance, lebc_distance, lri_distance, ri_lri_distance
from torchsim.texture.metrics.products import intensity_penalty, lri_plus, ri_lri_plus
from torchsim.texture.metrics.structural import (
    stsim,
    stsim2,
    stsim2_map,
    stsim_features,
    stsim_m,
    stsim_map,
    stsim_variances,
)
from torchsim.texture.metrics.wasserstein import sliced_wasserstein
from torchsim.texture.tessellation import predicted_lri

__all__ = [
    "Anomaly",
    "FeatureIndex",
    "Inspector",
    "Neighbours",
    "anomaly_map",
    "dominant_directions",
    "feature_map",
    "find_anomalies",
    "intensity_penalty",
    "lbp_codes",
    "lbp_distance",
    "lbp_histogram",
    "lebc_distance",
    "lri_distance",
    "lri_histogram",
    "lri_indices",
    "lri_plus",
    "predicted_lri",
    "ri_lri_distance",
    "ri_lri_histogram",
    "ri_lri_plus",
    "ri_scd",
    "scd",
    "segment",
    "sliced_wasserstein",
    "stsim",
    "stsim2",
    "stsim2_map",
    "stsim_features",
    "stsim_m",
    "stsim_map",
    "stsim_variances",
    "texture_distance",
    "texture_distance_map",
]
