"""The command `fetch`, which needs no JAX."""

import shlex
import sys
from pathlib import Path

from jbeams.tables._releases import RELEASES, fetched, release_named


def run_fetch(name: str | None, out: Path | None) -> int:
    if name is None:
        for key, release in RELEASES.items():
            print(f"{key:20}{release.description} ({release.credit})")
        return 0
    release = release_named(name)
    paths = fetched(release, out or Path(name))
    print(f"Fetched {release.description}. Cite {release.credit}. To fit:", file=sys.stderr)
    for command in release.commands:
        print("jbeams fit " + command.format(*(shlex.quote(str(path)) for path in paths)))
    return 0
