"""`multitof normalise`."""

from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

import numpy as np
from typer import Argument, Option, echo

from multitof.cli import options as o
from multitof.cli.outputs import check_output
from multitof.errors import naming
from multitof.geometry.channels import Channels
from multitof.io.images import load_image
from multitof.io.scanner_file import save_scanner
from multitof.normalisation.normalise import Normalisation, fit_normalisation
from multitof.support.atomic import check_suffix


def normalise(
    *,
    source: Annotated[Path, Argument(metavar="SCAN", help="A raw list-mode scan of a known phantom.")],
    activity: Annotated[Path, Option(metavar="IMAGE", help="The phantom, in Bq/ml at time 0.")],
    out: Annotated[Path, Option(metavar="TOML", help="The scanner file to write. A map goes beside it, as .png.")],
    given_map: o.Attenuation,
    energies: o.Energies,
    quiet: o.Quiet = False,
) -> None:
    """Fit the crystals' efficiencies, and with the scan's isotope and duration the absolute scale and dead time.

    Give the result to convert or correct as --scanner.
    """
    check_suffix(out, "a scanner file", ".toml")
    for path in (out, figure := out.with_suffix(".png"), out.with_suffix(".scanner.h5")):
        check_output(path)
    scan = o.with_energies(given_map.read_scan(source, None, not quiet), energies.read())
    known = load_image(activity, patient_position=scan.grid.patient_position)
    with naming(f"{source} and {activity}"):
        found = fit_normalisation(scan, known, not quiet)
    save_scanner(out, found.scanner)
    from multitof.normalisation.figure import save_detector_map

    save_detector_map(figure, found)
    echo("\n".join(_report(found)))
    echo(f"wrote {out} and {figure}")


def _report(found: Normalisation) -> Iterator[str]:
    scanner, efficiencies = found.scanner, found.scanner.efficiencies.sum(axis=1)
    live = efficiencies > 0
    yield f"randoms are {found.randoms_share:.1%} of the prompts, and scatter {found.scatter_share:.1%} of the rest"
    yield f"the phantom matches the scan to {found.misfit:.1%}"
    error = np.sqrt(np.mean(np.square(found.errors[live])))
    yield f"the efficiencies differ by {efficiencies[live].std():.1%}, and each is uncertain by {error:.1%}, in the RMS"
    for kind, crystals in (("dead", found.dead), ("hot", found.hot)):
        yield f"{kind}: {Channels(scanner).named(crystals, 20) + ', set to 0' if len(crystals) else 'none'}"
    for name, table in (("radial", scanner.radial_factors), ("oblique", scanner.oblique_factors)):
        yield f"{name} factors: " + (
            "the data show none" if table is None else f"{table.min():.3f} to {table.max():.3f}"
        )
    if found.class_spreads is not None:
        yield f"the classes' fractions differ between crystals by {', '.join(f'{s:.0%}' for s in found.class_spreads)}"
    if scanner.absolute_scale is None:
        yield "absolute scale: none, since the scan lacks an isotope or a duration"
    else:
        yield f"absolute scale: {scanner.absolute_scale:.4g}, uncertain by {found.scale_error:.1%} from the noise"
    if scanner.scale_rates_per_s is not None:
        dead_time = "the phantom shows none" if scanner.dead_time_s is None else f"{1e6 * scanner.dead_time_s:.4g} µs"
        least, most = scanner.scale_rates_per_s
        yield f"dead time: {dead_time}; the scale holds from {least:,.0f} to {most:,.0f} prompts a second"
