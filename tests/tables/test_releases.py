"""The public releases: reading them as published, and fetching them."""

import hashlib
import shlex
import shutil
from pathlib import Path

import pandas as pd
import pytest

import jbeams
from jbeams import models
from jbeams.tables._releases import MIRROR, RELEASES, Release
from tests import public
from tests.support import analysed, serving

DES = "des_dovekie/DES-Dovekie_"


@pytest.mark.parametrize(
    ("path", "cov", "model", "count", "taken"),
    [
        ("union3/union3.csv", None, models.Unity(), 2085, {"z": "z"}),
        ("union3/lcparam_full.txt", "mag_covmat.txt", models.Hubble(), 22, {"mu": "mb"}),
        ("union21/union21.csv", None, models.Unity(), 592, {"mB": "mB"}),
        ("jla/jla_lcparams.txt", None, models.Tripp(), 740, {"mass": "3rdvar"}),
        (f"{DES}HD.csv", "STATONLY.npz", models.Hubble(), 1820, {"name": "CID", "z": "zHD"}),
        (f"{DES}Metadata.csv", None, models.UnityDust(), 1820, {"z": "zHD"}),
        ("pantheon_plus/SIM_0001.FITRES.gz", None, models.UnityDust(), 3235, {"z": "zHD"}),
        ("pantheon_plus/Pantheon+SH0ES.dat", None, models.UnityDust(), 1701, {"mB": "mB"}),
        ("pantheon_plus/Pantheon+SH0ES.dat", None, models.Hubble(), 1701, {"mu": "MU_SH0ES"}),
        ("hogg/table1.csv", None, models.Line(), 20, {"y_err": "y_err"}),
    ],
)
def test_each_is_read_without_settings(public_data, path, cov, model, count, taken):
    matrix = cov and jbeams.read_covariance((public_data / path).with_name(cov))
    classifier = {"prob": "PROB_SNNV19"} if "Metadata" in path else {}
    analysis = analysed(model, jbeams.read(public_data / path), cov=matrix, columns=classifier)
    assert analysis.n_objects == count
    assert taken.items() <= analysis.catalogue.headers.items()


def test_pantheon_without_its_covariance_is_warned_of(public_data):
    analysis = analysed(
        models.Hubble(), jbeams.read(public_data / "pantheon_plus/Pantheon+SH0ES.dat")
    )
    repeats, errors = analysis.catalogue.warnings
    assert repeats.startswith("158 of 1701 rows repeat an earlier name")
    assert "MU_SH0ES_ERR_DIAG are meant for plots" in errors


def test_the_pinned_hashes_are_those_of_the_published_files(public_data):
    pinned = {
        name: digest for release in RELEASES.values() for name, digest in release.files.items()
    }
    here = [path for path in public_data.path.glob("*/*") if path.name in pinned]
    assert len(here) >= 8
    for path in here:
        assert hashlib.sha256(path.read_bytes()).hexdigest() == pinned[path.name]


@pytest.fixture
def served(command, tmp_path, monkeypatch):
    """The file of the release `toy`, on a server of the test's own."""
    path = tmp_path / "server/owner/data+more/toy+1.csv"
    path.parent.mkdir(parents=True)
    path.write_bytes(Path("beams.csv").read_bytes())
    files = {path.name: hashlib.sha256(path.read_bytes()).hexdigest()}
    toy = Release("a toy", "this test", "owner/data+more", files, ("beams {0} --method map",))
    monkeypatch.setitem(RELEASES, "toy", toy)
    with serving(tmp_path / "server") as address:
        monkeypatch.setenv(MIRROR, address)
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        yield path


def test_fetch_prints_a_command_that_works(command, served):
    assert all(name in command("fetch")[1] for name in RELEASES)
    status, out, _ = command("fetch", "toy", "--out", "my data")
    assert (status, command(*shlex.split(out)[1:])[0]) == (0, 0)
    served.unlink()
    assert command("fetch", "toy", "--out", "my data")[:2] == (0, out)


@pytest.mark.filterwarnings("ignore::ResourceWarning")
def test_fetch_keeps_nothing_wrong_and_replaces_nothing(command, served):
    def refusal(name="toy"):
        status, _, err = command("fetch", name)
        assert status == 2
        return err

    assert "Did you mean 'jla'" in refusal("jal")
    served.write_text("tampered")
    assert "does not have the hash" in refusal()
    served.unlink()
    assert "404" in refusal()
    assert list(Path("toy").iterdir()) == []
    Path("toy", served.name).write_text("mine")
    assert "is not the published file" in refusal()
    assert Path("toy", served.name).read_text() == "mine"


@pytest.mark.integration
def test_union31_is_built_from_its_published_files(command, public_data, tmp_path, monkeypatch):
    mirror = tmp_path / "server" / RELEASES["union3.1"].folder
    shutil.copytree(public_data / "union3/release", mirror)
    with serving(tmp_path / "server") as address:
        monkeypatch.setenv(MIRROR, address)
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        status, out, err = command("fetch", "union3.1")
    ours = ["union3.1/light_curves.csv", "union3.1/systematics.csv.gz"]
    assert (status, out) == (0, "jbeams fit unity-dust {} --systematics {}\n".format(*ours))
    assert "Hoyt et al. 2026" in err
    for built, name in zip(ours, ("union3.csv", "union3_systematics.csv.gz"), strict=True):
        pd.testing.assert_frame_equal(
            pd.read_csv(built), pd.read_csv(public_data / "union3" / name), rtol=1e-6, atol=1e-15
        )


def test_a_built_table_replaces_no_other_file(command, served, monkeypatch):
    def build(folder):
        return {"table.csv.gz": (folder / served.name).read_bytes()}

    monkeypatch.setitem(RELEASES, "toy", RELEASES["toy"]._replace(build=build))
    assert [command("fetch", "toy")[0] for _ in range(2)] == [0, 0]
    assert len(pd.read_csv("toy/table.csv.gz")) == 1010
    Path("toy/table.csv.gz").write_text("mine")
    assert "is not the table of this release" in command("fetch", "toy")[2]
    assert Path("toy/table.csv.gz").read_text() == "mine"


def test_the_tests_own_data_can_be_fetched(served, monkeypatch, tmp_path):
    monkeypatch.setattr(public, "FOLDERS", {"toy": "toys"})
    public.fetch(tmp_path / "data")
    folder = public.Folder(tmp_path / "data")
    assert (folder / "toys" / served.name).read_bytes() == served.read_bytes()
    with pytest.raises(pytest.skip.Exception, match="make test-data"):
        folder / "absent.csv"
