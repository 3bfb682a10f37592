"""All the figures that apply to a fit, a study or several fits."""

import io
import os
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from matplotlib.figure import Figure

from jbeams._errors import FitWarning, InputError
from jbeams.report import _catalogue, _corner, _diagram, _posterior, _studies
from jbeams.report._fits import Fits, named
from jbeams.report._style import NotApplicable, styled
from jbeams.results._claims import FIGURE, require_own
from jbeams.results._fit import FitNumbers
from jbeams.results._folder import written_aside
from jbeams.results._study import Study

Subject = Fits | Study
Figures = Mapping[str, Callable[[Any], Figure]]

OF_A_FIT: Figures = {
    "Data and model": _diagram.data,
    "Other probes": _posterior.probes,
    "Posterior": _corner.corner,
    "Dark energy": _posterior.dark_energy,
    "Error budget": _posterior.error_budget,
    "Chains": _posterior.ranks,
    "Membership": _catalogue.membership,
    "Data against simulations": _catalogue.predictions,
    "Selection": _catalogue.selection,
}
OF_A_STUDY: Figures = {
    "Bias": _studies.bias,
    "Pulls": _studies.pulls,
    "Coverage": _studies.coverage,
    "Calibration ranks": _studies.calibration,
}
OF_SEVERAL: Figures = {title: OF_A_FIT[title] for title in ("Posterior", "Dark energy")}


class Drawn(NamedTuple):
    """`name` is that of its function, and `content` the bytes of its file."""

    title: str
    name: str
    caption: str
    inches: float
    content: bytes


class Gallery(NamedTuple):
    """`absent` says why each other figure does not apply."""

    figures: list[Drawn]
    absent: list[str]
    failures: list[str]


def settled(subject: Subject) -> FitNumbers | Study | dict[str, FitNumbers]:
    """A list of one fit stands for that fit."""
    if isinstance(subject, Study):
        return subject
    return next(iter(fits.values())) if len(fits := named(subject)) == 1 else fits


def gallery(subject: Subject, **saving: Any) -> Gallery:
    subject, found = settled(subject), Gallery([], [], [])
    kinds = OF_A_FIT if isinstance(subject, FitNumbers) else OF_SEVERAL
    for title, draw in (OF_A_STUDY if isinstance(subject, Study) else kinds).items():
        try:
            found.figures.append(_drawn(title, draw, subject, saving))
        except NotApplicable as reason:
            found.absent.append(f"{title}: {reason}")
        except Exception as error:  # one figure must not cost the others
            found.failures.append(f"The report's figure '{title}' could not be drawn ({error}).")
    return found


def _drawn(
    title: str, draw: Callable[[Any], Figure], subject: Any, saving: Mapping[str, Any]
) -> Drawn:
    stream = io.BytesIO()

    @styled
    def saved() -> Figure:
        figure = draw(subject)
        if "dpi" in saving and (layout := figure.get_layout_engine()) is not None:
            figure.set_dpi(saving["dpi"])
            layout.execute(figure)
            figure.set_layout_engine(None)  # or saving would draw it all twice
        figure.savefig(stream, **saving)
        return figure

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the tables still show the name
        figure = saved()
    caption = str(figure.get_label()) or " ".join((draw.__doc__ or "").split())
    return Drawn(title, draw.__name__, caption, figure.get_figwidth(), stream.getvalue())


def save_figures(result: Subject, folder: str | os.PathLike[str]) -> list[Path]:
    """Write each figure of a fit, a study or several fits as NAME.pdf, with its fonts embedded.

    Earlier figures of the same names are replaced, and no other file is.

    Warns:
        FitWarning: For a figure that cannot be drawn.
    """
    paths, failures = written_figures(result, Path(folder))
    for message in failures:
        warnings.warn(message, FitWarning, stacklevel=2)
    return paths


def written_figures(subject: Subject, folder: Path) -> tuple[list[Path], list[str]]:
    found = gallery(subject, format="pdf", metadata={"CreationDate": None})
    names = [f"{figure.name}.pdf" for figure in found.figures]
    for name in names:
        require_own(folder / name, FIGURE)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with written_aside(folder, names) as paths:
            for path, figure in zip(paths, found.figures, strict=True):
                path.write_bytes(figure.content)
    except OSError as error:
        raise InputError(f"{folder} cannot hold the figures: {error.strerror}.") from None
    return [folder / name for name in names], found.failures
