"""Today's code against the last release, in fresh processes that take turns.

The release is unpacked from git, and runs on the same packages.
"""

import compileall
import json
import shutil
import subprocess
import tarfile
import tempfile
from pathlib import Path

import pandas as pd
from timing import measure, show

COMMIT = "db9a46c"
ROOT = Path(__file__).resolve().parent.parent
VERSIONS = ("released", "today")


class Rivals:
    def __init__(self, scratch):
        self.scratch = Path(scratch)
        archive = self.scratch / "release.tar"
        subprocess.run(["git", "archive", "-o", archive, COMMIT, "jbeams"], cwd=ROOT, check=True)
        with tarfile.open(archive) as files:
            files.extractall(self.scratch / "released", filter="data")
        shutil.copytree(ROOT / "jbeams", self.scratch / "today/jbeams")
        compileall.compile_dir(self.scratch, quiet=1)  # as an installed package is

    def importing(self, version):
        return {"PYTHONPATH": str(self.scratch / version), "PYTHONSAFEPATH": "1"}

    def command(self, version, *arguments, cache=None):
        """Returns its cost and its summary. Compiled programs go to a new folder, or `cache`."""
        out = Path(tempfile.mkdtemp(dir=self.scratch))
        environment = self.importing(version) | {
            "JAX_ENABLE_COMPILATION_CACHE": "true",
            "JAX_COMPILATION_CACHE_DIR": str(cache or tempfile.mkdtemp(dir=self.scratch)),
        }
        cost = measure(["-m", "jbeams", *arguments, "--out", out], None, environment, (0, 3))
        return cost, json.loads((out / "summary.json").read_text())

    def in_turns(self, once, repeats):
        """Shows and returns a table of what `once(version, seed)` gives."""
        rows = {(each, seed): once(each, seed) for seed in range(repeats) for each in VERSIONS}
        show(table := pd.DataFrame(rows).T.infer_objects().sort_index())
        return table
