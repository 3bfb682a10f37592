"""`regression` against SciPy's multivariate normal, quadrature, and the truth of simulations."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import jbeams
from jbeams.likelihood._simulator import MOST_ATTEMPTS, simulate
from jbeams.models import Line, Regression
from tests.support import SIGMAS, analysed, fit_quietly

VARIABLES = ["x1", "x2", "x3", "y"]
RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(RNG.normal(size=(6, 4)), columns=VARIABLES).assign(
    x1_err=RNG.uniform(0.2, 0.5, 6), x3_err=0.3, y_err=0.4, corr_x1_y=-0.5, corr_x3_x1=0.2
)
POINT = {
    "y_mean": 0.3,
    "slope": [1.0, -0.5, 0.8],
    "scatter": 0.4,
    "x_mean": [-0.5, 0.2, 0.0, 0.8, -0.3, 0.4],
    "x_sd": [0.7, 1.0, 1.2, 0.9, 0.6, 1.1],
    "x_corr": [0.3, -0.2, 0.5, 0.0, 0.4, -0.6],
    "x_share": [0.35, 0.65],
    "outlier_fraction": 0.2,
    "outlier_scatter": 1.5,
    "outlier_mean": -0.4,
}
QUICK = {"method": "map", "starts": 2}


def true_normals(kind):
    """For each component: the mean and covariance of the true (x, y)."""
    means, sds, partial = (np.reshape(POINT[n], (2, 3)) for n in ("x_mean", "x_sd", "x_corr"))
    slope = np.array(POINT["slope"]) * (kind != "detached")
    level = -0.4 if kind == "detached" else 0.3 - slope @ (POINT["x_share"] @ means)
    variance = {"inlier": 0.4**2, "widened": 0.4**2 + 1.5**2, "detached": 1.5**2}[kind]
    for mean, sd, (a, b, given) in zip(means, sds, partial, strict=True):
        c = a * b + given * np.sqrt((1 - a**2) * (1 - b**2))
        spread, onto = (
            np.outer(sd, sd) * [[1, a, b], [a, 1, c], [b, c, 1]],
            np.vstack([np.eye(3), slope]),
        )
        yield (
            np.r_[mean, level + slope @ mean],
            onto @ spread @ onto.T + np.diag([0, 0, 0, variance]),
        )


def errors_of(row):
    sd, corr = np.array([row.x1_err, 0, row.x3_err, row.y_err]), np.eye(4)
    corr[0, 3], corr[0, 2] = corr[3, 0], corr[2, 0] = -0.5, 0.2
    return corr * np.outer(sd, sd)


def density_and_share(row, kind, ends, lower):
    """Of one species: the density, or the mass between `ends` of y; and the share above `lower`."""
    density = share = 0
    for weight, (mean, cov) in zip(POINT["x_share"], true_normals(kind), strict=True):
        normal, x = stats.multivariate_normal(mean, cov + errors_of(row)), [row.x1, row.x2, row.x3]
        own = normal.pdf([*x, row.y])
        if ends is not None:
            own = integrate.quad(lambda y, n=normal, x=x: n.pdf([*x, y]), *ends)[0]
        density += weight * own
        share += weight * stats.norm.sf(lower, mean[3], np.sqrt(normal.cov[3, 3]))
    return density, share


@pytest.mark.integration
@pytest.mark.filterwarnings("ignore:1 of 6 rows lack y")
@pytest.mark.parametrize(
    ("outliers", "prob"), [pytest.param("widened", None, marks=pytest.mark.slow), ("detached", 0.7)]
)
def test_everything_at_once_against_quadrature(outliers, prob):
    """Probabilities hold among the detected objects, and a fitted fraction before the cut."""
    table = TABLE.assign(upper_limit=[0, 1, 0, 0, 0, 0], lower_limit=[0, 0, 1, 0, 0, 0])
    table.loc[3, "y"], lower = np.nan, -1.6
    ranges = {1: (lower, table.y[1]), 2: (table.y[2], np.inf), 3: (lower, np.inf)}
    expected = 0
    for index, row in table.iterrows():
        both = [density_and_share(row, k, ranges.get(index), lower) for k in ("inlier", outliers)]
        densities, shares = np.transpose(both)
        if prob is None:
            expected += np.log(densities @ [0.8, 0.2] / (shares @ [0.8, 0.2]))
        else:
            expected += np.log(densities / shares @ [prob, 1 - prob])
    posterior = jbeams.build_posterior(
        Regression(components=2, outliers=outliers),
        table if prob is None else table.assign(prob=prob),
        selection={"lower": lower},
    )
    assert posterior.log_likelihood(POINT) == pytest.approx(expected, abs=1e-7)


@pytest.mark.integration
@pytest.mark.usefixtures("float64")
def test_a_cut_changes_the_shares_of_components_but_not_of_classified_species():
    count, lower, row = 20_000, 0.5, TABLE.iloc[0]
    table = TABLE.loc[[0] * count].assign(
        prob=0.7, **{v: RNG.uniform(1, 2, count) for v in VARIABLES}
    )
    model = Regression(components=2, outliers="detached")
    likelihood = analysed(model, table, selection={"lower": lower}).posterior.likelihood
    point = {name: np.asarray(value) for name, value in POINT.items()}
    drawn = simulate(jax.random.key(0), point, MOST_ATTEMPTS, likelihood)
    expected = []
    for prob, kind in ((0.7, "inlier"), (0.3, "detached")):
        tails = [
            stats.norm.sf(lower, m[3], np.hypot(c[3, 3] ** 0.5, row.y_err))
            for m, c in true_normals(kind)
        ]
        expected += list(
            prob * np.multiply(tails, POINT["x_share"]) / np.dot(tails, POINT["x_share"])
        )
    assert drawn["y"].min() > lower
    assert (
        stats.chisquare(np.bincount(drawn["true_species"]), count * np.array(expected)).pvalue
        > 1e-4
    )


@pytest.mark.usefixtures("float64")
def test_true_values_follow_their_conditional_normal():
    count, row = 20_000, TABLE.iloc[0]
    model = Regression(x=tuple(VARIABLES[:3]), components=2, outliers="widened", weights="global")
    columns = TABLE.rename(columns={"corr_x3_x1": "corr_x1_x3"}).iloc[0].items()
    data = jbeams.Data({role: np.full(count, v) for role, v in [*columns, ("drawn_species", 3)]})
    drawn = jax.jit(model.draw_latents)(
        jax.random.key(0), {n: np.asarray(v) for n, v in POINT.items()}, data
    )
    _, (mean, cov) = true_normals("widened")
    gain = cov @ np.linalg.inv(cov + errors_of(row))
    free, values = [0, 2, 3], np.array([drawn[role] for role in VARIABLES]).T
    misses = values - mean - gain @ (row[VARIABLES].to_numpy() - mean)
    pulls = np.linalg.solve(
        np.linalg.cholesky((cov - gain @ cov)[np.ix_(free, free)]), misses.T[free]
    )
    np.testing.assert_allclose(pulls @ pulls.T / count, np.eye(3), atol=SIGMAS * (2 / count) ** 0.5)
    np.testing.assert_allclose(drawn["x2"], row.x2)


def points(count=150, scatter=1.0, x_err=0.5, seed=1):
    rng = np.random.default_rng(seed)
    true = rng.normal(0, 2, count)
    y = 1 + true + rng.normal(0, np.hypot(scatter, 0.1), count)
    return pd.DataFrame(
        {"x": true + rng.normal(0, x_err, count), "y": y, "x_err": x_err, "y_err": 0.1}
    )


@pytest.mark.integration
@pytest.mark.parametrize(("scale", "offset"), [(1e44, 3e44), (1e-30, 0), (1, 2_460_000.5)])
def test_units_and_offsets_do_not_matter(scale, offset):
    table = points()
    moved = table.assign(x=scale * table.x + offset, x_err=scale * table.x_err)
    plain, other = (fit_quietly(Regression(), t, latents=True) for t in (table, moved))
    assert (other.converged, other.fits_data, other.warnings) == (True, True, [])
    first, second = (result.summary().loc["slope"] for result in (plain, other))
    assert (
        abs(second["mean"] * scale - first["mean"])
        < SIGMAS * first["sd"] * (2 / first["ess"]) ** 0.5
    )
    columns = ["mean", "low", "high", "line_low"]
    expected, found = plain.predict(1.0)[columns], other.predict(scale + offset)[columns]
    np.testing.assert_allclose(found, expected, atol=0.02)
    true_x = other.inference_data.latent["x"].values
    assert np.std((true_x - offset) / scale - table.x.to_numpy()) == pytest.approx(0.5, rel=0.2)


@pytest.mark.integration
def test_asymmetric_errors_leave_no_bias():
    count, rng = 40_000, np.random.default_rng(2)
    true = rng.normal(size=count)
    table = pd.DataFrame({"x": true, "y": 1 + 2 * true + rng.normal(0, 0.3, count)})
    for role in ("x", "y"):
        low, high = rng.uniform(0.2, 0.4, count), rng.uniform(0.12, 0.2, count)
        side = np.where(rng.uniform(size=count) < low / (low + high), -low, high)
        table[role] -= side * np.abs(rng.normal(size=count))
        table[f"{role}_err_low"], table[f"{role}_err_high"] = low, high
    averaged = table[["x", "y"]].assign(
        **{f"{r}_err": table.filter(like=f"{r}_err").mean(axis=1) for r in "xy"}
    )
    truth = pd.Series({"intercept": 1, "slope": 2, "scatter": 0.3})
    right, wrong = (fit_quietly(Regression(), t, **QUICK).summary() for t in (table, averaged))
    assert ((right["mean"] - truth) / right["sd"]).abs().max() < SIGMAS
    assert ((wrong["mean"] - truth) / wrong["sd"]).abs().max() > 3 * SIGMAS


@pytest.mark.integration
def test_predictions_are_those_of_least_squares(command):
    """Without errors, and for many points, the textbook's intervals hold."""
    table = points(2000, x_err=0)[["x", "y"]]
    table.to_csv("points.csv", index=False)
    for settings in ((), ("--set", "prior.intercept=uniform(-9,9)")):
        assert (
            command("fit", "regression", "points.csv", *settings, "--out", "o", "--overwrite")[0]
            == 0
        )
        (found,) = json.loads(command("predict", "o", "-3", "--level", "0.95", "--json")[1])[
            "points"
        ]
        (slope, level), cov = np.polyfit(table.x, table.y, 1, cov=True)
        line_sd, scatter = np.sqrt([-3, 1] @ cov @ [-3, 1]), np.std(table.y - slope * table.x)
        assert found["line_sd"] == pytest.approx(line_sd, rel=SIGMAS / np.sqrt(2 * 1000))
        assert found["high"] == pytest.approx(level - 3 * slope + 1.96 * scatter, abs=0.01)
    assert "Give finite values of x" in command("predict", "o", "1,2")[2]


def test_columns_are_found_under_the_names_of_their_variables():
    table = points().rename(columns={"x": "logM", "x_err": "e_logM", "y": "L", "y_err": "L_err"})
    analysis = analysed(Regression(), table, columns={"x": "logM", "y": "L"})
    assert set(analysis.catalogue.headers.values()) == set(table)
    several = analysed(
        Regression(), table.assign(age=table.L**2), columns={"x": ["logM", "age"], "y": "L"}
    )
    assert {"slope[logM]", "slope[age]", "x_corr[logM,age]"} <= several.reported.keys()


@pytest.mark.parametrize(
    ("changes", "settings", "message"),
    [
        ({"corr_x3_y": 0.95}, {}, "cannot hold together"),
        ({"corr_x2_y": 0.1}, {}, "column 'x2_err' is missing"),
        ({"y_err_low": 0.1}, {}, "column 'y_err_high' is missing"),
        ({"x2": 1.0}, {}, "All rows have the same x2"),
        ({"x2": np.nan}, {}, "is not a finite number"),
        ({"prob_inlier": 0.5, "prob_outlier": 0.2}, {}, "must add up to 1"),
        ({"x2": TABLE.x2 + 2.4e6}, {"precision": "float32"}, "float32 cannot hold x2"),
        ({}, {"columns": {"x": ["x1", "y"]}}, "name each predictor once"),
    ],
)
def test_bad_input(changes, settings, message):
    with pytest.raises(jbeams.InputError, match=message):
        analysed(Regression(), TABLE.assign(**changes), **settings)


@pytest.mark.integration
@pytest.mark.parametrize(
    ("x_errors", "scatter", "x_err", "words"),
    [
        (False, 0, 0, None),
        (True, 0, 0.02, None),
        (False, 0.15, 0, "The points scatter by about 0.1"),
        (True, 1, 0.5, "The points scatter by about"),
        (False, 0, 0.2, "errors in column x_err matter"),
        (True, 0, 0.5, "biases the slope toward zero"),
    ],
)
def test_line_says_when_it_is_the_wrong_model(x_errors, scatter, x_err, words):
    table = points(scatter=scatter, x_err=x_err)
    table.loc[:44, "y"] = np.random.default_rng(3).normal(0, 4, 45)
    warnings = str(fit_quietly(Line(x_errors=x_errors), table, method="map").warnings)
    assert ("Fit the model regression" in warnings) == bool(words)
    assert (words or "") in warnings


@pytest.mark.integration
def test_line_does_not_take_limits_for_scatter():
    table = points(scatter=0, x_err=0).drop(columns="x_err")
    threshold = table.x + 1 + np.random.default_rng(4).uniform(-0.5, 1, 150)
    table = table.assign(upper_limit=table.y < threshold, y=np.maximum(table.y, threshold))
    assert "scatter by" not in str(fit_quietly(Line(), table, **QUICK).warnings)


@pytest.mark.integration
def test_the_scenario_is_fitted_by_its_own_settings(command):
    sim = ("sim.n=2000", "sim.limited=0.4", "sim.lower=-1")
    assert command("simulate", "regression", "--out", "p.csv", *(f"--set={s}" for s in sim))[0] == 0
    table = pd.read_csv("p.csv")
    assert (table.y.min() > -1, 0 < table.upper_limit.mean() < 0.4) == (True, True)
    fit = ("fit", "regression", "p.csv", "--config", "p.toml", "--method", "map", "--json")
    found = json.loads(command(*fit, "--set", "starts=1")[1])["parameters"]
    for name, truth in {"intercept": 1, "slope": 2, "scatter": 0.5, "x_sd": 1}.items():
        assert abs(found[name]["mean"] - truth) < SIGMAS * found[name]["sd"]


def test_given_x_is_a_truncated_regression_whatever_the_predictors_shape():
    x = np.random.default_rng(1).poisson(0.5, 400).astype(float)
    table = pd.DataFrame({"x": x, "y": np.random.default_rng(2).normal(1 - x)}).query("y > 0")
    (warning,) = analysed(Regression(), table, selection={"lower": 0}).catalogue.warnings
    assert "set given_x=true" in warning
    posterior = jbeams.build_posterior(Regression(given_x=True), table, selection={"lower": 0})
    mean = 0.7 - 0.9 * (table["x"] - table["x"].mean())
    expected = stats.truncnorm.logpdf(table["y"], -mean / 1.1, np.inf, mean, 1.1).sum()
    found = posterior.log_likelihood({"y_mean": 0.7, "slope": -0.9, "scatter": 1.1})
    assert found == pytest.approx(expected, abs=1e-8)


@pytest.mark.integration
def test_a_study_given_x_is_unbiased():
    design = {
        "x1": np.arange(300) % 3,
        "x2": np.linspace(0, 1, 300) ** 4,
        "y_err": np.full(300, 0.3),
    }
    truth = {"intercept": 1, "slope": [-0.5, 1], "scatter": 0.5}
    simulation = jbeams.study.Simulation(Regression(x=("x1", "x2"), given_x=True), design, truth)
    found = jbeams.study.run(simulation, 100, method="map", selection={"lower": 0}).summary()
    slopes = found.loc[["slope[x1]", "slope[x2]"]]
    assert np.all(slopes["bias"].abs() < SIGMAS * slopes["bias_err"])


@pytest.mark.integration
def test_one_detection_among_limits_is_fitted_with_a_warning():
    x = np.linspace(0, 1, 20)
    table = {"x": x, "y": np.cos(9 * x), "y_err": 0 * x + 0.1, "upper_limit": x > 0}
    assert "All but 1 of the 20" in " ".join(fit_quietly(Regression(), table, **QUICK).warnings)
