"""The demonstration: simulate a brain scan and reconstruct it four ways."""

import time
from pathlib import Path

from multitof.algorithms.plan import WANTED_CONTRAST
from multitof.errors import MissingDependencyError, warn
from multitof.evaluation import metrics
from multitof.evaluation.plotting import STYLES, add_colour_bar, new_figure, save_figure, show_slice
from multitof.forward.build import forward_model
from multitof.io.images import save_image
from multitof.io.scanner_file import load_scanner
from multitof.io.scans import save
from multitof.io.settings import write_settings
from multitof.model.classes import TimingClass
from multitof.model.kernels import GaussianKernel
from multitof.reconstruction import reconstruct
from multitof.result import summary
from multitof.simulation import brain_phantom, simulate
from multitof.support.atomic import write_text

_CLASSES = (TimingClass(GaussianKernel(70), 0.25, "fast"), TimingClass(GaussianKernel(400), 0.75, "slow"))
_RULE = f"Each stops where a small cold lesion can expect {100 * WANTED_CONTRAST:.0f} % of its contrast"


def run_demo(folder: Path, events: int, scanner: str, progress: bool) -> str:
    """Write the scan, the images, a figure and a table into `folder`. Returns the table."""
    try:
        phantom, anatomy = brain_phantom(anatomy="mni152"), "The MNI152 brain"
    except MissingDependencyError as error:
        warn(f"{error} The demo takes the procedural brain in its place, which flatters ADMM")
        phantom, anatomy = brain_phantom(), "The procedural brain"
    truth, regions = phantom.activity, phantom.regions
    tumours = [mask for name, mask in regions.items() if name.startswith("tumour")]
    scan = simulate(phantom, load_scanner(scanner), _CLASSES, events=events, seed=1, progress=progress)
    save(folder / "scan.h5", scan)
    save_image(folder / "truth.nii.gz", truth)
    forward_model(scan, progress=progress).problem(scan.grid)  # Caches the sensitivity, so no timing below holds it.

    panels = {"truth": truth.values}
    lines = [
        "| Algorithm       | Iterations × subsets | Tumour ratio (%) | PSNR (dB) | Seconds |",
        "|---|--:|--:|--:|--:|",
    ]
    for algorithm in ("mix-mlem", "decomp-mlem", "admm", "self-tuned"):
        began = time.perf_counter()
        is_tuned = algorithm == "self-tuned"
        result = reconstruct(scan, "admm" if is_tuned else algorithm, self_tune=is_tuned, progress=progress)
        seconds = time.perf_counter() - began
        result.save(path := folder / f"{algorithm}.nii.gz")
        write_settings(path, summary(result))
        name, psnr_db = STYLES[algorithm][0], metrics.psnr(result.image, truth.values, regions["inside"])
        ratio = metrics.tumour_ratio(result.image, truth.values, tumours)
        count = "" if is_tuned else f"{result.iterations} × {result.settings['subsets']}"
        lines.append(f"| {name:15} | {count:>20} | {ratio:16.1f} | {psnr_db:9.2f} | {seconds:7.1f} |")
        if not is_tuned:  # It gives up contrast, so it would not be shown on equal terms.
            panels[f"{name}\n{count} updates, {psnr_db:.1f} dB"] = result.image
    lines += ["", f"The first three have no filter. {_RULE}. Self-tuning filters, and gives up contrast."]

    figure, axes = new_figure(1, len(panels), (2.3, 3.0), sharey=True)
    plane = tumours[-1].sum(axis=(1, 2)).argmax()
    for panel, (title, values) in zip(axes[0], panels.items(), strict=True):
        picture = show_slice(panel, values[plane], truth.grid, "transaxial", truth.values.max(), regions["inside"])
        panel.set_title(title, fontsize=10)
        panel.label_outer()
    add_colour_bar(figure, picture, axes, "activity (grey matter = 1)")
    title = f"{anatomy}: {events:,} events, 25 % at 70 ps and 75 % at 400 ps, without a filter. {_RULE}"
    save_figure(figure, folder / "comparison.png", title)
    write_text(folder / "results.md", table := "\n".join(lines) + "\n")
    return table
