"""The whole loop of correcting, in one start of the QGIS desktop, on a map in another CRS."""

from dataclasses import dataclass

import geopandas
import pandas
import pytest
import shapely

import bldgx
from tests.qgis.launching import HERE, in_desktop, needs_desktop, only_once
from tests.support import CRS, on_map, read_buildings, write_polygons, write_raster

pytestmark = [
    needs_desktop,
    pytest.mark.filterwarnings("ignore:Column names longer", "ignore:Normalized"),
]
SIDE = 500


@dataclass
class Visit:
    """What the panel showed after each step, and the shapes that the marks were aimed at."""

    seen: dict
    buildings_at_first: int
    missed: shapely.Polygon
    boxed: shapely.Polygon
    false: shapely.Polygon
    cut: shapely.Polygon
    done: shapely.Polygon

    def layer(self, step):
        frame = pandas.DataFrame(self.seen[step]["features"])
        return geopandas.GeoDataFrame(frame, geometry=shapely.from_wkt(frame.wkt), crs=CRS)

    def covers(self, step, shape):
        layer = self.layer(step)
        return (layer.intersection(shape).area / layer.union(shape).area).max() > 0.75

    def outlines(self, step):
        return sorted(self.layer(step).wkt)


def diagonal(shape):
    return shapely.LineString([shape.bounds[:2], shape.bounds[2:]])


def work_the_panel(here, suburb_pixels):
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
    block = missed.union(shapely.affinity.translate(missed.envelope, 15)).convex_hull
    write_polygons("block.gpkg", [block], checked=[True])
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
        "block": here / "block.gpkg",
        "shapefile": here / "b.shp",
        **layers,
        **{name: shape.wkt for name, shape in marks.items()},
    }
    plan["record"] = HERE.parent / "fixtures/v3/review.jsonl"
    seen = in_desktop(here, "in_panel.py", plan)
    return Visit(seen, len(start), missed, boxed, false, cut, done)


@pytest.fixture(scope="module")
def visit(tmp_path_factory, suburb_pixels):
    return only_once(tmp_path_factory, work_the_panel, suburb_pixels)


@pytest.mark.parametrize(
    ("step", "gained"), [("add", 1), ("remove", 0), ("split", 1), ("merge", 0), ("box", 1)]
)
def test_each_mark_changes_the_number_of_buildings(visit, step, gained):
    assert len(visit.layer(step)) - visit.buildings_at_first == gained


def test_each_mark_is_one_step_to_undo(visit):
    steps = ["add", "remove", "split", "merge", "box"]
    assert [visit.seen[step]["undo"] for step in steps] == [1, 2, 3, 4, 5]


def test_the_marked_buildings_are_outlined(visit):
    assert all(visit.covers("box", shape) for shape in (visit.missed, visit.boxed, visit.cut))


@pytest.mark.parametrize("step", ["box", "learned"])
def test_the_removed_building_stays_away(visit, step):
    assert not visit.covers(step, visit.false)


def test_new_outlines_are_flagged_as_corrected(visit):
    assert visit.layer("box").corrected.eq(True).sum() == 3


def test_ids_stay_unique(visit):
    assert visit.layer("box")["id"].is_unique


def test_undo_takes_a_mark_back(visit):
    assert visit.outlines("undone") == visit.outlines("merge")


def test_a_new_process_gives_the_same_outline(visit):
    assert visit.outlines("restarted") == visit.outlines("box")


def test_a_refused_mark_says_why_and_changes_nothing(visit):
    assert "no building at this point" in visit.seen["refused"]["status"]
    assert visit.outlines("refused") == visit.outlines("box")


def test_the_most_doubtful_buildings_are_reviewed_first(visit):
    kept, dropped = visit.layer("box").sort_values("quality")["id"][:2]
    reviewed = visit.layer("reviewed").set_index("id")
    assert reviewed.checked.eq(True).to_dict() == {key: key == kept for key in reviewed.index}
    assert dropped not in reviewed.index


def test_the_review_shows_its_progress(visit):
    assert visit.seen["reviewed"]["progress"] == f"4 of {len(visit.layer('reviewed'))} checked"


@pytest.fixture
def settled(visit):
    before = visit.layer("done")
    is_touched = before.checked.eq(True) | before.corrected.eq(True)
    return before[is_touched | before.intersects(visit.done)]


def test_learning_keeps_what_the_user_has_settled(visit, settled):
    assert set(settled.wkt) < set(visit.layer("learned").wkt)


def test_learning_replaces_the_other_buildings(visit, settled):
    before, after = visit.layer("done"), visit.layer("learned")
    assert not set(before.drop(settled.index).fid) & set(after.fid)
    assert len(after) >= len(before) - 1


def test_learning_leaves_no_overlaps(visit):
    after = visit.layer("learned")
    assert after.area.sum() == pytest.approx(after.union_all().area)


def test_learning_can_be_undone(visit):
    assert "Undo brings those back" in visit.seen["learned"]["status"]
    assert visit.outlines("unlearned") == visit.outlines("done")


def test_the_file_is_not_touched_before_saving(visit):
    assert not visit.seen["file was touched"]


def test_a_reopened_layer_has_its_progress_and_its_done_area(visit):
    assert visit.seen["reopened"]["progress"] == visit.seen["done"]["progress"]
    assert visit.seen["reopened"]["bands"] == 1


@pytest.fixture
def register(visit):
    return visit.layer("register").set_index("bldg_id")


def test_a_demolished_record_stays_under_a_new_building(visit, register):
    assert register.geometry["MN-00003"].hausdorff_distance(visit.missed) < 1e-3
    assert register.geometry["MN-00101"].intersection(visit.missed).area > 0.75 * visit.missed.area


@pytest.fixture
def parts(register):
    return register.drop(["MN-00003", "MN-00101"])


def test_the_parts_of_a_split_keep_their_parcel(parts):
    assert parts.parcel_id.to_dict() == {"MN-00007": 5, "MN-00100": 5}


def test_only_one_part_keeps_a_global_id(parts):
    assert parts.GlobalID.count() == 1


def test_the_parts_keep_their_elevations(visit, parts):
    corners = parts.get_coordinates(include_z=True)
    expected = 20 + corners.x - visit.cut.centroid.x
    assert corners.z.tolist() == pytest.approx(expected.tolist(), abs=1e-3)


def test_only_the_clicked_part_of_an_outline_is_settled(visit):
    layer = visit.layer("clicked")
    is_clicked = layer.contains(visit.missed.centroid)
    assert len(layer) > 1
    assert layer.corrected.tolist() == layer.checked.tolist() == is_clicked.tolist()


def test_a_second_click_on_a_house_is_reported(visit):
    assert "earlier add marks this building" in visit.seen["clicked twice"]["status"]
    assert visit.outlines("clicked twice") == visit.outlines("clicked")


def test_undo_takes_a_click_back(visit):
    assert visit.outlines("clicked after undo") == visit.outlines("clicked")
    assert visit.seen["clicks left"] == 0


def test_changes_are_decided_with_the_surest_first(visit):
    decided = visit.layer("decided").dropna(subset="decision").sort_values("confidence")
    assert decided.decision.tolist() == ["reject", "accept"]
    assert set(decided.status) == {"new", "changed"}


def test_deciding_shows_its_progress(visit):
    assert visit.seen["decided"]["progress"] == "2 of 2 decided"


def test_changes_cannot_be_marked(visit):
    assert not visit.seen["can mark changes"]


def test_a_forgotten_area_is_no_longer_drawn(visit):
    assert visit.seen["not done"]["bands"] == visit.seen["done"]["bands"] - 1


def test_the_building_that_is_shown_is_the_one_removed_after_saving(visit):
    before, after = (set(visit.layer(step)["id"]) for step in ("before saving", "after saving"))
    assert before - after == {visit.seen["shown"]}


def test_a_stored_record_opens(visit):
    assert visit.seen["stored areas"] == [12]


def test_a_closed_panel_removes_nothing(visit):
    assert visit.seen["left when closed"] == len(visit.layer("after saving"))
