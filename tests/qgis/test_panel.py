"""The whole loop of correcting, in one start of the QGIS desktop, on a map in another CRS."""

from dataclasses import dataclass
from pathlib import Path

import geopandas
import pandas
import pytest
import shapely

import bldgx
from bldgx.networks.model_file import find_model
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

    def layer(self, step):
        frame = pandas.DataFrame(self.seen[step]["features"])
        return geopandas.GeoDataFrame(frame, geometry=shapely.from_wkt(frame.wkt), crs=CRS)

    def covers(self, step, shape):
        layer = self.layer(step)
        return (layer.intersection(shape).area / layer.union(shape).area).max() > 0.75

    def shape(self, step, name):
        return shapely.from_wkt(self.seen[step][name])

    def checked(self, step):
        layer = self.layer(step)
        return layer[layer.get("checked", layer.fid * 0).eq(True)]

    def outlines(self, step):
        return sorted(self.layer(step).wkt)


def diagonal(shape):
    return shapely.LineString([shape.bounds[:2], shape.bounds[2:]])


def work_the_panel(here, suburb_pixels):
    scene = write_raster(here / "scene.tif", suburb_pixels[:, :SIDE, :SIDE])
    found = read_buildings(bldgx.predict(scene, "all.gpkg", model="fast"))
    whole = found[~found.truncated & (found.area > 80)].sort_values("quality", ascending=False)
    missed, boxed, false, cut, plain = whole.geometry[:5]
    start = found.drop(whole.index[:2])
    (here / "project").mkdir()
    for name in ("project/buildings.gpkg", "old.gpkg", "hurried.gpkg", "b.shp"):
        start.to_file(name)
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
    beyond = on_map(shapely.box(SIDE - 2, 100, SIDE + 60, 140))
    write_polygons("wider.gpkg", [cut, beyond], floors=[1, 1], plot_code=["a", "b"])
    marks = {
        "view": on_map(shapely.box(0, 0, SIDE, SIDE)),
        "add": missed.centroid,
        "remove": false.centroid,
        "split": shapely.LineString([(x, y - 4), (x, y + 4)]),
        "merge": shapely.LineString([(x - 3, y), (x + 3, y)]),
        "box": diagonal(boxed),
        "roof": plain.centroid,
    }
    plan = {
        "scene": scene,
        "register": here / "sloping.shp",
        "wider": here / "wider.gpkg",
        "block": here / "block.gpkg",
        "shapefile": here / "b.shp",
        "buildings": here / "project/buildings.gpkg",
        "hurried": here / "hurried.gpkg",
        "old": here / "old.gpkg",
        "model": find_model("fast"),
        **{name: shape.wkt for name, shape in marks.items()},
    }
    plan["record"] = HERE.parent / "fixtures/v3/review.jsonl"
    seen = in_desktop(here, "in_panel.py", plan)
    return Visit(seen, len(start), missed, boxed, false, cut)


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


def test_the_removed_building_is_gone(visit):
    assert not visit.covers("box", visit.false)


def test_a_click_gives_the_outline_that_was_shown_under_the_pointer(visit):
    (shown,) = shapely.from_wkt(visit.seen["previewed"])
    assert visit.outlines("hovered") == visit.outlines("start")
    assert visit.layer("add").hausdorff_distance(shown).min() < 1e-6


def test_roofs_without_an_outline_are_candidates_until_they_are_taken(visit):
    candidates = shapely.from_wkt(visit.seen["candidates"])
    for roof in (visit.missed, visit.boxed):
        assert shapely.contains(candidates, roof.centroid).sum() == 1
    assert visit.seen["candidates left"] == len(candidates) - 2


def test_holding_a_key_hides_the_fills(visit):
    assert visit.seen["filled"] == visit.seen["filled again"] != visit.seen["not filled"]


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


def test_done_marks_nothing_from_afar_and_goes_to_the_most_doubtful_screen(visit):
    layer, screen = visit.layer("first"), visit.shape("first", "stop")
    doubts = (1 - layer.quality).fillna(0)
    first, second = (
        doubts[layer.envelope.centroid.within(visit.shape(step, "stop"))].sum()
        for step in ("first", "second")
    )
    assert visit.checked("first").empty
    assert visit.shape("first", "view").contains(screen)
    assert first > second > 0


def test_a_held_key_finishes_one_screen_and_removes_nothing(visit):
    layer, screen = visit.layer("second"), visit.shape("first", "stop")
    assert visit.outlines("second") == visit.outlines("first")
    assert set(visit.checked("second").index) == set(
        layer.index[layer.envelope.centroid.within(screen)]
    )
    assert visit.seen["second"]["progress"].startswith("1 of ")


def test_undo_leads_back_to_the_screen(visit):
    assert visit.seen["back"]["stop"] == visit.seen["first"]["stop"]
    assert visit.shape("back", "view").contains(visit.shape("first", "stop"))
    assert visit.seen["back"]["progress"].startswith("0 of ")


def test_keys_work_in_the_layers_panel(visit):
    assert visit.seen["done"]["progress"] == visit.seen["second"]["progress"]


def test_done_marks_only_the_part_of_a_screen_that_is_in_view(visit):
    added = visit.checked("partly done").drop(visit.checked("done").index)
    assert added.intersects(visit.shape("zoomed in", "view")).all()
    assert visit.seen["partly done"]["stop"] == visit.seen["done"]["stop"]


def test_learn_says_when_it_has_too_few_buildings(visit):
    assert "finish more screens" in visit.seen["too few"]["status"]
    assert visit.seen["too few"]["features"] == visit.seen["partly done"]["features"]


def test_no_file_is_touched_before_saving(visit):
    assert not visit.seen["file was touched"]
    assert not visit.seen["record before saving"]


@pytest.mark.parametrize("step", ["discarded", "reopened"])
def test_the_saved_screens_stay_done_even_in_a_renamed_folder(visit, step):
    assert visit.seen[step]["progress"] == visit.seen["done"]["progress"]


def test_the_learned_model_moves_with_the_folder(visit):
    assert visit.seen["model"] == "learned on this layer"


def test_a_saved_screen_can_be_reopened(visit):
    assert visit.seen["done area reopened"]["progress"].startswith("0 of ")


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


def test_no_building_is_drawn_over_a_hidden_one(visit):
    assert "hides a building here" in visit.seen["hidden"]["status"]
    assert visit.outlines("hidden") == visit.outlines("register")


def test_saving_says_what_the_filter_then_hides(visit):
    assert "filter now hides 1 that you drew" in visit.seen["saved behind a filter"]["status"]


def test_a_split_names_a_key_that_it_has_repeated(visit):
    assert "The parts have the same plot_code" in visit.seen["split with a key"]["status"]
    assert visit.seen["split"]["status"] == "Split."


def test_no_screen_lies_beyond_the_imagery(visit):
    screens, imagery = (
        shapely.from_wkt(visit.seen["screens"]),
        on_map(shapely.box(0, 0, SIDE, SIDE)),
    )
    assert shapely.area(screens).sum() == pytest.approx(imagery.area, rel=0.01)


def test_a_shapefile_can_be_corrected(visit):
    saved = geopandas.read_file(visit.seen["shapefile"]["layers"]["b"])
    assert saved[saved.corrected == 1].contains(visit.missed.centroid).tolist() == [True]
    assert saved.checked.eq(1).any()


def test_saving_and_leaving_the_page_wait_for_the_marks_before_them(visit):
    assert visit.seen["saved in a hurry"] == visit.buildings_at_first + 2
    assert len(visit.layer("hurried")) == visit.buildings_at_first + 1


def test_a_key_that_is_tapped_again_at_once_finishes_no_second_screen(visit):
    assert visit.seen["hurried"]["progress"].startswith("1 of ")


def test_a_closed_panel_does_nothing(visit):
    assert (visit.seen["edited when closed"], visit.seen["styles when closed"]) == (False, 0)


def test_a_temporary_layer_is_saved_before_its_first_edit(visit):
    kept = Path(visit.seen["kept"]["layers"]["scratch"].partition("|")[0])
    assert len(visit.layer("cancelled")) == visit.seen["scratch rows"]
    assert len(geopandas.read_file(kept)) == visit.seen["scratch rows"] - 1
    assert kept.parts[-3:] == ("documents", "bldgx", "scratch.gpkg")
    assert len(visit.seen["questions"]) == 4
    assert "still a temporary layer" in visit.seen["not kept"]["status"]


def test_a_record_in_the_profile_moves_to_its_layer(visit):
    assert visit.seen["stored areas"] == [12]
    assert Path(visit.seen["stored model"]).parts[-2:] == ("old.gpkg.review", "old.safetensors")


def test_the_manual_opens(visit):
    assert visit.seen["manual"].startswith("Correcting buildings")
