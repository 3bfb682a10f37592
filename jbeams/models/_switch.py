"""Settings that choose among several forms of an ingredient."""

from typing import Any

import pydantic


def switch(on: str) -> Any:
    """Lets a choice among several forms of an ingredient also be true or false."""
    return pydantic.BeforeValidator(lambda v: (on if v else "none") if isinstance(v, bool) else v)
