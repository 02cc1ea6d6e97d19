"""The cells suit the density, and more can be added."""

import geopandas
import numpy as np
import pandas
import pytest
import shapely

import bldgx
from bldgx.counting import survey
from tests.counting.town import AREA, DOTS, FOUND, WARDS, placed
from tests.support import ORIGIN, run, write_polygons


@pytest.mark.parametrize("spread", [0.5, 1, 6])
def test_a_cell_holds_a_handful_of_houses_at_any_density(spread):
    found, area = (layer.scale(spread, spread, origin=ORIGIN) for layer in (FOUND, AREA))
    result = bldgx.sample(found, aoi=area)
    assert result.size_m == pytest.approx(43 * spread, rel=0.15)
    assert 120 < result.buildings_to_check == result.to_geodataframe().found.sum() < 220


def test_a_house_in_a_sliver_weighs_little_more_than_any_other():
    area = placed([shapely.box(0, 0, 400.8, 400.001)])
    cells = bldgx.sample(FOUND, aoi=area, size=50, cells=50).to_geodataframe()
    assert 38 < cells.area.min() < 42
    assert cells.chance.min() > 0.6 * cells.chance.median()


def test_a_large_roof_draws_cells_wherever_it_lies():
    block = placed([shapely.box(400, 0, 600, 100)])
    area = placed([shapely.box(0, 0, 600, 400)])
    cells = bldgx.sample(
        pandas.concat([FOUND, block]), aoi=area, size=50, cells=50
    ).to_geodataframe()
    empty = cells[cells.found == 0]
    is_roofed = empty.centroid.intersects(block[0])
    assert empty.chance[is_roofed].min() > 1.5 * empty.chance[~is_roofed].max()


@pytest.mark.parametrize("name", ["cells.gpkg", "cells.geojson", "cells.parquet"])
def test_more_cells_keep_the_finished_ones_and_their_area(name):
    found = write_polygons("found.gpkg", FOUND)
    first = bldgx.sample(found, name, aoi=WARDS[:2], cells=20).to_geodataframe()
    first = first.assign(checked=first.cell <= 15, note="seen").sort_values("found")
    (first.to_parquet if name.endswith("parquet") else first.to_file)(f"ticked_{name}")
    larger = bldgx.sample(found, "more.gpkg", more=f"ticked_{name}", cells=12)
    cells, first = larger.to_geodataframe().to_crs(first.crs), first.sort_values("cell")
    assert (larger.kept, larger.cells, cells.cell.tolist()) == (20, 32, list(range(1, 33)))
    assert np.allclose(cells[:20].bounds, first.bounds, rtol=0, atol=1e-6)
    assert cells.checked.tolist() == [True] * 15 + [False] * 17
    assert cells.note.notna().tolist() == [True] * 20 + [False] * 12
    assert larger.buildings_to_check == cells.found[15:].sum()
    # Until the new cells are checked, the count is what it was.
    before, after = (bldgx.count(found, sample=each, truth=DOTS) for each in (first, "more.gpkg"))
    assert (before.low, before.estimate, before.high) == (after.low, after.estimate, after.high)
    done = bldgx.count(found, sample=cells.assign(checked=True), truth=DOTS)
    assert done.cells == 32 and done.high - done.low < before.high - before.low


def test_the_commands_say_what_to_check_and_how_to_go_on():
    write_polygons("found.gpkg", FOUND), write_polygons("area.gpkg", AREA), DOTS.to_file("d.gpkg")
    said = run("sample", "found.gpkg", "--aoi", "area.gpkg", "-o", "cells.gpkg").stdout
    asked = geopandas.read_file("cells.gpkg", layer="cells").found.sum()
    assert f"About {asked} buildings to check" in said
    said = run("sample", "found.gpkg", "--more", "cells.gpkg", "--cells", "5").stdout
    assert "35 of" in said and "cells_more.gpkg; the first 30 are kept" in said


def test_an_enlarged_sample_has_the_chances_that_it_states():
    cells, random = np.indices((10, 10)).reshape(2, -1).T, np.random.default_rng(0)
    loads, times = 1 + random.gamma(2, 3, 100), np.zeros(100)
    before, after = (survey.inclusion_chances(loads, count) for count in (25, 60))
    for _ in range(2000):
        kept = survey.draw(cells, before, random)
        drawn = {*kept, *survey.draw_more(cells, kept, before, after, random)}
        assert len(drawn) == 60
        times[list(drawn)] += 1
    assert times / 2000 == pytest.approx(after, abs=0.05)


def test_cells_are_added_only_to_the_sample_as_it_was_drawn():
    cells = bldgx.sample(FOUND, "cells.gpkg", aoi=AREA).to_geodataframe()
    whole = bldgx.sample(FOUND, "all.gpkg", aoi=AREA, size=200).output
    for found, options, cause in (
        (FOUND[1:], {"more": cells}, "other buildings or another area"),
        (FOUND, {"more": cells, "aoi": WARDS[:2]}, "other buildings or another area"),
        (FOUND, {"more": cells, "size": 20}, "leave `size` out"),
        (FOUND, {"more": cells[1:]}, "are deleted"),
        (FOUND, {"more": whole}, "every cell"),
        (FOUND, {"more": "cells.gpkg", "output": "cells.gpkg"}, "also an input"),
    ):
        with pytest.raises(bldgx.InputError, match=cause):
            bldgx.sample(found, **options)


def test_a_shapefile_cannot_hold_a_long_border_and_needs_it_again():
    area = AREA.buffer(5)
    assert "drawn_in are cut" in bldgx.sample(FOUND, "cells.shp", aoi=area).warnings[0]
    with pytest.raises(bldgx.InputError, match="`aoi`"):
        bldgx.sample(FOUND, more="cells.shp")
    assert bldgx.sample(FOUND, more="cells.shp", aoi=area, cells=5).cells == 35
    result = bldgx.count(FOUND, "w.gpkg", zones=WARDS, sample="cells.shp", truth=DOTS)
    assert result.to_geodataframe().estimate.sum() == result.estimate
