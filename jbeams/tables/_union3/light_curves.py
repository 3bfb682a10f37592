"""The table of light-curve fits, with the errors that are each supernova's own."""

import numpy as np
import pandas as pd

from jbeams.tables._union3.survey import LENSING, NEARBY, SCATTERING, Floats, Survey

_DUST_SCATTER = 0.16  # of each line of sight through the Milky Way, as a share of its E(B − V)
_VELOCITY = 0.001  # as a redshift


def light_curves(survey: Survey) -> pd.DataFrame:
    cov = _covariance(survey)
    return pd.DataFrame(
        {
            "name": survey.names,
            "sample": survey.rows["survey"],
            "z": survey["z_cmb"],
            "z_hel": survey["z_heliocentric"],
            "mB": survey["restframemag_0_b"] - SCATTERING * survey.electrons,
            "x1": survey["x1"],
            "c": survey["color"],
            **{f"{role}_err": np.sqrt(cov[:, i, i]) for i, role in enumerate(("mB", "x1", "c"))},
            "cov_mB_x1": cov[:, 0, 1],
            "cov_mB_c": cov[:, 0, 2],
            "cov_x1_c": cov[:, 1, 2],
            **_hosts(survey),
            **_limits(survey),
        }
    )


def _covariance(survey: Survey) -> Floats:
    """The bulk flows are systematics, so only the velocity variance that they leave is here."""
    mx, mc, xc = (
        survey[f"cov{pair}"] for pair in ("restframemag_0_bx1", "colorrestframemag_0_b", "colorx1")
    )
    velocities = (_VELOCITY * survey.per_redshift) ** 2 - np.sum(survey.bulk_flows**2, axis=1)
    mm = survey["restframemag_0_b_err"] ** 2 + (LENSING * survey["z_cmb"]) ** 2
    mm += np.maximum(velocities, 0)
    fitted = np.array(
        [[mm, mx, mc], [mx, survey["covx1x1"], xc], [mc, xc, survey["covcolorcolor"]]]
    )
    dust = _DUST_SCATTER * survey["mwebv"][:, None] * survey.response("MWEBV")
    return fitted.T + dust[:, :, None] * dust[:, None]


def _hosts(survey: Survey) -> dict[str, Floats]:
    """One without a mass gets a typical one, loosely. Nearby surveys looked at large galaxies."""
    error = np.sqrt(np.abs(survey["mass_err_lower"] * survey["mass_err_upper"]))
    known = (survey["mass"] >= 1) & (error > 0) & np.isfinite(error)
    return {
        "mass": np.where(known, survey["mass"], np.where(survey["z_cmb"] > NEARBY, 10, 11)),
        "mass_err": np.where(known, error, 1),
        "in_cluster": survey["cluster"],
    }


def _limits(survey: Survey) -> dict[str, Floats]:
    """A survey selects in an observed band, whose magnitude is linear in mB and c."""
    limits = pd.read_csv(survey.folder / "mapping/mag_cut.csv", index_col="survey")
    own = limits.loc[survey.rows["survey"].iloc[0]]
    band = pd.read_csv(survey.folder / f"selection/{own['kc_file']}.csv", comment="#")
    offset, color = (
        np.interp(survey["z_heliocentric"], band["redshift"], band[name]) for name in ("c2", "c3")
    )
    depth = {"m_cut": own["est_mobs_cuts"], "sigma_cut": own["est_mobs_sigmas"]}
    return depth | {"cut_offset": offset, "cut_color": color}
