"""Formats that are recognised, so that an error can name them, but not read."""

import re

from jbeams._errors import InputError

_UNPACK = "Unpack it first. Only gzip is read as it is."
_SAVE = "Save its table as CSV, FITS or Parquet."

_BINARY = {
    rb"\xd0\xcf\x11\xe0": ("an old or encrypted Excel file", "Save it as xlsx or CSV."),
    rb"\x89HDF\r\n": ("an HDF5 or netCDF file", _SAVE),
    rb"CDF[\x01\x02\x05]": ("a netCDF file", _SAVE),
    rb"\x93NUMPY": ("a NumPy array", f"{_SAVE} A covariance goes after --cov."),
    rb"ARROW1\0|FEA1\0": ("a Feather or Arrow file", _SAVE),
    rb"SQLite format 3": ("an SQLite database", _SAVE),
    rb"\x80[\x02-\x05]": ("a Python pickle", _SAVE),
    rb"RD[XAB][23]\n|X\n\0\0\0[\x02\x03]": ("an R data file", "Save it with write.csv."),
    rb"root\0": ("a ROOT file", _SAVE),
    rb"#ASDF ": ("an ASDF file", _SAVE),
    rb"MATLAB \d\.\d MAT": ("a MATLAB file", _SAVE),
    rb"%PDF-": ("a PDF document", "Give the paper's machine-readable table, or its LaTeX."),
    rb"BZh\d1AY": ("packed by bzip2", _UNPACK),
    rb"\xfd7zXZ": ("packed by xz", _UNPACK),
    rb"\x28\xb5\x2f\xfd": ("packed by zstd", _UNPACK),
    rb".{257}ustar[\0 ]": ("a tar archive", _UNPACK),
    rb"PK\x03\x04.{26}mimetypeapplication/vnd\.oasis": ("an OpenDocument file", _SAVE),
    rb"PK\x03\x04.{26}\w+\.npy": ("a NumPy archive", f"{_SAVE} A covariance goes after --cov."),
}
_TEXT = {
    rb"version https://git-lfs": ("a Git LFS pointer", "Get the file itself with git lfs pull."),
    rb"\s*(<\?xml[^>]*>\s*)?<(?i:!doctype html|html|table)\b": (
        "an HTML page",
        "If it was meant to be a download, get the raw file.",
    ),
    rb"\s*<\?xml": ("XML, and no VOTable", _SAVE),
    rb'\s*(\[\s*)?\{\s*"[^"\n]*"\s*:|\s*\[\s*\[': ("JSON", _SAVE),
    rb".*?\nVARLIST:": ("an SNANA light curve", "Give a table of light-curve fits, as in FITRES."),
}
_START = 2**14


def refuse_unread_binary(data: bytes, source: str) -> None:
    _refuse(_BINARY, data, source)


def refuse_unread_text(data: bytes, source: str) -> None:
    _refuse(_TEXT, data, source)


def _refuse(formats: dict[bytes, tuple[str, str]], data: bytes, source: str) -> None:
    for pattern, (name, remedy) in formats.items():
        if re.match(pattern, data[:_START], re.DOTALL):
            raise InputError(f"{source} is {name}, which is not read as a table. {remedy}")
