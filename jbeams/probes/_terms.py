"""The built-in probes, each a few measured values with a normal error: BAO, the CMB and BBN."""

import abc
import os
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jax import Array
from jax.typing import ArrayLike

from jbeams._arrays import Floats
from jbeams._errors import InputError
from jbeams.analysis._covariance import Covariance, check_for_correlations, checked_matrix
from jbeams.cosmology._background import FITTED_RANGES, Background
from jbeams.densities._tails import LOG_SQRT_2PI
from jbeams.likelihood._contract import Parameters
from jbeams.likelihood._term import Term
from jbeams.models._bao import predicted_values
from jbeams.tables import _bao as acoustic
from jbeams.tables._catalogue import Catalogue
from jbeams.tables._cells import with_split_cells
from jbeams.tables._covariance import inverted, read_matrix
from jbeams.tables._reading import read
from jbeams.tables._table import as_table


class NormalProbe(Term):
    """Subclasses define `predicted`.

    Attributes:
        labels: What each value is.
        values, covariance: As measured.
    """

    def __init__(
        self, labels: Sequence[str], values: npt.ArrayLike, covariance: npt.ArrayLike
    ) -> None:
        self.labels = tuple(labels)
        self.values, self.covariance = np.array(values, float), np.array(covariance, float)
        self._root = np.linalg.cholesky(self.covariance)

    @abc.abstractmethod
    def predicted(self, parameters: Parameters) -> Array:
        """Returns the values under a fit's parameters and derived quantities, in pure JAX."""

    @property
    def title(self) -> str:
        """Tells it from others of its kind."""
        return self.name

    @property
    def identity(self) -> Hashable:
        """All that its code depends on."""
        return type(self), self.labels, self.covariance.tobytes()

    def measurements(self) -> Mapping[str, ArrayLike]:
        return {"values": self.values}

    def chi2(self, residuals: Any) -> Any:
        pulls = np.linalg.inv(self._root) @ residuals
        return pulls @ pulls

    def log_likelihood(self, parameters: Parameters, measurements: Mapping[str, Array]) -> Array:
        chi2 = self.chi2(measurements["values"] - self.predicted(parameters))
        return -0.5 * chi2 - np.sum(np.log(np.diag(self._root)) + LOG_SQRT_2PI)

    def simulate(self, key: Array, parameters: Parameters) -> Mapping[str, Array]:
        noise = jnp.matmul(self._root, jax.random.normal(key, self.values.shape))
        return {"values": self.predicted(parameters) + noise}


class BAO(NormalProbe):
    """Distances in units of the sound horizon r_d: D_M, D_H or D_V at some redshifts.

    Args:
        mean: A file with rows of z, value and a label such as `DM_over_rs`; or a table with the
            columns `z`, `value` and `quantity`.
        cov: The values' covariance, as a file or an array. By default the file beside the mean's:
            `NAME_cov.txt` for `NAME_mean.txt`, and otherwise `NAME_covtot.txt` or `NAME_cov.txt`.
            Without one, a column `error` serves.

    Raises:
        InputError: For an unknown label, or a covariance that does not suit the table.
    """

    def __init__(self, mean: Any, cov: Any = None) -> None:
        table = read(mean) if isinstance(mean, str | os.PathLike) else as_table(mean, "the BAO")
        errors = replace(acoustic.ERRORS, required=False, above=-np.inf, blanks=True)
        columns = [*acoustic.COLUMNS, errors]
        catalogue = Catalogue(table := with_split_cells(table), columns, acoustic.headers_of(table))
        acoustic.keep_distances(catalogue)
        self.z, self.kinds = catalogue["z"], acoustic.kinds_of(catalogue)
        self._fiducial = acoustic.fiducial_of(catalogue)
        self._table, self._warnings = table, catalogue.warnings
        self._cov_file = self._cov_hash = None
        cov = acoustic.covariance_file(table) if cov is None else cov
        if cov is None and acoustic.ERRORS.role not in catalogue:
            raise InputError(f"{table.source} needs its covariance. Give it as bao_cov.")
        self._is_from_files = bool(table.file_hash) and isinstance(cov, str | os.PathLike | None)
        if isinstance(cov, str | os.PathLike):
            self._cov_file = Path(cov).absolute()
            cov, self._cov_hash, *_ = read_matrix(os.fspath(cov))
        labels = [f"{acoustic.KINDS[k]} at {z:g}" for k, z in zip(self.kinds, self.z, strict=True)]
        super().__init__(labels, catalogue["value"], self._checked(cov, catalogue))

    @property
    def title(self) -> str:
        return "BAO" if self._table.file_hash is None else Path(self._table.source).name

    @property
    def identity(self) -> Hashable:
        return super().identity, self.z.tobytes(), self._fiducial

    def needed_quantities(self) -> Collection[str]:
        return ("h_rd",)

    def predicted(self, parameters: Parameters) -> Array:
        background, ruler = Background.of(parameters), parameters["h_rd"] / self._fiducial
        return predicted_values(background, ruler, self.z, self.kinds)

    def _checked(self, cov: Any, catalogue: Catalogue) -> np.ndarray:
        source = str(self._cov_file or "bao_cov")
        if cov is None:
            errors = catalogue[role := acoustic.ERRORS.role]
            catalogue.reject(~(errors > 0), [role], "must be above 0. Correct it.")
            matrix = np.diag(errors**2)
        else:
            given = Covariance(cov, source, whole=True, file_hash=self._cov_hash)
            whole = checked_matrix(given, catalogue)
            check_for_correlations(given._replace(matrix=whole), catalogue, overruled=False)
            matrix = whole[np.ix_(catalogue.rows, catalogue.rows)]
        if inverted(matrix) is None:
            raise InputError(f"{source} is no covariance: it must be positive definite.")
        errors = np.sqrt(np.diag(matrix))
        self._warnings += acoustic.warnings_about_errors(
            catalogue["value"], errors, catalogue.source
        )
        return matrix


_TOLERATED = 0.025  # the share of draws that may lie outside
_EARLY_DARK_ENERGY, _LAST_SCATTERING = 0.01, 1090.0


class _OfQuantities(NormalProbe):
    """Its labels are the names of the quantities that it measures."""

    def needed_quantities(self) -> Collection[str]:
        return self.labels

    def predicted(self, parameters: Parameters) -> Array:
        return jnp.stack([parameters[name] for name in self.labels])


class CMB(_OfQuantities):
    """Planck's θ*, ω_b and ω_bc, which hold whatever the late universe does.

    These are the numbers of DESI Collaboration (2025, arXiv:2503.14738, Appendix A), from the
    chains of Lemos & Lewis (2023). Their third mean includes the massive neutrino. DESI compares it
    with baryons and cold dark matter alone, and so does this term, to give DESI's results.
    """

    def __init__(self) -> None:
        covariance = [
            [6.6209942e-12, 1.24442058e-10, -1.19287532e-09],
            [1.24442058e-10, 2.13441666e-08, -9.40008323e-08],
            [-1.19287532e-09, -9.40008323e-08, 1.48841714e-06],
        ]
        names = ("theta_star", "omega_b_h2", "omega_bc_h2")
        super().__init__(names, [0.01041027, 0.02223208, 0.14207901], covariance)


class BBN(_OfQuantities):
    """ω_b = 0.02218 ± 0.00055 from nucleosynthesis (Schöneberg 2024, arXiv:2401.15054).

    It sets the length of BAO's ruler without the CMB.
    """

    def __init__(self) -> None:
        super().__init__(["omega_b_h2"], [0.02218], [[0.00055**2]])


def warnings_about_horizons(draws: Mapping[str, Floats]) -> list[str]:
    """Returns where a posterior leaves the range in which the sound horizons follow CAMB's."""
    if not {"omega_m", "h0", "omega_b_h2", "r_d"} <= draws.keys():
        return []
    background, faults = Background.of(draws), []
    for name, (low, high) in FITTED_RANGES.items():
        values = getattr(background, name)
        if np.mean((values < low) | (values > high)) > _TOLERATED:
            faults.append(f"{name} lies outside {low:g} to {high:g}")
    if np.max(background.w0 + background.wa) > -1 / 2:
        early = jax.jit(Background.dark_energy_share)(background, _LAST_SCATTERING)
        if np.mean(np.asarray(early) > _EARLY_DARK_ENERGY) > _TOLERATED:
            faults.append(f"dark energy is over {_EARLY_DARK_ENERGY:.0%} of the early universe")
    return [
        f"In part of the posterior {fault}. The fitting formulas of the sound horizon do not reach "
        "there, so r_d and what follows from it may be wrong. Narrow the priors, or add a probe."
        for fault in faults
    ]
