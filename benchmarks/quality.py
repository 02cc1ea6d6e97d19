"""Prints how well `quality` and `confidence` rank right outlines above wrong ones, on `val`."""

import argparse

import geopandas
import numpy as np
import pandas
from scipy.stats import rankdata

from benchmarks.sites import Site, from_arguments, print_row

_SITES = ("kampala", "xbd", "rio", "indonesia", "banepa", "christchurch", "herault", "tyrol")


def auc(values: np.ndarray, is_right: np.ndarray) -> float:
    """The chance that a right outline has a higher value than a wrong one."""
    right, wrong = is_right.sum(), (~is_right).sum()
    return float((rankdata(values)[is_right].sum() - right * (right + 1) / 2) / (right * wrong))


def outcomes(site: Site, model: str) -> pandas.DataFrame:
    """Each found building's fields, and whether it matches a label."""
    rows = []
    for path in sorted(site.predict(model).glob("*.gpkg")):
        found = geopandas.read_file(path, layer="buildings")
        truth = next((site.data / "labels").glob(f"{path.stem}.*"))
        matches = site.folder("matches") / "one.gpkg"
        site.score(path, matches, truth)
        judged = geopandas.read_file(matches, layer="matches").to_crs(found.crs)
        points = found.set_geometry(found.representative_point())
        rows.append(
            points.sjoin(judged[judged.status != "missed"][["status", "geometry"]]).to_wkb()
        )
    return pandas.concat(rows)


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.quality", description=__doc__)
    with from_arguments(parser, _SITES) as (arguments, sites):
        tables = [outcomes(site, arguments.model) for site in sites]
    print_row(f"`{arguments.model}`", [*arguments.sites, "mean"], is_header=True)
    rights = [(table.status == "matched").to_numpy() for table in tables]
    rows = {
        f"AUC of `{field}`": [auc(t[field], right) for t, right in zip(tables, rights, strict=True)]
        for field in ("quality", "confidence")
    }
    rows["Mean `quality`"] = [table.quality.mean() for table in tables]
    rows["Precision"] = [right.mean() for right in rights]
    for title, values in rows.items():
        print_row(title, (f"{value:.2f}" for value in (*values, np.mean(values))))


if __name__ == "__main__":
    main()
