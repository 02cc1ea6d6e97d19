"""LoD1 blocks are closed, face outwards, and follow the format's schema."""

import json
import sys
from itertools import pairwise
from pathlib import Path

import jsonschema
import numpy as np
import pytest
import shapely
from affine import Affine
from rasterio.features import rasterize

import bldgx
from tests.support import CRS, TRANSFORM, on_map, red_roofs_picture, write_polygons, write_raster

SCHEMA = Path(sys.prefix, "cityjson.schema.json")
HOUSE, UNKNOWN = shapely.box(10, 10, 50, 40), shapely.box(10, 70, 50, 100)
COURT = shapely.box(70, 10, 150, 90) - shapely.box(95, 35, 125, 65)
PINCHED = (
    shapely.box(170, 10, 230, 70) - shapely.box(170, 10, 190, 30) - shapely.box(190, 30, 210, 50)
)


def written(
    crs=CRS, transform=TRANSFORM, outline="regular", shapes=(HOUSE, UNKNOWN, COURT, PINCHED)
):
    roofs = rasterize([*shapes, (shapely.box(0, 0, 1, 1), 0)], (120, 250)).astype("float32")
    surface = roofs * 9 + 300
    surface[65:105, 5:55] = np.nan
    write_raster("scene.tif", red_roofs_picture(roofs), transform, crs)
    reading = bldgx.Reading(dsm=write_raster("dsm.tif", surface, transform, crs), height_unit="m")
    options = {"reading": reading, "outlining": bldgx.Outlining(outline=outline), "overwrite": True}
    bldgx.predict("scene.tif", "town.city.json", model="fast", **options)
    return json.loads(Path("town.city.json").read_text())


@pytest.mark.parametrize("outline", ["regular", "raw"])
@pytest.mark.parametrize(
    ("crs", "transform"),
    [
        (CRS, TRANSFORM),
        ("EPSG:4326", Affine(3.8e-6, 0, 15, 0, -2.7e-6, 45)),
        ("EPSG:3857", Affine(0.424, 0, 1_670_000, 0, -0.424, 5_620_000)),
    ],
)
def test_solids_are_closed_and_face_outwards(red_roofs, crs, transform, outline):
    city = written(crs, transform, outline)
    assert city["metadata"]["referenceSystem"].endswith("/32633")
    vertices = np.array(city["vertices"]) * city["transform"]["scale"]
    blocks = [b for b in city["CityObjects"].values() if b["geometry"][0]["type"] == "Solid"]
    assert (len(blocks), len(city["CityObjects"])) == (3, 4)
    for block in blocks:
        rings = [ring for face in block["geometry"][0]["boundaries"][0] for ring in face]
        edges = [edge for ring in rings for edge in pairwise([*ring, ring[0]])]
        assert sorted(edges) == sorted({(b, a) for a, b in edges})
        fans = [vertices[[ring[0], a, b]] for ring in rings for a, b in pairwise(ring[1:])]
        volume = np.linalg.det(fans).sum() / 6
        assert volume == pytest.approx(block["attributes"]["area_m2"] * 9, rel=0.01)
        assert vertices[rings[0], 2] == pytest.approx(300, abs=0.15)


@pytest.mark.skipif(not SCHEMA.exists(), reason="needs the schema that `make test` fetches")
@pytest.mark.parametrize("shapes", [(HOUSE, UNKNOWN, COURT, PINCHED), ()])
def test_it_follows_the_official_schema(red_roofs, shapes):
    city = written(shapes=shapes)
    validator = jsonschema.Draft7Validator(json.loads(SCHEMA.read_text(encoding="utf-8")))
    validator.validate(city)
    assert len(city["CityObjects"]) == len(shapes)
    assert not validator.is_valid({**city, "CityObjects": {"a": {"type": "House"}}})


def test_a_building_without_a_height_stands_beside_the_others_and_all_read_back(red_roofs):
    city = written()
    assert min(z for _, _, z in city["vertices"]) * 0.001 == pytest.approx(300, abs=0.15)
    truth = write_polygons("t.gpkg", map(on_map, (HOUSE, UNKNOWN, COURT, PINCHED)))
    assert bldgx.evaluate("town.city.json", truth, instance_f1=True).instances.f1 == 1


def test_without_height_it_is_refused_before_the_work(red_roofs, suburb):
    with pytest.raises(bldgx.InputError, match="needs heights"):
        bldgx.predict(suburb, "town.city.json", model="fast")
    assert not red_roofs.tiles
