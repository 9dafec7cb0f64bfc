"""`multitof demo` and `multitof study`. They import matplotlib only when they run."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option, echo

from multitof.cli import options as o
from multitof.cli.outputs import check_output
from multitof.errors import InputError, one_of
from multitof.io.settings import write_settings


def demo(
    out: Annotated[Path, Option(metavar="DIR", help="The folder for the results.")] = Path("demo"),
    events: Annotated[str, Option(metavar="N", help="True coincidences to simulate.")] = "4e6",
    scanner: Annotated[str, Option(metavar="brain|small|TOML", help="The scanner.")] = "brain",
    quiet: o.Quiet = False,
) -> None:
    """Simulate a brain scan with 70 ps and 400 ps events, and compare three algorithms and self-tuning on it."""
    from multitof.evaluation.demo import run_demo

    check_output(out / "results.md")
    echo(run_demo(out, o.count("--events", events), scanner, not quiet))
    echo(f"wrote the images, comparison.png and results.md to {out}")


def study(
    out: Annotated[Path, Option(metavar="DIR", help="The folder for the results. A second call resumes.")],
    protocol: Annotated[Path | None, Argument(metavar="TOML", help="A protocol of your own.")] = None,
    preset: Annotated[str | None, Option(metavar="quick|paper", help="quick takes minutes, paper hours.")] = None,
    scheduler: Annotated[str | None, Option(metavar="ADDRESS", help="Run on this Dask scheduler.")] = None,
    quiet: o.Quiet = False,
) -> None:
    """Rerun the paper's evaluation, with more baselines, into CSV tables and figures."""
    from multitof.evaluation.study.analysis import Analysis
    from multitof.evaluation.study.protocol import load_protocol
    from multitof.evaluation.study.report import write_report
    from multitof.evaluation.study.runner import run_study

    if (protocol is None) == (preset is None):
        raise InputError("give either --preset quick, --preset paper or a TOML file")
    check_output(out / "summary.csv")
    settings = load_protocol(protocol or one_of("--preset", preset, ("quick", "paper")))
    write_report([Analysis(record) for record in run_study(settings, out, scheduler, not quiet)], out)
    write_settings(out / "study", {"command": "study", "protocol": settings.model_dump(mode="json")})
    echo(f"wrote the tables and figures to {out}; start with summary.csv")
