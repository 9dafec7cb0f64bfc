"""Run both forms of the model check on 50 seeded scans whose model is right."""

import sys
import warnings
from pathlib import Path

from common import Targets

import multitof
from multitof.calibration.check import check_quickly
from multitof.forward.build import forward_model

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from tests.varied_scans import correct_scan

# The check's limits were settled on the seeds from 0 to 199.
SEEDS = range(200, 250)


def main():
    warnings.simplefilter("ignore", multitof.MultitofWarning)
    targets, alarms = Targets(), 0
    for seed in SEEDS:
        scan = correct_scan(seed)
        if findings := multitof.check(scan) or check_quickly(forward_model(scan)):
            alarms += 1
            print(f"seed {seed}, {len(scan.events):,} events:", *findings)
    targets.check(f"scans with an alarm, of {len(SEEDS)}", alarms, at_most=0)
    targets.finish()


if __name__ == "__main__":
    main()
