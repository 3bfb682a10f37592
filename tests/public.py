"""The public catalogues that tests read. `python -m tests.public FOLDER` fetches those it can."""

import sys
from pathlib import Path
from typing import NamedTuple

import pytest

from jbeams.tables._releases import RELEASES, download, keep

FOLDERS = {
    "union3": "union3",
    "union3.1": "union3",
    "jla": "jla",
    "pantheon-plus": "pantheon_plus",
    "pantheon-plus-mock": "pantheon_plus",
    "des-dovekie": "des_dovekie",
    "desi-dr2": "probes/bao/desi_bao_dr2",
    "sdss": "probes/bao",
}
BUILT = {"light_curves.csv": "union3.csv", "systematics.csv.gz": "union3_systematics.csv.gz"}


class Folder(NamedTuple):
    """A test that asks it for a file that is absent is skipped."""

    path: Path

    def __truediv__(self, name):
        if not (self.path / name).exists():
            pytest.skip(f"no {self.path / name}; make test-data fetches what is published")
        return self.path / name


def fetch(root):
    for name, folder in FOLDERS.items():
        release = RELEASES[name]
        published = root / folder / ("release" if release.build else "")
        download(release, published)
        for table, content in (release.build(published) if release.build else {}).items():
            keep(content, root / folder / BUILT[table])
        print(f"{root / folder}: {release.description} ({release.credit})")


if __name__ == "__main__":
    fetch(Path(sys.argv[1]))
