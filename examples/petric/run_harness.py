"""Run PETRIC2's own petric.py on one data set: python run_harness.py PETRIC2_FOLDER DATA_FOLDER [SUBMISSION.py]

It prints, as JSON, whether the thresholds were met and the harness's time, which leaves out its metrics.
"""

import importlib.util
import inspect
import json
import os
import runpy
import sys
from functools import partialmethod
from pathlib import Path


def main(harness, dataset, submission=Path(__file__).with_name("main.py")):  # noqa: B008
    os.environ.update(PETRIC_SRCDIR=str(dataset.parent), PETRIC_OUTDIR=str(Path("output", submission.stem).resolve()))
    sys.path.insert(0, str(harness))
    # The harness runs every data set on its list, so the list becomes ours alone.
    from SIRF_data_preparation import dataset_settings as settings

    settings.DATA.clear()
    for table, value in (
        (settings.DATA, {}),
        (settings.DATA_SUBSETS, 1),
        (settings.DATA_SLICES, {}),
        (settings.PETRIC1_clims, None),
        (settings.names, dataset.name),
    ):
        table[dataset.name] = value
    spec = importlib.util.spec_from_file_location("main", submission)
    sys.modules["main"] = module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    # The harness's own examples lack this attribute under CIL 26.
    module.Submission.max_iteration = getattr(module.Submission, "max_iteration", float("inf"))
    if "num_subsets" in inspect.signature(module.Submission.__init__).parameters:
        # SIRF-Contribs repeats and drops views unless the subsets divide them evenly, and ours are 48.
        module.Submission.__init__ = partialmethod(module.Submission.__init__, num_subsets=6)

    sys.argv = ["petric.py"]
    seen = {}
    module.submission_callbacks.insert(0, lambda algorithm: seen.update(algorithm=algorithm))
    timer = runpy.run_path(str(harness / "petric.py"), run_name="__main__")["cbk"]
    progress, quality = timer.callbacks[0], timer.callbacks[-1]
    outcome = {
        "thresholds_met": quality.threshold_iters >= quality.threshold_window,
        "iterations": progress.pbar.n,
        "passes": getattr(seen["algorithm"], "passes", None),
        "seconds": round(quality._time_ - (timer.limit - timer._seconds), 2),
    }
    print(json.dumps(outcome | {name: round(float(value), 5) for name, value in quality._evaluate_cache.items()}))


if __name__ == "__main__":
    main(*(Path(argument).resolve() for argument in sys.argv[1:]))
