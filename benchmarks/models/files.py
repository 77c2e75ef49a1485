"""posteriordb's data and references, from the folder that ``$POSTERIORDB`` names.

That is a clone of posteriordb, or a folder of extracts: JSON files that each hold
``{"posterior": posteriordb's name, "data": {...}, "reference": {site: {"q05": [...], ...}}}``.
"""

import json
import os
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

Arrays = dict[str, np.ndarray]

_REMEDY = "Clone https://github.com/stan-dev/posteriordb, and set POSTERIORDB to its folder."


def clone() -> Path | None:
    """The clone's ``posterior_database``, which the variable may also name itself."""
    if not (named := os.environ.get("POSTERIORDB")):
        return None
    folder = Path(named).expanduser()
    return folder / "posterior_database" if (folder / "posterior_database").is_dir() else folder


def posterior(name: str) -> tuple[Arrays, dict[str, Arrays]]:
    """The data, and each site's quantiles; or its mean and SD, where no draws are published."""
    for path in sorted(clone().glob("*.json")) if clone() else []:
        extract = _read(path)
        if isinstance(extract, dict) and extract.get("posterior") == name:
            sites = extract["reference"]
            return _arrays(extract["data"], path), {k: _arrays(sites[k], path) for k in sites}
    entry = _published(f"posteriors/{name}.json")
    path = _in_clone(f"data/data/{entry['data_name']}.json.zip")
    data = _arrays(_read(path), path)
    name = entry["reference_posterior_name"]
    draws = f"reference_posteriors/draws/draws/{name}.json.zip"
    if (clone() / draws).is_file():
        chains = _published(draws)
        labels = list(chains[0])
        pooled = np.hstack([[chain[label] for label in labels] for chain in chains])
        summary = dict(zip(("q05", "q50", "q95"), np.quantile(pooled, [0.05, 0.5, 0.95], axis=1)))
    else:
        labels, mean = _moment("mean_value", name)
        summary = {"mean": mean, "sd": np.sqrt(_moment("mean_squared_value", name)[1] - mean**2)}
    sites = np.array([label.partition("[")[0] for label in labels])
    return data, {
        site: {key: values[sites == site] for key, values in summary.items()}
        for site in dict.fromkeys(sites.tolist())
    }


def traffic(data_dir: str | Path | None) -> Arrays:
    """``traffic_accident_nyc``, from the clone unless ``data_dir`` has it as nyc_traffic.json."""
    if data_dir is None or not (path := Path(data_dir, "nyc_traffic.json").expanduser()).is_file():
        path = _in_clone("data/data/traffic_accident_nyc.json.zip")
    content = _read(path)
    try:
        data = _arrays({key: content[key] for key in ("node1", "node2", "E", "y")}, path)
        tracts, paired = len(data["y"]), len(data["node1"]) == len(data["node2"])
    except (KeyError, TypeError) as error:
        raise ValueError(f"{path} is not traffic_accident_nyc: {error!r}. {_REMEDY}") from error
    known = np.isin(np.append(data["node1"], data["node2"]), np.arange(tracts) + 1).all()
    if data["E"].shape != (tracts,) or not (paired and known):
        raise ValueError(f"In {path}, E or the nodes do not match the {tracts} tracts. {_REMEDY}")
    return data


def _moment(kind: str, name: str) -> tuple[list[str], np.ndarray]:
    table = _published(f"reference_posteriors/summary_statistics/{kind}/{kind}/{name}.json")
    return table["names"], np.array(table[kind])


def _arrays(content: dict[str, Any], path: Path) -> Arrays:
    arrays = {}
    for key, values in content.items():
        try:
            arrays[key] = np.array(values, dtype=float)
        except (TypeError, ValueError) as error:
            raise ValueError(f"In {path}, {key} is not numeric: {error}. {_REMEDY}") from error
        if not np.isfinite(arrays[key]).all():
            raise ValueError(f"In {path}, {key} has missing or infinite values. {_REMEDY}")
    return arrays


def _in_clone(relative: str) -> Path:
    if (folder := clone()) is None or not (folder / relative).is_file():
        where = f"is not in {folder}" if folder else "is needed"
        raise FileNotFoundError(f"posteriordb's {relative} {where}. {_REMEDY}")
    return folder / relative


def _published(relative: str) -> Any:
    return _read(_in_clone(relative))


def _read(path: Path) -> Any:
    """A JSON file, or the one of the same name in a zip archive."""
    try:
        if path.suffix != ".zip":
            return json.loads(path.read_bytes())
        with zipfile.ZipFile(path) as archive:
            members = {Path(member).name: member for member in archive.namelist()}
            return json.loads(archive.read(members[path.stem]))
    except (KeyError, ValueError, zipfile.BadZipFile) as error:
        raise ValueError(f"Cannot read {path}: {error}. {_REMEDY}") from error
