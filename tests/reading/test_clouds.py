"""Point clouds as heights, as footprints, and against a register."""

from pathlib import Path

import geopandas
import laspy
import numpy as np
import pyproj
import pytest
import shapely
from laspy.vlrs.known import GeoKeyDirectoryVlr, GeoKeyEntryStruct

import bldgx
from benchmarks.clouds import score_delft
from tests.support import (
    CRS,
    DATA,
    ORIGIN,
    fingerprint,
    needs_data,
    read_buildings,
    red_roofs_picture,
    run,
    write_polygons,
    write_raster,
)

SIDE, FOOT = 90, 0.3048
GROUND, TREE, BUILDING, NOISE, WIRE = 2, 5, 6, 7, 14


def box(west, north, east, south):
    """In metres from the scene's top left corner."""
    return shapely.box(ORIGIN[0] + west, ORIGIN[1] - south, ORIGIN[0] + east, ORIGIN[1] - north)


# The second and the third touch.
HOUSES = {box(9, 9, 27, 21): 6, box(39, 39, 51, 51): 4, box(51, 39, 63, 51): 9}


def terrain(x):
    return 200 + 0.05 * (x - ORIGIN[0])


def survey(density=12):
    """Return x, y, z and the class of random points over houses on a slope."""
    random = np.random.default_rng(0)
    x, y = (
        random.random((2, round(density * SIDE**2))) * [[SIDE], [-SIDE]] + np.c_[[*ORIGIN]]
    ).round(3)
    z, classes = terrain(x), np.full(len(x), GROUND)
    for house, height in HOUSES.items():
        inside = shapely.contains_xy(house, x, y)
        z[inside], classes[inside] = terrain(house.centroid.x) + height, BUILDING
    return np.array([x, y, z, classes])


def write_cloud(path, points, crs=CRS, version="1.4", withheld=None, keys=None):
    header = laspy.LasHeader(version=version, point_format=6 if version == "1.4" else 1)
    header.scales, header.offsets = [0.001] * 3, points[:3].min(axis=1).round()
    if crs:
        header.add_crs(pyproj.CRS(crs))
    if keys:
        header.vlrs.append(directory := GeoKeyDirectoryVlr())
        directory.geo_keys = [GeoKeyEntryStruct(key, 0, 1, value) for key, value in keys.items()]
        directory.geo_keys_header.number_of_keys = len(keys)
    cloud = laspy.LasData(header)
    cloud.x, cloud.y, cloud.z = points[:3]
    cloud.classification = points[3].astype(np.uint8)
    if withheld is not None:
        cloud.withheld = withheld
    Path(path).parent.mkdir(exist_ok=True)
    cloud.write(path)
    return path


def measured(cloud, **reading):
    houses = write_polygons("houses.gpkg", HOUSES)
    return bldgx.measure(
        houses, "out.gpkg", reading=bldgx.Reading(dsm=cloud, **reading), overwrite=True
    )


def heights(result):
    return result.to_geodataframe().height_m.tolist()


TRUE_HEIGHTS = pytest.approx(list(HOUSES.values()), abs=0.2)


@pytest.mark.parametrize("density", [2, 5, 10, 40])
def test_a_classified_cloud_gives_squared_footprints_with_heights(density):
    found = read_buildings(bldgx.vectorize(write_cloud("a.laz", survey(density)))).sort_values(
        "height_m"
    )
    true = np.array(sorted(HOUSES, key=HOUSES.get))
    assert found.height_m.tolist() == pytest.approx([4, 6, 9], abs=0.2)
    drawn = found.geometry.to_numpy()
    assert (shapely.area(drawn & true) / shapely.area(drawn | true)).min() > 0.85
    assert found.count_coordinates().max() <= 9
    assert found.ground_m.tolist() == pytest.approx([terrain(h.centroid.x) for h in true], abs=0.2)


@pytest.mark.parametrize("kept", [0.5, 0.25, 0.1])
def test_the_sparser_part_of_a_cloud_keeps_its_buildings(kept):
    points = survey(24)
    sparse = points[:, : round(kept * points.shape[1])] + np.c_[[SIDE, 0, 0, 0]]
    found = read_buildings(bldgx.vectorize(write_cloud("a.laz", np.hstack([points, sparse]))))
    east = found.cx[ORIGIN[0] + SIDE :, :]
    assert len(east) == len(HOUSES)
    assert east.area.sum() == pytest.approx(sum(house.area for house in HOUSES), rel=0.15)
    assert east.height_m.notna().all()


def test_a_tile_without_classes_gets_its_own_terrain_and_is_named():
    bare, points = survey(), survey()
    bare[3] = 0
    write_cloud("tiles/bare.laz", bare)
    write_cloud("tiles/classed.laz", points + np.c_[[-SIDE, 0, -0.05 * SIDE, 0]])
    assert heights(measured("tiles")) == TRUE_HEIGHTS
    assert "bare.laz, have points without a class" in " ".join(bldgx.vectorize("tiles").warnings)


def test_a_cloud_of_roofs_alone_gives_no_heights():
    points = survey()
    cloud = write_cloud("roofs.laz", points[:, points[3] == BUILDING])
    assert "height_m" not in read_buildings(bldgx.vectorize(cloud))
    with pytest.raises(bldgx.InputError, match="only roofs"):
        measured(cloud)


def test_a_header_with_wrong_bounds_is_refused():
    content = bytearray(Path(write_cloud("a.las", survey(2))).read_bytes())
    content[179:187] = np.float64(ORIGIN[0] + 45).tobytes()
    Path("a.las").write_bytes(content)
    with pytest.raises(bldgx.InputError, match="outside the bounds in its header"):
        bldgx.vectorize("a.las")


def test_a_guide_divides_a_roof_of_one_height():
    halves = write_polygons(
        "parcels.gpkg", [box(9, 9, 18, 21), box(18, 9, 27, 21), *list(HOUSES)[1:]]
    )
    result = bldgx.vectorize(
        write_cloud("a.laz", survey(), None), guide=halves, guide_is="footprints"
    )
    assert (result.buildings, read_buildings(result).crs) == (4, CRS)


def test_compare_finds_the_changes():
    register = write_polygons("r.gpkg", [*list(HOUSES)[1:], box(70, 70, 82, 80)])
    result = bldgx.compare(write_cloud("a.laz", survey(), None), register)
    assert (result.new, result.gone, result.changed, result.unseen) == (1, 1, 0, 0)
    assert "EPSG:32633 from r.gpkg" in result.inputs[0].summary


@pytest.mark.parametrize("kind", [TREE, 1])
def test_a_building_under_something_else_is_not_gone(kind):
    points = survey()
    points[3, shapely.contains_xy(next(iter(HOUSES)), *points[:2])] = kind
    result = bldgx.compare(write_cloud("a.laz", points), write_polygons("r.gpkg", HOUSES))
    assert (result.gone, result.unseen) == (0, 1)


def test_predict_takes_a_cloud_and_marks_a_flat_outline(red_roofs):
    roofs = np.zeros((300, 300))
    roofs[30:70, 30:90] = roofs[230:270, 30:90] = 1
    scene = write_raster("scene.tif", red_roofs_picture(roofs))
    result = bldgx.predict(scene, reading=bldgx.Reading(dsm=write_cloud("a.las", survey())))
    court, house = read_buildings(result).sort_values("height_m").itertuples()
    assert (court.height_m, house.height_m) == pytest.approx((0, 6), abs=0.2)
    assert court.quality <= 0.1 < house.quality
    assert result.flat == 1


def test_an_interrupted_run_with_a_cloud_resumes(red_roofs, monkeypatch):
    scene, see = write_raster("scene.tif", red_roofs_picture(np.zeros((300, 300)))), red_roofs._see
    options = {
        "reading": bldgx.Reading(dsm=write_cloud("a.las", survey())),
        "running": bldgx.Running(tile=64, overlap=8, threads=1),
    }

    def interrupted(tile):
        if len(red_roofs.tiles) > 25:
            raise KeyboardInterrupt
        return see(tile)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(red_roofs, "_see", interrupted)
        bldgx.predict(scene, **options)
    assert bldgx.predict(scene, **options).resumed > 0


@pytest.mark.parametrize("kind", [TREE, NOISE, WIRE, "withheld"])
def test_what_hangs_over_a_roof_does_not_count(kind):
    points = survey()
    points[3, points[3] == BUILDING] = 1
    above = points + np.c_[[0, 0, 15, 0]]
    above[3] = 1 if kind == "withheld" else kind
    withheld = np.repeat([False, kind == "withheld"], points.shape[1])
    assert (
        heights(measured(write_cloud("a.laz", np.hstack([points, above]), withheld=withheld)))
        == TRUE_HEIGHTS
    )


def test_a_wire_without_a_class_does_not_count():
    points, along = survey(), np.arange(0, SIDE, 0.1)
    points[3] = 1
    wires = [
        [ORIGIN[0] + along, 0 * along + ORIGIN[1] - y, 0 * along + 230, 0 * along + 1]
        for y in (12, 15, 18)
    ]
    house = measured(write_cloud("a.laz", np.hstack([points, *wires]))).to_geodataframe().iloc[0]
    assert house.height_max_m == pytest.approx(6.4, abs=0.3)


@pytest.mark.parametrize(("kind", "words"), [(GROUND, "the ground class"), (1, "a filter")])
def test_the_terrain_is_the_ground_class_or_else_derived(kind, words):
    points = survey()
    points[3, points[3] == GROUND] = kind
    result = measured(write_cloud("a.laz", points))
    assert heights(result) == TRUE_HEIGHTS
    assert result.inputs[-1].summary.endswith(f"terrain from {words}")


def test_a_mound_of_the_ground_class_stays_terrain():
    points = survey()
    points[2] += 5 * shapely.contains_xy(box(3, 3, 33, 27), *points[:2])
    assert heights(measured(write_cloud("a.laz", points))) == TRUE_HEIGHTS


def test_tiles_leave_no_seam_even_when_the_cells_go_to_disk(monkeypatch):
    points = survey()
    whole = read_buildings(bldgx.vectorize(write_cloud("a.laz", points)))
    quarters = (points[0] > ORIGIN[0] + 45) + 2 * (points[1] > ORIGIN[1] - 45)
    for quarter in range(4):
        write_cloud(f"tiles/{quarter}.laz", points[:, quarters == quarter])
    far = write_cloud("tiles/far.laz", points + np.c_[[400, 0, 0, 0]])
    monkeypatch.setattr("bldgx.reading.clouds.cells._MOST_SQUARES", 1)
    tiled = read_buildings(bldgx.vectorize("tiles"))
    assert len(tiled) == 2 * len(whole)
    assert fingerprint(tiled.cx[: ORIGIN[0] + SIDE, :]) == fingerprint(whole)
    # Its points are not needed under these houses, so they are not read.
    Path(far).write_bytes(Path(far).read_bytes()[:5000])
    assert heights(measured("tiles")) == TRUE_HEIGHTS


@pytest.mark.parametrize(
    ("scale", "header"),
    [
        ([1, 1, 1 / FOOT], {"crs": f"{CRS}+8228"}),
        (
            [1, 1, 1 / FOOT],
            {"crs": None, "version": "1.2", "keys": {1024: 1, 3072: 32633, 4099: 9002}},
        ),
        (
            [1 / FOOT] * 3,
            {"crs": None, "version": "1.2", "keys": {1024: 1, 3072: 32633, 3076: 9002}},
        ),
        ([1 / FOOT] * 3, {"crs": "+proj=utm +zone=33 +datum=WGS84 +units=ft"}),
    ],
)
def test_the_units_come_from_the_header(scale, header):
    result = measured(write_cloud("a.las", survey() * np.c_[[*scale, 1]], **header))
    assert heights(result) == TRUE_HEIGHTS
    assert "from its header; heights in feet" in result.inputs[-1].summary


def test_a_cloud_without_a_crs_takes_the_other_inputs_or_the_given_one():
    cloud = write_cloud("a.laz", survey(), None)
    assert "EPSG:32633 from houses.gpkg" in measured(cloud).inputs[-1].summary
    assert "EPSG:25833 from --crs" in bldgx.vectorize(cloud, crs="EPSG:25833").inputs[0].summary


@pytest.mark.parametrize(
    ("crs", "words"), [(CRS, "far.laz misses"), (None, "far.laz names no CRS")]
)
def test_a_cloud_that_misses_the_scene_is_refused(crs, words):
    with pytest.raises(bldgx.InputError, match=words):
        measured(write_cloud("far.laz", survey() + np.c_[[5000, 0, 0, 0]], crs))


@pytest.mark.parametrize("name", ["cut.las", "cut.laz"])
@pytest.mark.parametrize("share", [0, 0.0001, 0.5, 0.999])
def test_a_truncated_file_is_refused_by_name(name, share):
    whole = Path(write_cloud(name, survey(5))).read_bytes()
    Path(name).write_bytes(whole[: int(share * len(whole))])
    with pytest.raises(bldgx.InputError, match=f"{name} is truncated"):
        measured(name)


def test_a_cloud_without_a_building_class_is_no_mask():
    points = survey()
    points[3] = 1
    with pytest.raises(bldgx.InputError, match=r"no building class.*in imagery"):
        bldgx.vectorize(write_cloud("a.laz", points))


def test_a_cloud_is_no_imagery():
    assert "is a point cloud, which only" in run("predict", write_cloud("a.laz", survey(2))).stderr


@needs_data
def test_delft_has_its_footprints_and_heights(here):
    iou, close_heights = score_delft(DATA / "delft/val", here)
    assert iou > 0.88
    assert close_heights > 0.9


@needs_data
@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("1_4_w_evlr.laz", "has no building class"),
        ("autzen_geo_proj.las", "too sparse"),
        ("extra.laz", "too sparse"),
        ("simple.las", "too sparse"),
        ("simple.laz", "too sparse"),
        ("simple_with_page.copc.laz", "too sparse"),
        ("simple1_4.las", "said to be in degrees"),
    ],
)
def test_public_files_are_refused_for_their_true_cause(name, words):
    with pytest.raises(bldgx.InputError, match=words):
        bldgx.vectorize(DATA / "clouds" / name)


@needs_data
def test_a_public_file_in_feet_is_read():
    result = bldgx.vectorize(DATA / "clouds/file_with_both_wkt_and_geotiff_vlrs.las")
    found = geopandas.read_file(result.output, layer="buildings")
    assert found.crs.axis_info[0].unit_name == "US survey foot"
    assert found.ground_m.tolist() == pytest.approx([412.7] * len(found), abs=0.5)
    assert 2 < found.height_m.max() < 15
