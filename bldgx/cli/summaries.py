"""Each result on standard output, in words or as JSON."""

from __future__ import annotations

import json
import os
from collections.abc import Callable, Sequence
from dataclasses import asdict
from typing import Any, TypeVar

from bldgx import results
from bldgx.core.buildings import STATUSES
from bldgx.core.text import duration, km2, printable

T = TypeVar("T")


def show(result: T, summary: Callable[[T], str], as_json: bool) -> None:
    if as_json:
        fields: Any = result
        print(json.dumps(asdict(fields), indent=2, default=os.fspath, allow_nan=False))
    else:
        accounts = (f"  {account.summary}" for account in getattr(result, "inputs", ()))
        print(printable("\n".join([summary(result), *accounts])))


def table(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def vectorized(result: results.Vectorized, detail: str = "") -> str:
    count = f"{result.buildings:,} building{'' if result.buildings == 1 else 's'}"
    pace = f"{km2(result.area_km2)} in {result.seconds:,.1f} s"
    detail += f", {result.too_low:,} left out as too low" * bool(result.too_low)
    detail += f"\nUnder 2 m high, and so to be checked: {result.flat:,}" * bool(result.flat)
    return f"{count} ({result.area_m2:,.0f} m2) in {result.output}: {pace}{detail}"


def prediction(result: results.Prediction) -> str:
    resumed = f", resumed at {result.resumed:.0%}" if result.resumed else ""
    tiles = result.tiles_run + result.tiles_skipped
    notes = f", skipping {result.tiles_skipped:,} of {tiles:,} tiles as open land" * bool(
        result.tiles_skipped
    )
    return vectorized(
        result, f" with {result.model} ({result.device}, {result.precision}){resumed}{notes}"
    )


def comparison(result: results.Comparison) -> str:
    counts = ", ".join(f"{getattr(result, status):,} {status}" for status in STATUSES)
    east, north = result.offset_m
    moved = f"\nBEFORE was moved {east:g} m east and {north:g} m north." if east or north else ""
    return f"{counts}; written to {result.output}{moved}"


def correction(result: results.Correction) -> str:
    marks = result.followed + len(result.failed)
    return (
        f"Followed {result.followed:,} of {marks:,} marks; "
        f"{result.buildings:,} buildings in {result.output}"
    )


def update(result: results.Update) -> str:
    return (
        f"{result.added:,} added, {result.removed:,} removed, {result.changed:,} changed, "
        f"{len(result.unsettled):,} left unsettled; {result.buildings:,} buildings in "
        f"{result.output}\n"
        f"The layer {result.log_layer} of {result.log} lists each of these."
    )


def measurement(result: results.Measurement) -> str:
    notes = f", {result.squared:,} squared" * bool(result.squared)
    notes += f", {result.too_low:,} left out as too low" * bool(result.too_low)
    return f"{result.buildings:,} buildings ({result.area_m2:,.0f} m2) in {result.output}{notes}"


def sample(result: results.Sample) -> str:
    kept = f"; the first {result.kept:,} are kept" * bool(result.kept)
    return (
        f"{result.cells:,} of {result.all_cells:,} cells of {result.size_m:g} m in {result.output}"
        f"{kept}.\nAbout {result.buildings_to_check:,} buildings to check, or more where houses "
        "were merged.\nPut a dot on each house that touches a cell, tick the cell, and give the "
        "dots to bldgx count as --truth."
    )


def count(result: results.Count) -> str:
    lines = [f"{result.buildings:,} buildings found, with {result.area_m2:,.0f} m2"]
    if not result.checked:
        lines.append(
            "This count is unchecked, and can be far off; bldgx sample draws cells to check."
        )
    else:
        lines.append(
            f"About {result.estimate:,} true buildings (95% interval {result.low:,} to "
            f"{result.high:,}), "
            f"from {result.cells} cells"
        )
        for name in ("precision", "recall"):
            value, low, high = (getattr(result, name + end) for end in ("", "_low", "_high"))
            lines += (
                []
                if value is None
                else [f"{name.capitalize()} {value:.0%} ({low:.0%} to {high:.0%})"]
            )
        if result.more_cells:
            lines.append(
                f"About {result.more_cells:,} more cells would halve the interval; add them with "
                f"bldgx sample --more CELLS --cells {result.more_cells}."
            )
        if result.outside_estimate:
            lines.append(f"About {result.outside_estimate:,} of the buildings lie in no zone.")
    if result.zones is not None:
        lines.append(
            f"{result.zones:,} zones" + "; write their figures with -o" * (not result.output)
        )
    return "\n".join(lines + [f"Written to {result.output}"] * bool(result.output))


def demo(result: results.Demo) -> str:
    origin = " is a drawing, not a photograph: it shows the workflow, not accuracy" * result.drawn
    return (
        f"{prediction(result.prediction)}\nScene: {result.scene}{origin}\nOverlay: {result.overlay}"
    )


def plugin(result: results.Plugin) -> str:
    folders = ", ".join(map(str, result.folders))
    return f"Installed in {folders}\nRestart QGIS, and look for bldgx in the Processing toolbox."


def written(result: results.Written) -> str:
    return f"Wrote {result.output} ({result.megabytes:g} MB)"


def info(result: results.SceneInfo | results.VectorInfo) -> str:
    rows = _polygons(result) if isinstance(result, results.VectorInfo) else _scene(result)
    return table(rows + [("warning", warning) for warning in result.warnings])


def _polygons(result: results.VectorInfo) -> list[tuple[str, str]]:
    size = (
        "" if result.median_area_m2 is None else f", with a median of {result.median_area_m2:g} m2"
    )
    return [
        ("buildings", f"{result.buildings:,}{size}"),
        ("CRS", result.crs or "none"),
        ("bounds", ", ".join(f"{value:.10g}" for value in result.bounds or ()) or "none"),
        ("fields", ", ".join(f"{name} ({kind})" for name, kind in result.fields.items()) or "none"),
    ]


def _scene(result: results.SceneInfo) -> list[tuple[str, str]]:
    across, down = result.pixel_size_m
    sheets = f" in {result.sheets:,} sheets" if result.sheets > 1 else ""
    working = f"{result.model} works at {result.model_pixel_size_m:g} m"
    working += f", as the houses are {result.houses} (--pixel-size)" * bool(result.houses)
    skipping = ", skipping open land (--every-tile)" * result.skips_open_land
    return [
        ("area", "about " * (result.valid_share < 1) + km2(result.area_km2)),
        ("time", f"about {duration(result.estimated_seconds)} on this computer{skipping}"),
        *(("device", device) for device in result.devices),
        ("size", f"{result.width:,} x {result.height:,} pixels{sheets}, {result.dtype}"),
        ("bands", f"{', '.join(map(str, result.bands))} as red, green, blue"),
        ("stretch", result.stretch),
        ("CRS", result.crs or "none"),
        ("pixel size", f"{across:g} x {down:g} m; {working}"),
        ("valid", f"about {result.valid_share:.0%}"),
        ("tiles", f"{result.tiles:,}"),
        *(("web map", download) for download in result.downloads),
    ]


def evaluation(result: results.Evaluation) -> str:
    pixels = result.pixels
    names = {"iou": "IoU", "f1": "F1", "miou": "mIoU", "boundary_iou": "boundary IoU"}
    rows = [("pixels", ", ".join(f"{names.get(k, k)} {v:.4f}" for k, v in vars(pixels).items()))]
    if (found := result.instances) is not None:
        counts = f"{found.tp:,} matched, {found.fp:,} false, {found.fn:,} missed"
        rates = f"precision {found.precision:.4f}, recall {found.recall:.4f}, F1 {found.f1:.4f}"
        sizes = [
            f"{name} m2 {size.f1:.3f}"
            for name, size in found.by_size.items()
            if size.tp + size.fp + size.fn
        ]
        rows += [("instances", f"{counts}; {rates}"), ("F1 by size", ", ".join(sizes))]
        if found.tp:
            rows.append(("outlines", f"PoLiS {found.polis_m:.3f} m, N-ratio {found.n_ratio:.3f}"))
    return table(rows)


def training(result: results.Training) -> str:
    lines = [
        f"Wrote {result.output}: {result.architecture}, "
        f"{result.steps:,} steps in {result.minutes:.1f} min"
    ]
    for site, after in result.after.items():
        stages = {"before": result.before[site]} if result.before else {}
        for stage, scores in (stages | {"after": after}).items():
            iou = f"IoU {scores['iou']:.3f}, " if "iou" in scores else ""
            lines.append(
                f"{site}, {stage}: {iou}instance F1 {scores['instance_f1']:.3f}, "
                f"{scores['found']:,.0f} buildings found and {scores['labelled']:,.0f} labelled"
            )
    if result.improved and result.gain is not None:
        lines.append(f"Gain in instance F1: {result.gain:.3f}, with noise of {result.noise:.3f}")
    if result.thresholds:
        lines.append(f"Thresholds changed to suit the labels: {_thresholds(result.thresholds)}")
    if result.curves:
        lines.append(f"Curves: {', '.join(map(str, result.curves))}")
    return "\n".join(lines)


def _thresholds(values: dict[str, float]) -> str:
    return ", ".join(f"{name} {value:g}" for name, value in values.items())


def model(result: results.Catalogue) -> str:
    (described,) = result.models
    sizes = " to ".join(f"{size:g}" for size in described.pixel_range_m or [described.pixel_size_m])
    return table(
        [
            ("model", described.name),
            ("description", described.description),
            (
                "architecture",
                f"{described.architecture}, {described.parameters / 1e6:.1f} M parameters",
            ),
            ("bands", ", ".join(described.bands)),
            ("works at", f"{sizes} m a pixel"),
            ("thresholds", _thresholds(described.thresholds)),
            *(
                (f"IoU / F1, {site}", _percentages(score))
                for site, score in described.scores.items()
            ),
        ]
    )


def _percentages(scores: dict[str, float]) -> str:
    return " / ".join(f"{100 * scores[key]:.0f}" for key in ("iou", "instance_f1") if key in scores)


def catalogue(result: results.Catalogue) -> str:
    sites = list(dict.fromkeys(site for model in result.models for site in model.scores))
    rows = [["model", "architecture", "params", "GMAC", *sites]]
    for model in result.models:
        scores = (model.scores.get(site, {}) for site in sites)
        rows.append(
            [
                model.name + "*" * model.default,
                model.architecture,
                f"{model.parameters / 1e6:.1f} M",
                f"{model.gmac:.1f}",
                *map(_percentages, scores),
            ]
        )
    return "\n\n".join(
        [
            table(rows),
            "* The default. Scores are IoU / instance F1 in %. GMAC is the work for one tile.",
            table([(model.name, model.description) for model in result.models]),
            f"Architectures for train --model: {', '.join(result.architectures)}",
        ]
    )
