"""Arguments and help. The commands' bodies load late, since importing JAX takes seconds."""

import atexit
import gc
import io
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Literal

from cyclopts import App, CycloptsError, Parameter

import jbeams
from jbeams._errors import InputError
from jbeams.cli._cache import keep_compiled_programs

_Method = Literal["nuts", "importance", "map"]
_BAD_INPUT, _INTERRUPTED = 2, 130

app = App(
    name="jbeams",
    help="Bayesian inference from contaminated and selection-biased catalogues.",
    version=lambda: jbeams.__version__,
    default_parameter=Parameter(negative=()),
    result_action="return_value",
    suppress_keyboard_interrupt=False,
)


@app.command
def fit(
    model: str,
    data: Path,
    /,
    *,
    out: Path | None = None,
    config: Path | None = None,
    assignments: Annotated[list[str] | None, Parameter(name="--set")] = None,
    json: bool = False,
    method: _Method | None = None,
    chains: int | None = None,
    warmup: int | None = None,
    draws: int | None = None,
    seed: int | None = None,
    systematics: Path | None = None,
    cov: Path | None = None,
    sys_cov: Path | None = None,
    injections: Path | None = None,
    simulations: Path | None = None,
    bao: list[Path] | None = None,
    bao_cov: list[Path] | None = None,
    evidence: bool = False,
    blind: str | None = None,
    resume: bool = False,
    overwrite: bool = False,
    no_report: bool = False,
) -> int:
    """Fit a model to a catalogue.

    Example: `jbeams fit unity-dust supernovae.csv --set cosmology=flat-wcdm --out result`

    Exit status: 0 done; 2 bad input or settings; 3 saved, but not converged.

    Args:
        model: beams, line, regression, selected, hubble, tripp, unity, unity-dust or bao.
        data: The catalogue: CSV or other text, or an SNANA, FITS, VizieR, LaTeX or Parquet table.
        out: Folder for the result. By default a new one, named after the model.
        config: TOML file of settings, such as the config.toml of an earlier result.
        assignments: One setting as KEY=VALUE, such as fix.omega_m=0.3. May be repeated.
            `jbeams settings MODEL` lists them.
        json: Print the summary as JSON, and nothing else.
        method: nuts (the default); importance, which is quicker where it works; or map, for the
            mode and its Laplace approximation.
        chains: Number of chains, 4 by default.
        warmup: Warm-up draws for each chain, 100 to 300 by default.
        draws: Draws for each chain. By default, as many as it takes to converge.
        seed: Random seed, 0 by default.
        systematics: CSV of name, systematic and shifts such as d_mB.
        cov: The whole covariance of the measured column, in place of its errors.
        sys_cov: A covariance to add to the table's errors.
        injections: Detected simulated objects, with log_q. Set selection.injected too.
        simulations: The survey's detected simulated supernovae, with SIM_DLMAG. They give each
            sample's limit, and the error that is left in its distances.
        bao: A survey's file of BAO, to fit jointly. May be repeated. The settings cmb=true and
            bbn=true add those probes.
        bao_cov: Its covariance, if that does not lie beside it.
        evidence: Compute the evidence, by bridge sampling.
        blind: A phrase, from which hidden shifts of the cosmological parameters follow.
        resume: Continue an interrupted fit from its checkpoint.
        overwrite: Replace a result that is already in the folder.
        no_report: Leave out report.html, and the numbers behind its figures.
    """
    from jbeams.cli._fitting import Destination, run_fit

    flags: dict[str, object] = {"method": method, "seed": seed, "evidence": evidence or None}
    flags |= {"chains": chains, "warmup": warmup, "draws": draws}
    flags |= {"systematics": systematics, "cov": cov, "sys_cov": sys_cov, "injections": injections}
    flags |= {"simulations": simulations, "bao": bao, "bao_cov": bao_cov}
    destination = Destination(out, overwrite, resume, report=not no_report)
    return run_fit(model, data, config, assignments or [], flags, blind, destination, json)


@app.command
def simulate(
    scenario: str,
    /,
    *,
    out: Path,
    assignments: Annotated[list[str] | None, Parameter(name="--set")] = None,
    seed: int = 0,
    overwrite: bool = False,
) -> int:
    """Write a simulated catalogue, and beside it a TOML file with its truth and settings.

    Example: `jbeams simulate beams --out mock.csv --set sim.shift=0.2`

    Args:
        scenario: beams, line, regression, selected, selected-plane, hubble, unity, photometric or
            ladder.
        out: The CSV file to write.
        assignments: One setting as KEY=VALUE, such as sim.n=5000. May be repeated.
        seed: Random seed.
        overwrite: Replace files even if they are not from an earlier simulation.
    """
    from jbeams.cli._commands import run_simulate

    return run_simulate(scenario, out, assignments or [], seed, overwrite)


@app.command
def study(
    scenario: str,
    /,
    *,
    runs: int,
    out: Path | None = None,
    config: Path | None = None,
    assignments: Annotated[list[str] | None, Parameter(name="--set")] = None,
    json: bool = False,
    method: _Method | None = None,
    seed: int | None = None,
    simulations: Path | None = None,
    bao: list[Path] | None = None,
    bao_cov: list[Path] | None = None,
    calibrate: bool = False,
    scheduler: str | None = None,
    resume: bool = False,
    overwrite: bool = False,
    no_report: bool = False,
) -> int:
    """Simulate many catalogues and fit each, for the bias and coverage of an analysis.

    Example: `jbeams study beams --runs 1000 --set sim.shift=0.2 --set weights=shift`, or for the
    bias test of a saved fit, `jbeams study result --runs 100`

    Exit status: 0 done; 2 bad settings; 3 saved, but over 5 % of the runs or a calibration failed.

    Args:
        scenario: beams, line, regression, selected, selected-plane, hubble, unity, photometric or
            ladder; or the folder of a fit, for catalogues like its own.
        runs: Number of catalogues.
        out: Folder for the result. By default a new one, named after the scenario.
        config: TOML file of settings, such as the config.toml of an earlier study.
        assignments: One setting as KEY=VALUE: of a scenario (sim.n=500), of the truth after a
            fit (truth.w0=-0.9), of what is fitted (model=tripp), or a sweep
            (sweep.sim.shift=[0,0.1]). May be repeated.
        json: Print the summary as JSON, and nothing else.
        method: nuts (the default); importance, which is quicker where it works; or map, for the
            mode and its Laplace approximation.
        seed: Random seed, 0 by default.
        simulations: A survey's own, which every run's fit learns from.
        bao: A survey's file of BAO, whose values are simulated too. May be repeated.
        bao_cov: Its covariance, if that does not lie beside it.
        calibrate: Draw each truth from the priors, and test that its rank is uniform.
        scheduler: Address of a Dask scheduler to run on.
        resume: Continue the study in --out, or add runs to it.
        overwrite: Replace a study that is already in the folder.
        no_report: Leave out report.html.
    """
    from jbeams.cli._commands import run_study
    from jbeams.cli._fitting import Destination

    flags: dict[str, object] = {"method": method, "seed": seed, "calibrate": calibrate or None}
    flags |= {"simulations": simulations, "bao": bao, "bao_cov": bao_cov}
    destination = Destination(out, overwrite, resume, report=not no_report)
    return run_study(scenario, runs, config, assignments or [], flags, destination, scheduler, json)


@app.command
def compare(
    *folders: Path, tension: bool = False, parameter: list[str] | None = None, json: bool = False
) -> int:
    """Rank fits of the same data by their evidence and PSIS-LOO, and test nested ones by chi2.

    Example: `jbeams compare two-species three-species`

    Args:
        folders: Results of jbeams fit. For the evidence, fit with --evidence.
        tension: Say instead how far two fits of independent data disagree, in sigma.
        parameter: A parameter for --tension. Repeat it for more. By default, the main ones.
        json: Print the table as JSON, and nothing else.
    """
    from jbeams.cli._commands import run_compare, run_tension

    if tension:
        return run_tension(folders, parameter, as_json=json)
    if parameter:
        raise InputError("--parameter goes with --tension. Add that, or drop it.")
    return run_compare(folders, as_json=json)


@app.command
def predict(
    folder: Path,
    /,
    *points: Annotated[str, Parameter(allow_leading_hyphen=True)],
    level: float = 0.6827,
    json: bool = False,
) -> int:
    """Predict y at new x from a saved regression, with its interval.

    Example: `jbeams predict result 0.1 0.3`

    Args:
        folder: The --out of that fit.
        points: Values of x. With several predictors, join each point's values with commas.
        level: The probability inside the intervals.
        json: Print the table as JSON, and nothing else.
    """
    from jbeams.cli._commands import run_predict

    return run_predict(folder, points, level, json)


@app.command
def report(
    *folders: Path,
    out: Path | None = None,
    figures: Path | None = None,
    symbol: list[str] | None = None,
    unit: list[str] | None = None,
) -> int:
    """Draw the report of a saved fit or study again, or one of several fits together.

    Example: `jbeams report result --figures pdf`

    Args:
        folders: The --out of each.
        out: The page to write. By default FOLDER/report.html, or for several jbeams-report.html.
        figures: A folder to write each figure to, as a PDF.
        symbol: NAME=LATEX, for a parameter or the axis x or y. May be repeated.
        unit: NAME=TEXT, likewise.
    """
    from jbeams.cli._publishing import run_report

    return run_report(folders, out, figures, symbol or [], unit or [])


@app.command
def export(
    *folders: Path,
    out: Path | None = None,
    overwrite: bool = False,
    latex: bool = False,
    parameter: list[str] | None = None,
    symbol: list[str] | None = None,
    unit: list[str] | None = None,
) -> int:
    """Write a saved fit as chains that GetDist opens, or one or several as a LaTeX table.

    Example: `jbeams export result --out chains/supernovae`, or `jbeams export a b --latex`

    Args:
        folders: The --out of each fit.
        out: What the chains' names start with, by default FOLDER/getdist/chain. Or the table's
            file; without one it is printed.
        overwrite: Replace an earlier export of that name.
        latex: Write the table, not chains.
        parameter: A row of the table, in place of the main ones. May be repeated.
        symbol: NAME=LATEX, for a row of the table. May be repeated.
        unit: NAME=TEXT, likewise.
    """
    from jbeams.cli._publishing import run_export, run_latex

    if latex:
        return run_latex(folders, out, overwrite, parameter, symbol or [], unit or [])
    if parameter or symbol or unit:
        raise InputError("--parameter, --symbol and --unit go with --latex.")
    return run_export(folders, out, overwrite)


@app.command
def fetch(name: str | None = None, /, *, out: Path | None = None) -> int:
    """Download a public catalogue, and print the command that fits it.

    Example: `jbeams fetch union3.1`

    Args:
        name: The release. Without it, all are listed.
        out: Folder for its files. By default one of its name.
    """
    from jbeams.cli._fetching import run_fetch

    return run_fetch(name, out)


@app.command
def settings(name: str, /) -> int:
    """List the settings of a model or a scenario, with their defaults.

    Example: `jbeams settings unity`

    Args:
        name: A model, or a scenario.
    """
    from jbeams.cli._listing import run_settings

    return run_settings(name)


@app.command
def demo(*, out: Path | None = None, overwrite: bool = False) -> int:
    """Simulate a magnitude-limited supernova survey with outliers, and fit it.

    Example: `jbeams demo --out demo`

    Args:
        out: Folder for the result. By default a new one, jbeams-demo.
        overwrite: Replace a result that is already in the folder.
    """
    from jbeams.cli._fitting import Destination, run_demo

    return run_demo(Destination(out, overwrite))


def _collect_garbage_seldom() -> None:
    """Imports and tracing make millions of objects that stay, and that each sweep walks again."""
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)


def _hide_dask_unless_asked(arguments: Sequence[str]) -> None:
    """xarray would take half a second to import it, only to learn that no array is Dask's."""
    if not any(argument.startswith("--scheduler") for argument in arguments):
        sys.modules.update(dict.fromkeys({"dask", "distributed"} - {*sys.modules}))  # type: ignore[arg-type]


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # a sample's name may not fit the locale
        sys.stdout.reconfigure(errors="backslashreplace")
    keep_compiled_programs()
    if arguments is None:
        _collect_garbage_seldom()
        _hide_dask_unless_asked(sys.argv)
    try:
        return app(arguments, exit_on_error=False, print_error=False) or 0
    except (CycloptsError, InputError) as error:
        print(f"error: {error}", file=sys.stderr)
        return _BAD_INPUT
    except OSError as error:
        print(f"error: {error}. No file was left half written.", file=sys.stderr)
        return _BAD_INPUT
    except MemoryError:
        print("error: out of memory. Give the job more, or fit fewer objects.", file=sys.stderr)
        return _BAD_INPUT
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        return _INTERRUPTED
