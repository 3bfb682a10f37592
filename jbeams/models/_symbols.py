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
    "non_ia_trend": r"\mathrm{d}\Delta\mu_\mathrm{non\,Ia}/\mathrm{d}z",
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
    "step_mass": r"\log_{10} M_\mathrm{step}",
    "step_ratio": r"g_\mathrm{host}",
    "step_ratio_cluster": r"g_\mathrm{cluster}",
    "scatter_share": r"f_\mathrm{int}",
    "redshift_density": r"\ln n(z)",
    "partial_corr_x1_c": r"\rho(x_1, c \mid m_B)",
    "simulation_pull": r"\xi_\mathrm{sim}",
    "x_share": "f_x",
    "x_corr": r"\rho_x",
    "shift": r"\Delta P",
}
_LETTERS = {"alpha": r"\alpha", "beta": r"\beta", "mu": r"\mu", "sigma": r"\sigma", "fraction": "f"}
_VARIABLES = {"mB": "m_B", "x1": "x_1", "c": "c", "x": "x", "y": "y", "dust": "E"}
_MOMENTS = {"mean": r"\langle {} \rangle", "sd": r"\sigma({})", "skew": r"\delta({})"}
_GROUPS = {"outlier": "out", "non_ia": r"non\,Ia", "wrong_host": r"wrong\,host"}


def usual_label(name: str) -> dict[str, str]:
    """Returns any `symbol` and `unit`. Words such as slope and intercept need none."""
    if name in _IN_MAGNITUDES:
        return {"symbol": _IN_MAGNITUDES[name], "unit": "mag"}
    if name in _OTHERS:
        return {"symbol": _OTHERS[name]}
    if found := re.fullmatch(f"({'|'.join(_LETTERS)})(?:_([a-z]+))?", name):
        return {"symbol": _LETTERS[found[1]] + (rf"_\mathrm{{{found[2]}}}" if found[2] else "")}
    return _of_a_population(name)


def _of_a_population(name: str) -> dict[str, str]:
    group = next((key for key in _GROUPS if name.startswith(key)), "")
    words = name.removeprefix(group).strip("_").split("_")
    variables = [_VARIABLES[word] for word in words if word in _VARIABLES]
    variables += ["z"] * (group == "wrong_host")
    if words[0] == "corr" and len(variables) == 2:
        return {"symbol": rf"\rho({', '.join(variables)})"}
    if len(variables) != 1:
        return {}
    if words[-1] == "break":
        return {"symbol": rf"{variables[0]}^\mathrm{{break}}"}
    if (moment := next((word for word in words if word in _MOMENTS), None)) is None:
        return {}
    kind = _GROUPS.get(group, words[-1] * (words[-1] in {"fast", "slow"}))
    symbol = _MOMENTS[moment].format(variables[0]) + rf"_\mathrm{{{kind}}}" * bool(kind)
    return {"symbol": symbol} | ({"unit": "mag"} if "mB" in words else {})
