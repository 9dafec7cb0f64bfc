"""The trial's figures, targets and worst cases. `records` go from a seed to a part's record, with its `about`."""

import numpy as np

from trial.images import worst
from trial.mistakes import MATTERS, MISTAKES
from trial.tolerances import ALLOWANCES

NO_CAUSE = ("unexplained", "not-checked", "too-few-events")
MANY_TRUES = 200_000


def _show_worst(records, badness, text, count=3):
    for seed in sorted(records, key=lambda seed: -badness(records[seed]))[:count]:
        about = ", ".join(f"{key} {value}" for key, value in records[seed]["about"].items())
        print(f"    seed {seed}: {text(records[seed])}; {about}")


def image(targets, records):
    if heads := {seed: each for seed, each in records.items() if each["nuclei"] is not None}:
        kept = np.array([each["nuclei"] for each in heads.values()])
        title = f"nuclei of {len(kept)} heads: the default keeps {kept.mean():.3f} ({np.sum(kept < 0.85)} short), least"
        targets.check(title, kept.min(), at_least=0.85)
        _show_worst(heads, lambda each: -each["nuclei"], lambda each: f"{each['nuclei']:.3f}")
    if sources := {seed: each for seed, each in records.items() if each["width"] is not None}:
        errors = np.array([each["width"] - 1 for each in sources.values()])
        title = f"{len(errors)} points and lines over 30 MLEM iterations' width, mean {errors.mean():+.3f}, worst"
        targets.check(title, np.abs(errors).max(), at_most=0.1)
        _show_worst(sources, lambda each: abs(each["width"] - 1), lambda each: f"{each['width']:.3f}")


def corrections(targets, records):
    records = {seed: each for seed, each in records.items() if each["deviations"]}  # A point has no region.
    warm = np.array([abs(worst(each["deviations"])) for each in records.values()])
    print(f"warm regions: median {np.median(warm):.3f}, within 2 % in {np.sum(warm <= 0.02)} of {len(warm)}")
    targets.check(f"  share within 4 % ({np.sum(warm <= 0.04)})", np.mean(warm <= 0.04), at_least=0.95)
    if len(rich := warm[[each["about"]["trues"] >= MANY_TRUES for each in records.values()]]):
        print(f"  from {MANY_TRUES:,} trues up: {np.sum(rich <= 0.04)} of {len(rich)}, worst {rich.max():.1%}")
    _show_worst(records, lambda each: abs(worst(each["deviations"])), lambda e: f"{worst(e['deviations']):+.1%}", 5)
    if lungs := [each["deviations"]["lung"] for each in records.values() if "lung" in each["deviations"]]:
        within = sum(abs(value) <= 0.1 for value in lungs)
        print(f"  lung: {min(lungs):+.1%} to {max(lungs):+.1%}, within 10 % in {within} of {len(lungs)}")
        targets.check("  worst lung", max(map(abs, lungs)), at_most=0.1)
    for name, is_deep in (("flat", False), ("deep", True)):
        if errors := [each["scatter"] for each in records.values() if each["is_deep"] == is_deep]:
            print(
                f"  scatter's share, {len(errors)} with {name} crystals: {np.mean(errors):+.1%} ± {np.std(errors):.1%}"
            )


def floor(_, records):
    warm = np.abs([worst(each["deviations"]) for each in records.values() if each["deviations"]])
    within = ", ".join(f"{percent} % in {np.sum(warm <= percent / 100)}" for percent in (2, 4))
    print(f"warm regions: median {np.median(warm):.3f}, worst {warm.max():.3f}, within {within} of {len(warm)}")


def scatter(_, records):
    records = [each["changes"] for each in records.values() if each["changes"]]
    for name in records[0]:
        regions, planes = (np.abs([each[name][key] for each in records]) for key in ("region", "planes"))
        print(
            f"  {name}: worst region {regions.mean():.2%} in the mean and {regions.max():.1%} at most, "
            f"{np.sum(regions <= 0.04)} of {len(records)} within 4 %; planes {planes.mean():.2%} and {planes.max():.1%}"
        )


def randoms(_, records):
    def error(record):
        return abs(record["share"] - record["about"]["randoms"])

    print(f"randoms from the prompts: within 2.5 points in {sum(error(each) <= 0.025 for each in records.values())}")
    _show_worst(records, error, lambda each: f"{each['share']:.3f}")


def alarms(targets, records):
    raised = {seed: each for seed, each in records.items() if each["kinds"]}
    targets.check("share of sound scans with an alarm", len(raised) / len(records), at_most=0.01)
    _show_worst(raised, lambda _: 0, lambda each: each["kinds"], 5)


def tolerances(_, records):
    sizes = [each["sizes"] for each in records.values()]
    for name in ("none", *ALLOWANCES):
        alarms = {scan: sum(each[scan].get(name, 0) > 1 for each in sizes) for scan in sizes[0]}
        print(f"  sound scans that would not fit, with {name} left out: {alarms}")


def mistake(targets, records):
    grave = {seed: each for seed, each in records.items() if abs(each["moved"]) >= MATTERS}
    missed = {seed: each for seed, each in grave.items() if not each["kinds"]}
    false = {seed: each for seed, each in grave.items() if _false_causes(each)}
    named = sum(not set(each["kinds"]).isdisjoint(MISTAKES[each["name"]].kinds) for each in grave.values())
    print(f"{len(grave)} of {len(records)} mistakes move a region by 10 %, and {named} of these get their true cause")
    for title, cases, most in (("share missed", missed, 0), ("share with a false cause", false, 0.05)):
        targets.check(f"  {title} ({len(cases)})", len(cases) / (len(grave) or 1), at_most=most)
        _show_worst(cases, lambda e: abs(e["moved"]), lambda e: f"{e['name']}, {e['moved']:+.0%}, {e['kinds']}", 5)
    print(f"  {sum(bool(each.get('untested')) for each in missed.values())} of the missed come with a 'not checked'")
    print(f"  {sum(abs(each['apart']) >= MATTERS for each in missed.values())} of them move the regions apart by 10 %")
    slight = [each for seed, each in records.items() if seed not in grave]
    found = sum(bool(each["kinds"]) for each in slight)
    print(f"  of the others, {found} are found, {sum(map(_false_causes, slight))} with a false cause")


def _false_causes(record):
    return not set(record["kinds"]) <= {*MISTAKES[record["name"]].kinds, *NO_CAUSE}


def widths(targets, records):
    errors, doubts = (np.abs([x for each in records.values() for x in each[key]]) for key in ("errors", "doubts"))
    print(f"{len(errors)} fitted widths: median error {np.median(errors):.3f}, {np.sum(errors <= 0.04)} within 4 %")
    targets.check("  share within twice their uncertainty", np.mean(errors <= 2 * doubts), at_least=0.9)
    targets.check("  worst", errors.max(), at_most=0.04)
    _show_worst(records, lambda each: max(map(abs, each["errors"])), lambda each: np.round(each["errors"], 3))


def tuning(targets, records):
    gains = np.array([each["gain_db"] for each in records.values()])
    print(f"self-tuned over the best post-filtered MLEM: mean {gains.mean():+.2f} dB, median {np.median(gains):+.2f}")
    targets.check(f"  least ({np.sum(gains < 0)} behind)", gains.min(), at_least=0)
    _show_worst(records, lambda each: -each["gain_db"], lambda each: f"{each['gain_db']:+.2f} dB", 8)
    for name in next(iter(records.values()))["guides"]:
        gains = np.array([each["guides"][name] for each in records.values()])
        title = f"  guide, {name}: mean {gains.mean():+.2f} dB, taken {np.sum(np.abs(gains) > 1e-3)} times, least"
        targets.check(f"{title} ({np.sum(gains < -0.1)} cost over 0.1)", gains.min(), at_least=-0.1)


def rule(_, records):
    for name in next(iter(records.values()))["changes"]:
        changes = [each["changes"][name] for each in records.values()]
        print(f"  {name}: mean {np.mean(changes):+.3f} dB, from {min(changes):+.2f} to {max(changes):+.2f}")


REPORTS = {
    report.__name__: report
    for report in (image, corrections, floor, scatter, randoms, alarms, tolerances, mistake, widths, tuning, rule)
} | {"noise": floor, "fine_point": alarms, "scatter_departed": scatter, "scatter_absent": scatter}
