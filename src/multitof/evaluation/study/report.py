"""Write a study's tables and figures."""

from collections.abc import Sequence
from pathlib import Path

from multitof.evaluation.plotting import save_figure
from multitof.evaluation.study import curve_figures as curves
from multitof.evaluation.study import image_figures as images
from multitof.evaluation.study.analysis import Analysis
from multitof.evaluation.study.tables import write_tables

_DOTS = " Dots mark every fifth iteration."


def write_report(analyses: Sequence[Analysis], folder: Path) -> None:
    """Figures are numbered as in the paper."""
    write_tables(analyses, folder)
    brain, iq = ([a for a in analyses if a.is_brain == is_brain] for is_brain in (True, False))
    figures = (
        ("fig02_kernels", curves.kernels, brain or iq, "TOF kernels"),
        (
            "fig03_brain_trade_offs",
            curves.brain_trade_offs,
            brain,
            "Brain, from iteration 3. Stars mark the least RMSE." + _DOTS,
        ),
        ("fig04_brain_images", images.reconstructions, brain[:1], "Brain at the least RMSE"),
        ("fig05_iq_contrast", curves.contrast_trade_offs, iq, "IQ phantom: PSNR against contrast recovery." + _DOTS),
        ("fig06_iq_errors", curves.iq_errors, iq, "IQ phantom: errors up to iteration 20." + _DOTS),
        ("fig07_iq_images", images.reconstructions, iq, "IQ phantom at 95 % of the highest mean contrast recovery"),
        ("fig08_iq_slice_cov", curves.slice_noise, iq, "IQ phantom: noise by slice, at 95 % of the highest mean CRC"),
        (
            "fig09_deviation_images",
            images.deviations,
            brain[:1] + iq[:1],
            "Standard deviation at the paper's stopping points",
        ),
        (
            "fig10_likelihood_progress",
            curves.likelihood_progress,
            brain,
            "Brain: log-likelihood gained per iteration. Losses are left out.",
        ),
        ("fig11_admm_sym", curves.symmetric_schedule, brain, "Brain: M1 = 2 against M1 = 1." + _DOTS),
        ("figS1_rmse_by_update", curves.errors_by_update, brain, "Brain: RMSE by update." + _DOTS),
        ("figS2_admm_outputs", curves.admm_outputs, brain, "Brain: ADMM's x, z and their mean." + _DOTS),
        ("baselines_brain", curves.baselines, brain, "Brain: baselines by iteration and by cost." + _DOTS),
        ("baselines_iq", curves.baselines, iq, "IQ phantom: baselines by iteration and by cost." + _DOTS),
    )
    for name, draw, shown, title in figures:
        if shown:
            save_figure(draw(shown), folder / f"{name}.png", title)
