"""The paper's figures of merit."""

from multitof.evaluation.metrics import (
    SampleStatistics,
    bias_squared,
    cold_contrast_recovery,
    contrast_iteration,
    hot_contrast_recovery,
    least_rmse_iteration,
    likelihood_progress,
    psnr,
    relative_progress,
    rmse,
    slice_cov,
    tumour_ratio,
    variance,
)

__all__ = [
    "SampleStatistics",
    "bias_squared",
    "cold_contrast_recovery",
    "contrast_iteration",
    "hot_contrast_recovery",
    "least_rmse_iteration",
    "likelihood_progress",
    "psnr",
    "relative_progress",
    "rmse",
    "slice_cov",
    "tumour_ratio",
    "variance",
]
