"""Public catalogues, pinned by commit and by hash."""

import gzip
import os
import tempfile
import urllib.parse
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from jbeams._errors import InputError, suggestion
from jbeams.tables import _union3

MIRROR = "JBEAMS_MIRROR"
"""An environment variable with an address to use in place of `_HOST`."""

_HOST = "https://raw.githubusercontent.com"
_COBAYA = "CobayaSampler/sn_data/61d96434cafc2770928322c38e5a750e686368ae"
_PANTHEON = "PantheonPlusSH0ES/DataRelease/c447f0fea703fcd0fff57de5000947b5ca81286b/Pantheon+_Data"
_BAO = "CobayaSampler/bao_data/bb0c1c9009dc76d1391300e169e8df38fd1096db"
_DES = "des-science/DES-SN5YR/f694603d1d7039e333ab11f7b42f5ab4b046e3ba/4_DISTANCES_COVMAT"


class Release(NamedTuple):
    """A published catalogue.

    Attributes:
        files: Their SHA-256, by their paths below `folder`.
        commands: They follow `jbeams fit`, and name what `fetched` gives by its place.
        build: If the files are not tables yet: makes those, by name, from the files' folder.
    """

    description: str
    credit: str
    folder: str
    files: dict[str, str]
    commands: tuple[str, ...]
    build: Callable[[Path], dict[str, bytes]] | None = None


RELEASES = {
    "union3.1": Release(
        "2,085 light-curve fits and 515 systematics",
        "Hoyt et al. 2026; Rubin, Hoyt, Aldering & Perlmutter 2026",
        _union3.FOLDER,
        _union3.FILES,
        ("unity-dust {0} --systematics {1}",),
        _union3.tables,
    ),
    "union3": Release(
        "22 distance nodes and their covariance",
        "Rubin et al. 2023",
        f"{_COBAYA}/Union3",
        {
            "lcparam_full.txt": "a840fe71c606bda11b869dbfcacc21c0199a5dc393f3790d10a7b58de97deae7",
            "mag_covmat.txt": "64c79abd24bf5154bc1e38ad0c031e31dd6247cdcc5ca930829698169809a146",
        },
        ("hubble {0} --cov {1}",),
    ),
    "jla": Release(
        "740 light-curve fits",
        "Betoule et al. 2014",
        f"{_COBAYA}/JLA",
        {"jla_lcparams.txt": "bae75653debe24058fef0fc5acaca844e9d069224c1a23d4c6a93fd60822d6ad"},
        ("tripp {0}",),
    ),
    "pantheon-plus": Release(
        "1,701 distances and their covariance",
        "Scolnic et al. 2022; Brout et al. 2022; Riess et al. 2022",
        f"{_PANTHEON}/4_DISTANCES_AND_COVAR",
        {
            "Pantheon+SH0ES.dat": (
                "1cb0fc379ef066afdc2ffd1857681cc478024570d8a3eba284fb645775198cf8"
            ),
            "Pantheon+SH0ES_STAT+SYS.cov": (
                "abf806d966485e64afdb359c87bffc0ecc00d05eff0a31ced66f247385df0fdc"
            ),
        },
        (
            "hubble {0} --cov {1} --set 'cuts.z=[0.01,3]'",
            "hubble {0} --cov {1} --set 'cuts.z=[0.01,3]' --set calibrators=true",
        ),
    ),
    "pantheon-plus-mock": Release(
        "3,235 simulated light-curve fits",
        "Brout et al. 2022",
        f"{_PANTHEON}/6_SIMULATIONS/LCFITS",
        {"SIM_0001.FITRES.gz": "2a26a338dfe2549b969ef57c98e0f429cc4d0c798d045d4b72a44f7146e3ca2b"},
        (
            "unity-dust {0} --set 'cuts.z=[0.01,3]' --set 'cuts.c=[-0.3,0.3]' "
            "--set 'cuts.x1=[-3,3]'",
        ),
    ),
    "des-dovekie": Release(
        "1,820 distances, covariances and light-curve fits",
        "DES Collaboration 2024; Popovic et al. 2026",
        _DES,
        {
            "DES-Dovekie_HD.csv": (
                "2f57019d783eaa976df80a41b0054171a2d994ee9808d715ce850c2df5720aaf"
            ),
            "DES-Dovekie_Metadata.csv": (
                "45ad71f8470eaecfe2b386699ef66b26b0717c50f445d5f32941988d32c75388"
            ),
            "STATONLY.npz": "ba596d4f035530e53bf5bf2c24359e2dc00ef6449661a30c83bdbe50ae26f6b2",
            "STAT+SYS.npz": "ffd3124b32148b1372bd95fda9299269f0352a9f8eee02d416c610e38495463b",
        },
        ("hubble {0} --cov {3}", "unity-dust {1} --set columns.prob=PROB_SNNV19"),
    ),
    "desi-dr2": Release(
        "13 BAO distances and their covariance",
        "DESI Collaboration 2025",
        f"{_BAO}/desi_bao_dr2",
        {
            "desi_gaussian_bao_ALL_GCcomb_mean.txt": (
                "9ac154ab583ce759c0f7eef3c978c7c70a6ead2d18774caceadf1a350a640585"
            ),
            "desi_gaussian_bao_ALL_GCcomb_cov.txt": (
                "252a143274c8a07c78694c119617d36594f6d7965d00319ca611c6ffb886e509"
            ),
        },
        ("bao {0}",),
    ),
    "sdss": Release(
        "8 BAO distances of BOSS and eBOSS, and their covariances",
        "Alam et al. 2017; Alam et al. 2021",
        _BAO,
        {
            "sdss_DR12_LRG_BAO_DMDH.dat": (
                "ccdbe5ad44016ea09e10e30f0178eb75b756417730b7b53c611ac896623c5f81"
            ),
            "sdss_DR12_LRG_BAO_DMDH_covtot.txt": (
                "fd2a67856f0ffa7267cff5245b579dcdb4b5cd461849377a2f8e9582a7679544"
            ),
            "sdss_DR16_LRG_BAO_DMDH.dat": (
                "b3317e7590799fad71a9a707023d0743c14d87399d6bb4129965d6a5732d91be"
            ),
            "sdss_DR16_LRG_BAO_DMDH_covtot.txt": (
                "1a45e106f8e2bbf8742a6c3d4a9c11bdc288801fc6824e0db8cfbab4290f6160"
            ),
            "sdss_DR16_QSO_BAO_DMDH.txt": (
                "9d3a43515d009d5c836728d4af1f1d02887fcdd874aba098c597f1f47693bbe6"
            ),
            "sdss_DR16_QSO_BAO_DMDH_covtot.txt": (
                "c0d8bab47132045139c5bbd0ebfd8464434e1354371ceeeca70bb90ecbcee383"
            ),
        },
        ("bao {0} --bao {2} --bao {4}",),
    ),
}


def release_named(name: str) -> Release:
    if name not in RELEASES:
        raise InputError(f"There is no release '{name}'. {suggestion(name, RELEASES)}")
    return RELEASES[name]


def fetched(release: Release, folder: Path) -> list[Path]:
    """Returns the files to fit. Any from which they are built stay in the subfolder `release`."""
    if release.build is None:
        return download(release, folder)
    download(release, folder / "release")
    tables = release.build(folder / "release")
    for name, content in tables.items():
        keep(content, folder / name)
    return [folder / name for name in tables]


def keep(content: bytes, path: Path) -> None:
    """Write a table, gzipped if its name says so. Another file of that name is never replaced."""
    from jbeams.tables._opening import content_of

    if path.exists():
        if content_of(str(path))[0] != content:
            raise InputError(f"{path} is not the table of this release. Move it, or give --out.")
        return
    with tempfile.TemporaryDirectory(dir=path.parent, prefix=".partial-") as aside:
        packed = gzip.compress(content, 6, mtime=0) if path.suffix == ".gz" else content
        (whole := Path(aside, path.name)).write_bytes(packed)
        whole.replace(path)


def download(release: Release, folder: Path) -> list[Path]:
    """A file that is there already is checked, and never replaced."""
    import pooch

    pooch.get_logger().setLevel("WARNING")
    host = os.environ.get(MIRROR, _HOST).rstrip("/")
    for name, expected in release.files.items():
        url = f"{host}/{urllib.parse.quote(f'{release.folder}/{name}')}"
        if (folder / name).is_file() and pooch.file_hash(str(folder / name)) != expected:
            raise InputError(f"{folder / name} is not the published file. Move it, or give --out.")
        try:
            pooch.retrieve(url, f"sha256:{expected}", Path(name).name, (folder / name).parent)
        except ValueError:
            raise InputError(f"{url} does not have the hash of the published file.") from None
        except OSError as error:
            raise InputError(f"{url} could not be fetched into {folder}: {error}") from None
    return [folder / name for name in release.files]
