"""No building or attribute changes unless the user, or a Learn that was applied, changes it."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
import shapely

import bldgx
from bldgx.core.frames import SHAPEFILE_NAMES
from bldgx.networks.model_file import load_model
from bldgx.training.cards import file_of
from tests.qgis.launching import in_desktop, needs_desktop, only_once
from tests.support import read_buildings, write_raster

pytestmark = needs_desktop
GAMES = {"a.gpkg": 1, "b.shp": 2}
MARKS = ("add", "box", "remove", "split", "merge")


def play(here, suburb_pixels):
    """Learn can gain here, since its model starts with poor thresholds. It has errors to mend."""
    scene = write_raster(here / "scene.tif", np.tile(suburb_pixels, (1, 1, 2)))
    found = read_buildings(bldgx.predict(scene, "found.gpkg", model="fast"))
    kind = np.random.default_rng(0).integers(0, 16, len(found))
    found.loc[kind == 0, "geometry"] = found.scale(0.7, 0.7)
    found.loc[kind == 0, "area_m2"] *= 0.49
    found = found[kind != 1].assign(note=None)
    found.to_file("a.gpkg")
    found.rename(columns=SHAPEFILE_NAMES).astype({"truncated": int}).to_file("b.shp")
    fast = load_model("fast")
    poor = replace(fast.card, thresholds=replace(fast.card.thresholds, low=0.01, high=0.01, edge=1))
    (here / "poor.safetensors").write_bytes(file_of(replace(fast, card=poor)))
    bldgx.install_plugin()
    games = [[here / name, seed] for name, seed in GAMES.items()]
    plan = {"scene": scene, "model": here / "poor.safetensors", "games": games}
    seen = in_desktop(here, "in_random_play.py", plan)
    return {name: seen[str(here / name)] for name in GAMES}


@pytest.fixture(scope="module", params=GAMES)
def game(request, tmp_path_factory, suburb_pixels):
    return only_once(tmp_path_factory, play, suburb_pixels)[request.param]


def buildings(rows):
    """Return each building by its id, in a form that saving does not change."""

    def plain(row):
        shape = shapely.union_all(shapely.get_parts(shapely.from_wkt(row["wkt"]))).normalize()
        kept = {name: content for name, content in row.items() if name not in ("fid", "hidden")}
        return {n: round(c, 6) if isinstance(c, float) else c for n, c in kept.items() if c} | {
            "wkt": shape
        }

    assert len({row["id"] for row in rows}) == len(rows)
    return {row["id"]: plain(row) for row in rows}


def moves(game, *names):
    """Yield each such move with the old and the new states of the buildings that it changed."""
    for earlier, move in pairwise(game):
        if move["move"] in names:
            old, new = buildings(earlier["rows"]), buildings(move["rows"])
            changed = {key for key in old | new if old.get(key) != new.get(key)}
            yield move, *({key: side[key] for key in changed & side.keys()} for side in (old, new))


def shapes(rows):
    return np.array([row["wkt"] for row in rows.values()], object)


def test_the_play_does_change_buildings(game):
    for names in (MARKS, ["done", "finish"], ["edit"], ["undo"], ["redo"], ["apply"]):
        assert any(old or new for _, old, new in moves(game, *names)), names


def test_keys_saves_filters_and_an_unapplied_learn_change_nothing(game):
    for move, old, new in moves(game, "stray_keys", "save", "filter", "learn", "discard"):
        assert (old, new) == ({}, {}), move["move"]


def test_the_saved_file_holds_what_the_layer_showed(game):
    for move, *_ in moves(game, "save"):
        assert buildings(move["file"]) == buildings(move["rows"])


def test_a_mark_changes_only_the_buildings_that_it_meets(game):
    for move, old, new in moves(game, *MARKS):
        mark = shapely.from_wkt(move["mark"]).buffer(0.5)
        drawn = shapely.union_all([mark, *filter(mark.intersects, shapes(new))])
        assert shapely.intersects(drawn, shapes(old)).all(), move["status"]
        for key in old.keys() & new.keys():
            assert [old[key].get(n) for n in ("source", "note")] == [
                new[key].get(n) for n in ("source", "note")
            ]


def test_a_hidden_building_never_changes(game):
    for earlier, move in pairwise(game):
        hidden = buildings([row for row in earlier["rows"] if "hidden" in row])
        now = buildings(move["rows"]) if hidden else {}
        assert {key: now.get(key) for key in hidden} == hidden


def test_no_building_comes_to_lie_on_another(game):
    for move, _, new in moves(game, *MARKS, "apply"):
        for key, row in new.items():
            others = shapes({k: r for k, r in buildings(move["rows"]).items() if k != key})
            assert shapely.area(shapely.intersection(row["wkt"], others)).sum() < 0.01


def test_done_only_checks_buildings_that_were_in_view(game):
    for move, old, new in moves(game, "done", "finish"):
        assert new == {key: row | {"checked": True} for key, row in old.items()}
        assert shapely.intersects(shapely.from_wkt(move["view"]), shapes(new)).all()


def test_undo_and_redo_return_to_the_same_buildings(game):
    states = {}
    for move in game:
        if move["move"] in ("undo", "redo"):
            assert buildings(move["rows"]) == states[move["undo"]]
        states[move["undo"]] = buildings(move["rows"])


def test_learn_changes_only_what_it_showed_and_nothing_of_the_users(game):
    ((move, old, new),) = moves(game, "apply")
    for rows, shown in ((old, move["going"]), (new, move["coming"])):
        highlighted = shapely.from_wkt(shown)
        assert all(shapely.hausdorff_distance(s, highlighted).min() < 1e-6 for s in shapes(rows))
    for row in old.values():
        assert not row.keys() & {"checked", "corrected", "note"}
        assert (row["source"], row["confidence"] == 0.125) == ("scene.tif", False)
    assert "score went from" in [m for m in game if m["move"] == "learn"][-1]["status"]
