"""The usual symbols and units of the built-in models' parameters, for figures and tables."""

import re

_IN_MAGNITUDES = {
    "abs_mag": "M_B",
    "offset": r"\Delta\mu",
    "distance_modulus": r"\mu",
    "distance_error": r"\delta\mu",
    "mass_step": r"\delta_\mathrm{host}",
    "fast_offset": r"\Delta M_\mathrm{fast}",
    "sigma_int": r"\sigma_\mathrm{int}",
    "sigma_int_fast": r"\sigma_\mathrm{int,fast}",
    "m_cut": r"m_\mathrm{cut}",
    "sigma_cut": r"\sigma_\mathrm{cut}",
    "dust_mean": r"\tau_E",
    "non_ia_shift": r"\Delta\mu_\mathrm{non\,Ia}",
    "non_ia_sigma": r"\sigma_\mathrm{non\,Ia}",
}
_OTHERS = {
    "beta_blue": r"\beta_\mathrm{B}",
    "beta_red": r"\beta_\mathrm{R}",
    "beta_red_low": r"\beta_\mathrm{R,low}",
    "beta_red_high": r"\beta_\mathrm{R,high}",
    "d_alpha": r"\Delta\alpha",
    "d_beta": r"\Delta\beta",
    "outlier_fraction": r"f_\mathrm{out}",
    "outlier_mean": r"\mu_\mathrm{out}",
    "outlier_scatter": r"\sigma_\mathrm{out}",
    "outlier_log_var": r"\ln V_\mathrm{out}",
    "wrong_host_fraction": r"f_\mathrm{wrong\,host}",
    "slow_fraction": r"f_\mathrm{slow}",
    "scatter": r"\sigma_\mathrm{int}",
    "shift": r"\Delta P",
}
_LETTERS = {"alpha": r"\alpha", "beta": r"\beta", "mu": r"\mu", "sigma": r"\sigma", "fraction": "f"}


def usual_label(name: str) -> dict[str, str]:
    """Any `symbol` and `unit`. Words such as slope and intercept need none."""
    if name in _IN_MAGNITUDES:
        return {"symbol": _IN_MAGNITUDES[name], "unit": "mag"}
    if name in _OTHERS:
        return {"symbol": _OTHERS[name]}
    if found := re.fullmatch(f"({'|'.join(_LETTERS)})(?:_([a-z]+))?", name):
        return {"symbol": _LETTERS[found[1]] + (rf"_\mathrm{{{found[2]}}}" if found[2] else "")}
    return {}
