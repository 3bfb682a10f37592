"""Settings from a TOML file and from KEY=VALUE pairs."""

import copy
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from jbeams._configuration import checked
from jbeams._errors import InputError
from jbeams.analysis._settings import Settings
from jbeams.fitting._arguments import FILE_KEYS
from jbeams.fitting._fingerprint import CLASSES
from jbeams.likelihood._contract import Model
from jbeams.models._registry import model_named
from jbeams.probes._settings import SWITCHES
from jbeams.results._folder import FORMAT, require_format

# Their keys hold names from the data, such as a sample's, in which a dot divides nothing.
_OPEN_SECTIONS = ("columns.", "cuts.", "fix.", "prior.", "sweep.", "truth.")


def read_config(path: Path) -> dict[str, Any]:
    """A relative path in it starts from its own folder."""
    try:
        config = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise InputError(f"{path} is not valid TOML: {error}.") from None
    require_format(config.pop("format", FORMAT), path)
    if CLASSES in config:
        raise InputError(
            f"{path} is of a fit with classes of your own ({config[CLASSES]}), which only Python "
            "can repeat. To fit with the built-in ones instead, remove that line."
        )
    if "terms" in config:
        raise InputError(
            f"{path} is of a fit with further terms ({config['terms']}), which only Python can "
            "repeat. To fit without them, remove that line."
        )
    for key in ("data", *FILE_KEYS):
        if isinstance(config.get(key), str):
            config[key] = str(path.parent / config[key])
        elif key.startswith("bao") and isinstance(config.get(key), list):
            config[key] = [each and str(path.parent / str(each)) for each in config[key]]
    return config


def model_and_settings(name: str, config: dict[str, Any]) -> tuple[Model, Settings]:
    kind = model_named(name)
    if (stated := config.pop("model", name)) != name:
        raise InputError(f"The settings are for the model '{stated}', not '{name}'.")
    own = {key: config.pop(key) for key in kind.model_fields if key in config}
    return checked(kind, own), checked(
        Settings, config, [*kind.model_fields, *FILE_KEYS, *SWITCHES]
    )


def overruled(
    config: Mapping[str, Any], assignments: Iterable[str], flags: Mapping[str, Any]
) -> dict[str, Any]:
    """Returns a file's settings under those of the command line. New BAO drop its `bao_cov`."""
    found = copy.deepcopy({key: value for key, value in config.items() if key != "loo"})
    apply_assignments(found, assignments)
    found |= {key: value for key, value in flags.items() if value is not None}
    # A saved fit records that it computed PSIS-LOO unasked, which the mode alone cannot.
    if "loo" in config and (found.get("method") != "map" or config.get("method") == "map"):
        found.setdefault("loo", config["loo"])
    if found.get("bao") is False:
        found["bao"] = []
    if found.get("bao") != config.get("bao") and found.get("bao_cov") == config.get("bao_cov"):
        found.pop("bao_cov", None)
    return found


def apply_assignments(config: dict[str, Any], assignments: Iterable[str]) -> None:
    """A value is read as TOML, or else taken as a string."""
    for assignment in assignments:
        key, equals, text = (part.strip() for part in assignment.partition("="))
        if not (key and equals):
            raise InputError(f"--set {assignment}: write KEY=VALUE, as in fix.omega_m=0.3.")
        try:
            value = tomllib.loads(f"value = {text}")["value"]
        except tomllib.TOMLDecodeError:
            value = text
        assign(config, key, value)


def assign(config: dict[str, Any], key: str, value: Any) -> None:
    """Set a dotted key."""
    *sections, name = key.split(".", 1 if key.startswith(_OPEN_SECTIONS) else -1)
    table = config
    for section in sections:
        table = table.setdefault(section, {})
        if not isinstance(table, dict):
            raise InputError(f"Setting {key}: {section} is one value, and has no '{name}'.")
    table[name.strip("\"'")] = value
