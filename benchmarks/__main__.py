"""Prints a Markdown table of speed and memory. Run it on an idle Linux machine."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.bench import BLDGX, Bench, Cost, measure, row

_SIDES = {50: 7072, 200: 14144, 500: 22368}


def _tiles(scene: Path) -> int:
    return json.loads(measure(*BLDGX, "info", scene, "--json").stdout)["tiles"]


def _ratio(peer: Cost | None, cost: Cost) -> str:
    buildings = f"{json.loads(cost.stdout)['buildings']:,} buildings"
    return f"{buildings}; {peer.seconds / cost.seconds:.1f} times as fast" if peer else buildings


def town(bench: Bench) -> None:
    scene = bench.scene(4096, 4096)
    if peer := bench.peer(scene):
        row("4096 x 4096, geoai at its defaults", peer, "a mask only")
    tiles = _tiles(scene)
    for model in bench.models:
        cost = measure(*bench.predicting(scene, model), repeats=5 if model == "fast" else 1)
        row(f"4096 x 4096, `{model}`", cost, _ratio(peer, cost))
        stages = bench.probe("stages", model, scene, bench.folder / "out.gpkg")
        row("&emsp;processor seconds", None, ", ".join(f"{k} {v:.2f}" for k, v in stages.items()))
        for runtime, name in (("onnx", "int8"), ("torch", "plain fp32 torch")):
            rate = bench.tile_rate(model, scene, runtime)
            row(
                f"&emsp;network alone, {name}",
                None,
                f"{tiles / rate:.1f} s, {rate * 512**2 / 1e6:.1f} Mpx/s",
            )


def unets(bench: Bench) -> None:
    """Like for like: a U-Net on ResNet-34 in both tools, at the same overlap."""
    scene, overlap = bench.scene(4096, 4096), 64
    if peer := bench.peer(scene, overlap):
        row(f"4096 x 4096, geoai at overlap {overlap}", peer, "a mask only")
    bench.warm_graph_cache("ha-unet")
    cost = measure(*bench.predicting(scene, "ha-unet", "--overlap", overlap))
    row(f"4096 x 4096, `ha-unet` at overlap {overlap}", cost, _ratio(peer, cost))


def networks(bench: Bench) -> None:
    listed = json.loads(measure(*BLDGX, "models", "--json").stdout)["models"]
    for model in (entry["name"] for entry in listed):
        rate = bench.tile_rate(model, bench.scene(4096, 4096))
        row(f"`{model}`, network alone, int8", None, f"{rate * 512**2 / 1e6:.1f} Mpx/s")


def outlines(bench: Bench) -> None:
    scene = bench.scene(_SIDES[50], _SIDES[50])
    raw, regular = (
        measure(*bench.predicting(scene, "fast", "--outline", kind), repeats=3)
        for kind in ("raw", "regular")
    )
    row(
        "50 Mpx, `fast --outline raw`",
        raw,
        f"`regular` adds {regular.seconds / raw.seconds - 1:.0%}",
    )


def growth(bench: Bench) -> None:
    small, large = (bench.scene(_SIDES[size], _SIDES[size]) for size in (50, 500))
    for model in bench.models:
        first = measure(*bench.predicting(small, model))
        before = bench.tile_rate(model, small)
        second = measure(*bench.predicting(large, model))
        # Shared cores drift, and a slow spell in the probe would flatter the whole process.
        alone = _tiles(large) / max(before, bench.tile_rate(model, small))
        ratios = f"time x {second.seconds / first.seconds:.1f}, "
        ratios += f"memory x {second.megabytes / first.megabytes:.2f}"
        row(f"50 Mpx, `{model}`", first)
        row(
            f"500 Mpx, `{model}`",
            second,
            f"{ratios}; {alone / second.seconds:.0%} of the network's rate",
        )


def cores(bench: Bench) -> None:
    """``vectorize`` on one core and on two, and the share that only one core can do."""
    seen = bench.folder / "seen.tif"
    measure(*bench.predicting(bench.scene(_SIDES[200], _SIDES[200]), "fast", "--probability", seen))
    command = [*BLDGX, "vectorize", seen, "-o", bench.folder / "out.gpkg", "--overwrite"]
    one, two = (measure("taskset", "--cpu-list", cpus, *command) for cpus in ("0", "0,1"))
    row("`vectorize`, 200 Mpx, one core", one)
    row("&emsp;two cores", two, f"{one.seconds / two.seconds:.2f} times as fast")
    serial = bench.probe("serial", seen, bench.folder / "out.gpkg")["seconds"] / one.seconds
    ceiling = 1 / (serial + (1 - serial) / 16)
    row(
        "&emsp;start and writing thread",
        None,
        f"{serial:.0%} of the work; at most {ceiling:.1f} times on 16 cores",
    )


def terrain(bench: Bench) -> None:
    for size in (50, 500):
        command = bench.predicting(bench.scene(_SIDES[size], _SIDES[size]), "fast")
        surface = bench.make("surface", _SIDES[size], _SIDES[size])
        plain, derived = measure(*command), measure(*command, "--dsm", surface)
        row(f"{size} Mpx, `fast`", plain)
        row(
            f"{size} Mpx, `fast --dsm`",
            derived,
            f"{derived.seconds / plain.seconds - 1:+.0%} on no height",
        )


def awkward(bench: Bench) -> None:
    for layout in ("tiled", "striped"):
        scene = bench.scene(2500, 200_000, layout)
        row(f"200,000 x 2,500, {layout}, `fast`", measure(*bench.predicting(scene, "fast")))
        scene.unlink()
    for size in (50, 500):
        raster = bench.make("one_component", _SIDES[size], _SIDES[size])
        cost = measure(
            *BLDGX, "vectorize", raster, "-o", bench.folder / "out.gpkg", "--overwrite", "--json"
        )
        row(
            f"`vectorize`, one component of {size} Mpx",
            cost,
            f"{json.loads(cost.stdout)['buildings']} polygon",
        )


def county(bench: Bench) -> None:
    command = bench.predicting(bench.scene(_SIDES[200], _SIDES[200]), "fast", "--threads", 2)
    whole = measure(*command)
    row("200 Mpx, `fast`, two threads", whole)
    with subprocess.Popen(list(map(str, command)), stderr=subprocess.DEVNULL) as doomed:
        time.sleep(whole.seconds * 2 / 3)
        doomed.kill()
    rest = measure(*command)
    row(
        "&emsp;again, after `kill -9` at two thirds",
        rest,
        f"{rest.seconds / whole.seconds:.0%} of the time",
    )
    cluster = measure(*command, "--scheduler", "local")
    row(
        "&emsp;on two one-thread workers",
        cluster,
        f"{whole.seconds / cluster.seconds:.0%} of the rate",
    )
    spent = bench.probe(
        "client", "fast", bench.scene(_SIDES[200], _SIDES[200]), bench.folder / "out.gpkg"
    )
    seconds, rate = spent["seconds"], spent["megapixels"] / spent["seconds"]
    row(
        "&emsp;the client and scheduler", None, f"{seconds:.1f} processor seconds: {rate:.0f} Mpx/s"
    )


def tools(bench: Bench) -> None:
    sides = [bench.make("polygons", 250, 400, seed) for seed in "12"]
    row(
        "`evaluate --instance-f1`, 100,000 a side",
        measure(*BLDGX, "evaluate", *sides, "--instance-f1"),
    )
    typer = measure(sys.executable, "-c", "import typer", repeats=7)
    row(
        "`bldgx --help`",
        measure(*BLDGX, "--help", repeats=7),
        f"importing typer takes {typer.seconds:.2f} s",
    )


def sparse(bench: Bench) -> None:
    """Imagery that is much finer than the model's pixels, and two sheets that lie far apart."""
    size = "--pixel-size", 0.3
    usual, fine = (
        measure(*bench.predicting(scene, "fast", *size))
        for scene in (bench.scene(4096, 4096), bench.make("fine", 4096, 4096, bench.image))
    )
    row(
        "The ground of 4096 x 4096 at 5 cm, `fast`",
        fine,
        f"{fine.seconds / usual.seconds:.1f} times as long",
    )
    sheets = [bench.make("far_sheet", 2048, 2048, bench.image, east) for east in ("0", "13")]
    command = bench.predicting(sheets[0], "fast", sheets[1])
    plain, stored = measure(*command), measure(*command, "--probability", bench.folder / "far.tif")
    row(
        "Two sheets 18 km apart, `--probability`",
        stored,
        f"{stored.processor_seconds / plain.processor_seconds:.1f} times the processor time",
    )


def layers(bench: Bench) -> None:
    """The commands that take a whole layer, with 4% of its buildings new or gone."""
    output, changes = (
        ["-o", bench.folder / "layer.gpkg", "--overwrite"],
        bench.folder / "changes.gpkg",
    )
    for rows, columns in ((250, 400), (1000, 1000)):
        now, before = (bench.make("register", rows, columns, seed) for seed in "12")
        count = f"{rows * columns:,} buildings"
        row(
            f"`compare`, {count}",
            measure(*BLDGX, "compare", now, before, "-o", changes, "--overwrite"),
        )
        row(
            f"`update`, {count}", measure(*BLDGX, "update", before, changes, "--accept", 0, *output)
        )
        row(f"`count --grid`, {count}", measure(*BLDGX, "count", now, "--grid", 100, *output))
        row(f"`measure`, {count}", measure(*BLDGX, "measure", now, *output))
        clicks = measure(
            sys.executable, "-m", "benchmarks.probes", "clicks", now, bench.scene(4096, 4096)
        )
        row(
            f"`Corrector`, {count}",
            clicks,
            ", ".join(f"{k} {v:.2f} s" for k, v in json.loads(clicks.stdout).items()),
        )


def measuring(bench: Bench) -> None:
    """What squaring, heights and each format add to a plain ``measure``, in processor time."""
    for rows, columns in ((100, 100), (250, 400)):
        count = rows * columns
        houses = bench.folder / f"traced-{count}.gpkg"
        heights = houses.with_suffix(".tif")
        measure(sys.executable, "-m", "benchmarks.scenes", "traced", houses, rows, columns)
        command = [*BLDGX, "measure", houses, "--overwrite", "-o"]
        plain = measure(*command, bench.folder / f"plain-{count}.gpkg", repeats=3)
        row(
            f"`measure`, {count:,} houses",
            plain,
            f"{plain.processor_seconds:.1f} processor seconds",
        )
        for flag, value in (("--outline", "regular"), ("--ndsm", heights)):
            cost = measure(*command, bench.folder / f"{flag[2:]}-{count}.gpkg", flag, value)
            each = 1000 * (cost.processor_seconds - plain.processor_seconds) / count
            remark = f"{cost.processor_seconds:.1f} processor seconds; {each:.2f} ms more a house"
            row(f"&emsp;with `{flag}`", cost, remark)
        for ending in (".city.json", ".dxf", ".kmz", ".glb"):
            cost = measure(*command, bench.folder / f"blocks{ending}")
            times = cost.processor_seconds / plain.processor_seconds
            remark = f"{cost.processor_seconds:.1f} processor seconds; {times:.1f} times as many"
            row(f"&emsp;to `{ending}`", cost, remark)


def guides(bench: Bench) -> None:
    """A guide of a million features, of which those on the scene are made from its buildings."""
    scene, found = bench.scene(4096, 8192), bench.folder / "found.gpkg"
    for model in bench.models:
        plain = measure(*bench.predicting(scene, model))
        row(f"4096 x 8192, `{model}`", plain)
        if not found.exists():
            (bench.folder / "out.gpkg").rename(found)
        for kind in ("dots", "footprints", "parcels"):
            guide = bench.make("guide", 1000, 1000, str(found), kind)
            cost = measure(*bench.predicting(scene, model, "--guide", guide))
            more = cost.processor_seconds / plain.processor_seconds - 1
            taken = json.loads(cost.stdout)["inputs"][0]["summary"]
            row(f"The same with {kind}", cost, f"{more:.0%} more processor time; {taken}")


def main() -> None:
    every = (
        town,
        unets,
        networks,
        outlines,
        tools,
        cores,
        terrain,
        county,
        awkward,
        growth,
        sparse,
        layers,
        measuring,
        guides,
    )
    parts = {part.__name__: part for part in every}
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument(
        "--image", default="", help="8-bit RGB at 0.3 m to repeat; default: a drawing"
    )
    parser.add_argument(
        "--geoai", metavar="PYTHON", help="the interpreter of an environment with geoai-py"
    )
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--models", nargs="+", default=Bench.models)
    arguments = parser.parse_args()
    # A user's install has cached bytecode, so the timed processes must be able to cache theirs.
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(Path(folder), arguments.image, arguments.geoai, arguments.models)
        for model in bench.models:
            bench.warm_graph_cache(model)
        print("| Run | Seconds | Peak MB | |\n|---|---:|---:|---|")
        for name in arguments.only:
            parts[name](bench)


main()
