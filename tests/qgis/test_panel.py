"""The whole loop of correcting, in one start of the QGIS desktop, on a map in another CRS."""

import geopandas
import pandas
import pytest
import shapely

import bldgx
from tests.qgis.launching import DESKTOP, HERE, in_desktop
from tests.support import CRS, on_map, read_buildings, write_polygons, write_raster

SIDE = 500


def diagonal(shape):
    return shapely.LineString([shape.bounds[:2], shape.bounds[2:]])


@pytest.mark.filterwarnings("ignore:Column names longer", "ignore:Normalized")
@pytest.mark.skipif(DESKTOP is None, reason="needs the QGIS desktop")
def test_a_user_corrects_reviews_teaches_and_decides(here, suburb_pixels):
    scene = write_raster(here / "scene.tif", suburb_pixels[:, :SIDE, :SIDE])
    found = read_buildings(bldgx.predict(scene, "all.gpkg", model="fast"))
    whole = found[~found.truncated & (found.area > 80)].sort_values("quality", ascending=False)
    missed, boxed, false, cut = whole.geometry[:4]
    start = found.drop(whole.index[:2])
    start.to_file("buildings.gpkg", layer="buildings")
    # In this order, the buildings that are removed precede the next one, so saving renumbers it.
    start.sort_values("quality").to_file("b.shp")
    half = shapely.affinity.scale(cut, 0.55, 0.55)
    write_polygons("register.gpkg", [half, *found.geometry.drop(whole.index[[0, 3]])])
    bldgx.compare("all.gpkg", "register.gpkg", "changes.gpkg")
    bldgx.install_plugin()
    x, y = cut.centroid.coords[0]
    corners = [(east, north, 20 + east - x) for east, north in cut.exterior.coords]
    write_polygons(
        "sloping.shp",
        [shapely.Polygon(corners), *shapely.force_3d([false, missed])],
        bldg_id=["MN-00007", "MN-00099", "MN-00003"],
        GlobalID=["a", "b", "c"],
        parcel_id=[5, 6, 7],
        status=["standing", "standing", "demolished"],
    )
    # The mouse draws it only to the nearest screen pixel, so no building may just touch its edge.
    done = on_map(shapely.box(10, 10, 340, 340))
    marks = {
        "view": on_map(shapely.box(0, 0, SIDE, SIDE)),
        "add": missed.centroid,
        "remove": false.centroid,
        "split": shapely.LineString([(x, y - 4), (x, y + 4)]),
        "merge": shapely.LineString([(x - 3, y), (x + 3, y)]),
        "box": diagonal(boxed),
        "done": diagonal(done),
    }
    layers = {name: f"{here / name}.gpkg|layername={name}" for name in ("buildings", "changes")}
    plan = {
        "scene": scene,
        "register": here / "sloping.shp",
        "shapefile": here / "b.shp",
        **layers,
        **{name: shape.wkt for name, shape in marks.items()},
    }
    plan["record"] = HERE.parent / "fixtures/v3/review.jsonl"
    seen = in_desktop(here, "in_panel.py", plan)

    def layer(name):
        frame = pandas.DataFrame(seen[name]["features"])
        return geopandas.GeoDataFrame(frame, geometry=shapely.from_wkt(frame.wkt), crs=CRS)

    def covers(name, shape):
        return (layer(name).intersection(shape).area / layer(name).union(shape).area).max() > 0.75

    def outlines(name):
        return sorted(layer(name).wkt)

    steps = ["add", "remove", "split", "merge", "box"]
    assert [len(layer(name)) - len(start) for name in steps] == [1, 0, 1, 0, 1]
    assert [seen[name]["undo"] for name in steps] == [1, 2, 3, 4, 5]
    assert all(covers("box", shape) for shape in (missed, boxed, cut))
    assert not covers("box", false)
    assert layer("box").corrected.eq(True).sum() == 3
    assert layer("box")["id"].is_unique
    assert outlines("undone") == outlines("merge")
    assert outlines("restarted") == outlines("refused") == outlines("box")
    assert "no building at this point" in seen["refused"]["status"]

    doubtful = layer("box").sort_values("quality")["id"][:2].tolist()
    reviewed = layer("reviewed").set_index("id")
    assert reviewed.checked.eq(True).to_dict() == {
        key: key == doubtful[0] for key in reviewed.index
    }
    assert doubtful[1] not in reviewed.index
    assert seen["reviewed"]["progress"] == f"4 of {len(reviewed)} checked"

    before, after = layer("done"), layer("learned")
    settled = before[before.checked.eq(True) | before.corrected.eq(True) | before.intersects(done)]
    assert "Undo brings those back" in seen["learned"]["status"]
    assert set(settled.wkt) < set(after.wkt) and len(after) >= len(before) - 1
    assert not set(before.drop(settled.index).fid) & set(after.fid)
    assert not covers("learned", false)
    assert after.area.sum() == pytest.approx(after.union_all().area)
    assert outlines("unlearned") == outlines("done")
    assert not seen["file was touched"]
    assert seen["reopened"]["progress"] == seen["done"]["progress"]
    assert seen["reopened"]["bands"] == 1

    register = layer("register").set_index("bldg_id")
    assert register.geometry["MN-00003"].hausdorff_distance(missed) < 1e-3
    assert register.geometry["MN-00101"].intersection(missed).area > 0.75 * missed.area
    parts = register.drop(["MN-00003", "MN-00101"])
    assert parts.parcel_id.to_dict() == {"MN-00007": 5, "MN-00100": 5}
    assert parts.GlobalID.count() == 1
    corners = parts.get_coordinates(include_z=True)
    assert corners.z.tolist() == pytest.approx((20 + corners.x - x).tolist(), abs=1e-3)

    decided = layer("decided").dropna(subset="decision").sort_values("confidence")
    assert decided.decision.tolist() == ["reject", "accept"]
    assert set(decided.status) == {"new", "changed"}
    assert seen["decided"]["progress"] == "2 of 2 decided"
    assert not seen["can mark changes"]

    assert seen["not done"]["bands"] == seen["done"]["bands"] - 1
    assert set(layer("before saving")["id"]) - set(layer("after saving")["id"]) == {seen["shown"]}
    assert seen["stored areas"] == [12]
    assert seen["left when closed"] == len(layer("after saving"))
