"""Damaged files must give a table, a matrix or an InputError, and nothing else.

python -m tests.tables.fuzzing SECONDS [PARSER]...
"""

import contextlib
import itertools
import random
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from astropy.io import fits

import jbeams
from jbeams.probes import BAO
from tests.tables.test_dialects import COLUMNS, FORMS, FRAME, written
from tests.tables.test_spellings import SAVED, SPELLINGS, prepared

WORDS = [
    *(bytes([code]) for code in b'\n\r\t "#,;|&$%{}[]\\.-+eE019:<>=\0'),
    *map(str.encode, ["  ", "\n\n", "---", "nan", "1e999", "é", "\u2212", "\xa0", "\u2028", "²"]),
    *(b"VARNAMES:", b"SN:", b"ROW:", b"sep=", b"\\\\", b"\\pm", b"\\hline", b"\\nodata", b"\\&"),
    *(b"\\multicolumn{1}", b"\\begin{tabular}", b"\\end{tabular}", b"9" * 30, b"(column 1)"),
    *map(str.encode, ["±", "+/-", "≤", "^{+1}_{-2}", "×10^", "(", ")", "Note:", "\\times", "l_y"]),
]
LATEX = ("latex", "aastex", "latex as typed")
LIBRARIES = ("ecsv", "mrt", "ipac", "votable tabledata", "votable binary2", "parquet", "xlsx")
MATRIX = np.array([[2.0, 0.5], [0.5, 1.0]])


def table(path):
    found = jbeams.read(path)
    assert len({len(cells) for cells in found.values()}) == 1
    jbeams.Catalogue(found, COLUMNS, drop_incomplete=True)


def relation(path):
    prepared(path, drop_incomplete=True, where="x_err != ''")


PARSERS = {
    "text": (
        table,
        [v for k, v in FORMS.items() if k not in LATEX + LIBRARIES] + ["1 2 3\n4 5 6\n"],
    ),
    "fixed-width": (
        table,
        [
            "name  band     y  y_err\nSN a  g     -0.5    0.1\nSN b         1.0    1.0\n",
            "#   y  y_err  note\n-----  -----  ----\n  0.5    0.1     a\n  1.5    0.2\n",
            FRAME.assign(note=["a", "", "c"]).to_string(),
        ],
    ),
    "latex": (table, [FORMS[name] for name in LATEX]),
    "libraries": (table, [FORMS[name] for name in LIBRARIES]),
    "cells": (
        relation,
        [SAVED[way](table) for table in SPELLINGS.values() for way in ("csv", "German", "LaTeX")],
    ),
    "bao": (BAO, ["0.4 10.3 0.2 DV_over_rs\n0.4 0.46 0.02 F_AP\n0.8 0.4 0.1 f_sigma8\n"]),
    "matrix": (
        jbeams.read_covariance,
        [
            "2\n2\n0.5\n0.5\n1\n",
            "# square\n2, 0.5\n0.5, 1D0\n",
            "2;0,5\r\n0,5;1\r\n",
            written(lambda stream: np.save(stream, MATRIX)),
            written(lambda stream: np.savez(stream, nsn=[2], cov=[2, 0.5, 1])),
            written(fits.PrimaryHDU(np.array([[0, 0.1, 0.2], [38, 2, 0.5], [40, 0.5, 1]])).writeto),
        ],
    ),
}


def damaged(content, rng):
    content = content.encode() if isinstance(content, str) else content
    for _ in range(rng.choice([1, 1, 2, 3, 8])):
        start, other = (rng.randint(0, len(content)) for _ in range(2))
        added = rng.choice(
            [b"", rng.choice(WORDS), rng.choice(WORDS), rng.randbytes(1), content[other:][:40]]
        )
        lost = rng.choice([0, 0, 1, len(added), rng.randint(0, 40)])
        content = content[:start] + added + content[start + lost :]
    return content


def fuzz(parser, seeds):
    """How many files were tried. An error gets a note of the one that raised it."""
    (parse, samples), count = PARSERS[parser], 0
    with tempfile.TemporaryDirectory() as folder:
        for seed in seeds:
            rng, count = random.Random(seed), count + 1
            (path := Path(folder, "file")).write_bytes(content := damaged(rng.choice(samples), rng))
            try:
                with contextlib.suppress(jbeams.InputError):
                    parse(path)
            except Exception as error:
                error.add_note(f"{parser}, seed {seed}: {content!r}")
                raise
    return count


if __name__ == "__main__":
    for name in sys.argv[2:] or PARSERS:
        end, seeds = time.monotonic() + float(sys.argv[1]), itertools.count(time.time_ns())
        print(
            name, fuzz(name, itertools.takewhile(lambda _, end=end: time.monotonic() < end, seeds))
        )
