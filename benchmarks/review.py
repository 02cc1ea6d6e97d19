"""Prints the actions that a simulated user needs in the QGIS panel to reach an F1 of 90 on `val`.

An action is a key, a click or a drag. The user sees every wrong outline on the map, and never
errs. A true building without a match gets a click, or a box if the outline under the pointer would
not match it; a false one is removed. The same user also steps building by building, as in 0.3.
"""

import argparse
from collections.abc import Iterator
from contextlib import ExitStack, closing, suppress

import numpy as np
import shapely

import bldgx
from benchmarks.correct import best_ious, make_mark, read_scene
from benchmarks.sites import Site, from_arguments, print_row
from bldgx.core.feedback import Feedback
from bldgx.correcting.follower import MarkFollower
from bldgx.networks.opening import open_model
from bldgx.reading.labelled.datasets import find_validation
from bldgx.reading.session import reading_session
from bldgx_qgis.correcting.screens import Screens, in_order

_MAP = 1000, 700  # pixels
_TARGET = 0.9


class Scene:
    """One image's buildings as they stand."""

    def __init__(self, follower: MarkFollower, found, true: np.ndarray) -> None:
        self.follower, self.true, self._random = follower, true, np.random.default_rng(0)
        self.shapes = dict(enumerate(found.geometry))
        self.quality = dict(enumerate(found.quality))
        self.settled, self._clicks, self._tried, self._count = set(), [], set(), len(found)

    @property
    def found(self) -> np.ndarray:
        return np.array(list(self.shapes.values()), object)

    def tally(self) -> np.ndarray:
        matched = (best_ious(self.true, self.found) > 0.5).sum()
        return np.array([2 * matched, len(self.true) + len(self.shapes)])

    def near(self, bounds):
        keys = np.array(list(self.shapes))[shapely.intersects(shapely.box(*bounds), self.found)]
        shapes = np.array([self.shapes[key] for key in keys], object)
        return keys, shapes, np.isin(keys, list(self.settled))

    def repairs(
        self, place: shapely.Geometry, *, has_preview: bool, is_whole: bool
    ) -> Iterator[str]:
        """Mend what lies in a place, or with ``is_whole`` overlaps it. Yield each mark's tool."""

        def within(shapes: np.ndarray) -> np.ndarray:
            if is_whole:
                shared = shapely.area(shapely.intersection(shapes, place))
                return shared > 0.2 * np.minimum(shapely.area(shapes), place.area)
            return shapely.intersects(place, shapely.centroid(shapely.envelope(shapes)))

        for index in set(np.flatnonzero(within(self.true))) - self._tried:
            true = self.true[[index]]
            for kind in ("point off", "box off"):
                if best_ious(true, self.found)[0] > 0.5:
                    break
                self._tried.add(index)
                edit = self._follow("add", make_mark(kind, true[0], self._random))
                is_seen_wrong = has_preview and kind == "point off" and not _matches(edit, true)
                if not is_seen_wrong:
                    self._apply(edit)
                    yield "add"
        is_false = within(self.found) & (best_ious(self.found, self.true) <= 0.5)
        for shape in self.found[is_false]:
            self._apply(self._follow("remove", shape.point_on_surface()))
            yield "remove"

    def _follow(self, action: str, mark: shapely.Geometry):
        with suppress(bldgx.InputError):
            return self.follower.follow(action, mark, self.near, np.array(self._clicks, object))
        return None

    def _apply(self, edit) -> None:
        if edit is None:
            return
        added = {self._count + number: drawn for number, (drawn, _) in enumerate(edit.added)}
        self._count += len(added)
        for key, drawn in (edit.changed | added).items():
            self.shapes[key] = drawn.shape
            (self.settled.add if drawn.values["corrected"] else self.settled.discard)(key)
        for key in edit.removed:
            del self.shapes[key]
        self._clicks += [edit.click] if edit.click else []


def _matches(edit, true: np.ndarray) -> bool:
    drawn = [*edit.changed.values(), *(drawn for drawn, _ in edit.added)] if edit else []
    return best_ious(true, np.array([each.shape for each in drawn], object))[0] > 0.5


def by_screens(scenes: list[Scene]) -> Iterator[Scene | None]:
    """Yield, for each action, the scene that it may have changed."""
    stops = []
    for scene in scenes:
        boxes = shapely.envelope(scene.found)
        area = shapely.total_bounds(np.append(scene.found, scene.true))
        screens = Screens.over(area, list(np.sqrt(shapely.area(boxes))), (1, 1), _MAP)
        middles = shapely.get_coordinates(shapely.centroid(boxes))
        doubts = screens.doubts(
            zip(*middles.T, 1 - np.array([*scene.quality.values()]), strict=True)
        )
        keys = in_order(screens.under(area), doubts)
        stops += [(doubts.get(key, 0), scene, shapely.box(*screens.bounds(key))) for key in keys]
    for _, scene, screen in sorted(stops, key=lambda stop: -stop[0]):
        yield None
        for _ in scene.repairs(screen, has_preview=True, is_whole=False):
            yield scene
        scene.settled |= {
            key for key, shape in scene.shapes.items() if screen.contains(shape.centroid)
        }


def by_buildings(scenes: list[Scene], *, mends_the_view: bool) -> Iterator[Scene | None]:
    """K and X move on by themselves. A mark needs its tool's key, and then N.

    No step leads to a missed roof, so at the end the user pans over the scenes.
    """
    stops = [(quality, scene, key) for scene in scenes for key, quality in scene.quality.items()]
    tool = None

    def marks(scene: Scene, place: shapely.Geometry, *, is_whole: bool) -> Iterator[Scene | None]:
        nonlocal tool
        for needed in scene.repairs(place, has_preview=False, is_whole=is_whole):
            yield from [None] * (needed != tool)
            tool = needed
            yield scene

    yield None
    for _, scene, key in sorted(stops, key=lambda stop: stop[0]):
        if key not in scene.shapes or key in scene.settled:
            continue
        shape = scene.shapes[key]
        if mends_the_view:
            height = 1.5 * (shape.bounds[3] - shape.bounds[1] + 30)
            view = shapely.affinity.scale(
                shape.centroid.buffer(height / 2, cap_style="square"), _MAP[0] / _MAP[1]
            )
            yield from marks(scene, view, is_whole=False)
        elif shapely.area(shapely.intersection(shape, scene.true)).max() < 0.2 * shape.area:
            del scene.shapes[key]
        else:
            yield from marks(scene, shape, is_whole=True)
        scene.settled.add(key)
        yield scene
    for scene in scenes:
        area = shapely.total_bounds(scene.true)
        screens = Screens.over(
            area, list(np.sqrt(shapely.area(shapely.envelope(scene.true)))), (1, 1), _MAP
        )
        for key in screens.under(area):
            yield None
            yield from marks(scene, shapely.box(*screens.bounds(key)), is_whole=False)


def actions_to_target(scenes: list[Scene], actions: Iterator[Scene | None]) -> str:
    tallies, count = {scene: scene.tally() for scene in scenes}, 0
    for count, scene in enumerate(actions, 1):
        tallies |= {scene: scene.tally()} if scene else {}
        if np.divide(*sum(tallies.values())) >= _TARGET:
            return f"{count:,}"
    return f"F1 {100 * np.divide(*sum(tallies.values())):.0f} after {count:,}"


def measure_site(site: Site, model: str) -> dict[str, str]:
    folder, opened = site.predict(model), open_model(model, None, bldgx.Running())
    with ExitStack() as stack:
        stack.enter_context(reading_session())
        inputs = []
        for pair in find_validation(site.data):
            found, true = read_scene(pair, folder / f"{pair.image.stem}.gpkg")
            follower = MarkFollower([pair.image], opened, Feedback(False), found.crs.to_wkt())
            inputs.append((stack.enter_context(closing(follower)), found, true))
        scenes = [Scene(*each) for each in inputs]
        rows = {"True buildings": f"{sum(len(scene.true) for scene in scenes):,}"}
        rows["F1 at the start"] = f"{100 * np.divide(*sum(scene.tally() for scene in scenes)):.0f}"
        rows |= _candidates(scenes)
        ways = {
            "Actions, a screen at a time": by_screens,
            "Actions, a building at a time": lambda s: by_buildings(s, mends_the_view=False),
            "The same, mending all that is in view": lambda s: by_buildings(s, mends_the_view=True),
        }
        for title, way in ways.items():
            scenes = [Scene(*each) for each in inputs]
            rows[title] = actions_to_target(scenes, way(scenes))
    return rows


def _candidates(scenes: list[Scene]) -> dict[str, str]:
    shown = missed = offered = 0
    for scene in scenes:
        covered = shapely.area(shapely.intersection(scene.true, shapely.union_all(scene.found)))
        roofs, area = (
            scene.true[covered < 0.3 * shapely.area(scene.true)],
            shapely.total_bounds(scene.true),
        )
        screens = Screens.over(area, [], (1, 1), _MAP)
        views = (shapely.box(*screens.bounds(key)) for key in screens.under(area))
        clicks = [
            click for view in views for click, _ in scene.follower.candidates(view, scene.near)
        ]
        shown, missed = shown + len(clicks), missed + len(roofs)
        offered += shapely.intersects(roofs, shapely.multipoints(clicks)).sum() if clicks else 0
    return {
        "Roofs without an outline": str(missed),
        "Those shown as faint": str(offered),
        "All faint roofs shown": str(shown),
    }


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.review", description=__doc__)
    with from_arguments(parser, ("kampala", "xbd", "banepa", "dhaka")) as (arguments, sites):
        columns = [measure_site(site, arguments.model) for site in sites]
    print_row("", arguments.sites, is_header=True)
    for title in columns[0]:
        print_row(title, (column[title] for column in columns))


if __name__ == "__main__":
    main()
