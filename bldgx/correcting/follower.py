"""Follows marks on a scene, in the CRS of any layer. It keeps no buildings of its own."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, Literal, NamedTuple, get_args

import numpy as np
import shapely

from bldgx.core.arrays import Array
from bldgx.core.box import Box
from bldgx.core.buildings import CORRECTED, HEIGHT_FIELDS, Drawn
from bldgx.core.feedback import Feedback
from bldgx.core.locations import Location, web_map_kind
from bldgx.correcting import actions, adding
from bldgx.correcting.faint_roofs import faint_roofs
from bldgx.correcting.segmenter import segment
from bldgx.errors import InputError
from bldgx.footprints.heights import height_fields, measure_heights
from bldgx.footprints.measures import ground_matrices, shape_fields
from bldgx.footprints.outlines.fitting import clear_of
from bldgx.footprints.outlines.short_edges import Move, without_short_edges
from bldgx.inference.run import PreparedRun
from bldgx.networks.opening import AnyModel
from bldgx.reading import crs as crs_tools
from bldgx.reading.grid import box_around
from bldgx.reading.vectors.features import Bounds
from bldgx.reading.vectors.polygons import Polygons, repair
from bldgx.reading.vectors.shapes import Shapes, box_polygon
from bldgx.settings import Outlining, Reading, Running

Action = Literal["add", "remove", "split", "merge"]
# A mark concerns only the buildings within this many metres of it.
REACH = 150.0
# A web map is opened for this many metres around a mark.
_WEB_MAP_REACH = 500.0
_LOOKED_AT = 25.0  # metres
_MOST_CANDIDATES = 40
_SHAPES = {
    "add": ((shapely.Point, shapely.Polygon), "a point or a box"),
    "remove": ((shapely.Point,), "a point"),
    "split": ((shapely.LineString,), "a line"),
    "merge": ((shapely.LineString,), "a line"),
}

Near = Callable[[Bounds], tuple[Array, Array, Array]]
"""Gives the keys and shapes of the buildings within bounds, and which the user has corrected."""


class Edit(NamedTuple):
    """What one mark does. An added building has the key of the one that it was a part of.

    ``click`` is the point by which later marks know the building of an ``add``.
    """

    removed: list[Any]
    changed: dict[Any, Drawn]
    added: list[tuple[Drawn, Any]]
    click: shapely.Point | None


class MarkFollower:
    """Use it within a reading session. ``crs`` is that of the marks and the buildings."""

    def __init__(
        self,
        scenes: Sequence[Location],
        model: AnyModel,
        feedback: Feedback,
        crs: str | None,
        reading: Reading = Reading(),
        running: Running = Running(),
        outlining: Outlining = Outlining(),
    ) -> None:
        if running.device == "auto" and running.precision != "fp16":
            # A mark runs a few tiles, however large the scene is, and must not wait for a probe.
            running = replace(running, device="cpu")

        def open_run(area: Polygons | None) -> PreparedRun:
            run = PreparedRun(
                scenes,
                model,
                feedback,
                aoi=area,
                reading=reading,
                running=running,
                outlining=outlining,
            )
            feedback.warn(*run.plan.warnings)
            feedback.account(*run.scene.accounts("image"))
            return run

        self._open, self._crs = open_run, crs
        self._is_web_map = any(map(web_map_kind, scenes))
        if self._is_web_map and not crs_tools.is_on_earth(crs):
            raise InputError("The buildings have no CRS, so they have no place on a web map.")
        self._area: shapely.Geometry | None = None
        self.run = None if self._is_web_map else open_run(None)

    def follow(self, action: str, mark: shapely.Geometry | None, near: Near, clicks: Array) -> Edit:
        """Work out what a mark does, or raise ``InputError`` with the reason that it cannot.

        ``clicks`` holds the ``click`` of each earlier edit that has one, in their order.
        """
        mark = _checked(action, mark)
        run = self._run_at(mark)
        grid, size = run.scene.grid, run.scene.pixel_size
        with np.errstate(invalid="ignore"):
            pixels = grid.to_pixels(np.array([mark]), self._crs)[0]
        if not np.isfinite(pixels.bounds).all() or not pixels.dwithin(
            box_polygon(grid.box), REACH / size
        ):
            raise InputError(f"The mark lies outside {run.scene.name}.")
        reach = shapely.box(*(pixels.bounds + REACH / size * np.array([-1, -1, 1, 1])))
        keys, shapes, is_settled = near(self._to_layer(run, reach).bounds)
        # Each part of a multipolygon is corrected as a building of its own.
        shapes, owners = shapely.get_parts(shapes, return_index=True)
        outlines, is_settled = repair(grid.to_pixels(shapes, self._crs)), is_settled[owners]
        held = _latest_in(shapes, is_settled, clicks)
        if action == "add":
            around = adding.Around(outlines, is_settled, grid.to_pixels(held, self._crs))
            outcome = self._add(run, pixels, around, reach)
        elif action == "remove":
            outcome = actions.remove(pixels, outlines)
        elif action == "split":
            outcome = actions.split(pixels, outlines, size)
        else:
            outcome = actions.merge(pixels, outlines, run.vectorizer, size)
        tolerance = 1e-3 * self._to_layer(run, reach).length / reach.length
        return self._as_edit(run, outcome, keys[owners], shapes, held, tolerance)

    def _as_edit(
        self,
        run: PreparedRun,
        outcome: actions.Outcome,
        keys: Array,
        shapes: Array,
        held: Array,
        tolerance: float,
    ) -> Edit:
        """Put an outcome into the layer's CRS. The parts of a multipolygon have the same key."""
        click = outcome.click and self._to_layer(run, outcome.click)
        placed = iter(self._placed(run, outcome, shapes, np.array([*held, click]), tolerance))

        def drawn(shape: shapely.Geometry) -> Drawn:
            # Of the outlines that an add leaves, the user has vouched only for those with a click.
            is_vouched = click is None or bool(shapely.intersects(shape, [click, *held]).any())
            values = _measured(run, run.scene.grid.to_pixels(np.array([shape]), self._crs))
            return Drawn(shape, values | {CORRECTED: is_vouched})

        names, edit = keys.tolist(), Edit([], {}, [], click)
        for index, outline in outcome.changed.items():
            shapes[index] = outline and next(placed)
        for name in dict.fromkeys(names[index] for index in outcome.changed):
            if left := list(filter(None, shapes[keys == name])):
                edit.changed[name] = drawn(left[0] if len(left) == 1 else shapely.union_all(left))
            else:
                edit.removed.append(name)
        for shape, (_, parent) in zip(placed, outcome.added, strict=True):
            edit.added.append((drawn(shape), None if parent is None else names[parent]))
        return edit

    def _placed(
        self,
        run: PreparedRun,
        outcome: actions.Outcome,
        shapes: Array,
        clicks: Array,
        tolerance: float,
    ) -> Array:
        """Return the changed and then the added outlines in the layer's CRS."""
        others, placed = np.delete(shapes, list(outcome.changed)), np.empty(0, object)
        outlines = [*outcome.changed.values(), *(outline for outline, _ in outcome.added)]
        for outline in filter(None, outlines):
            shape = repair(np.array([self._to_layer(run, outline)]))[0]
            shape = clear_of(shape, np.append(others, placed), tolerance)
            if shape.is_empty:
                raise InputError("Another building covers this one; remove that one first.")
            placed = np.append(placed, shape)
        if run.vectorizer.kind == "raw" or not len(placed):
            return placed

        def keeps_clicks(index: int, _: Move, shape: shapely.Polygon) -> bool:
            inner, held = shape.buffer(-tolerance), shapely.contains(placed[index], clicks)
            return not inner.is_empty and all(map(inner.contains, clicks[held]))

        metres = ground_matrices(shapely.bounds(placed)[:, :2], self._crs)
        old = shapes[list(outcome.changed)]
        return without_short_edges(placed, metres, others, old=old, allows=keeps_clicks)

    def candidates(
        self, view: shapely.Polygon, near: Near
    ) -> list[tuple[shapely.Point, shapely.Geometry]]:
        """Return the faint roofs in view: where to click, and the outline which that adds."""
        run = self._run_at(view.centroid)
        grid, size = run.scene.grid, run.scene.pixel_size
        (pixels,) = grid.to_pixels(np.array([view]), self._crs)
        box = box_around(*pixels.buffer(_LOOKED_AT / size / 5).bounds) & grid.box
        if not box.area:
            return []
        outlines = repair(
            grid.to_pixels(near(self._to_layer(run, box_polygon(box)).bounds)[1], self._crs)
        )
        points = faint_roofs(run.probabilities(box), outlines, size)
        found: list[tuple[shapely.Point, shapely.Geometry]] = []
        for point in points[shapely.intersects(pixels, points)][:_MOST_CANDIDATES]:
            click = self._to_layer(run, point)
            if any(outline.intersects(click) for _, outline in found):
                continue
            with suppress(InputError):
                edit = self.follow("add", click, near, np.empty(0, object))
                if not (edit.changed or edit.removed):
                    found.append((click, edit.added[0][0].shape))
        return found

    def close(self) -> None:
        if self.run is not None:
            self.run.close()

    def _add(
        self,
        run: PreparedRun,
        mark: shapely.Geometry,
        around: adding.Around,
        reach: shapely.Geometry,
    ) -> actions.Outcome:
        scene, centre, outlines = run.scene, mark.centroid, around.outlines
        row, column = int(np.floor(centre.y)), int(np.floor(centre.x))
        if not (at := Box(row, column, row + 1, column + 1) & scene.grid.box).area:
            raise InputError(f"The mark lies outside {scene.name}.")
        if scene.read(at) is None:
            raise InputError(f"The mark lies in a gap of {scene.name}, where there is no imagery.")
        if mark.envelope.length * scene.pixel_size > 8 * REACH:
            raise InputError(
                f"The box is over {2 * REACH:g} m across; draw it around one building."
            )

        def read(box: Box) -> Array:
            patch, seen = scene.read(box), run.probabilities(box)
            colours = np.zeros((*box.shape, 3), np.uint8) if patch is None else patch.bands[..., :3]
            return np.dstack([colours, seen.building, seen.edge])

        found = segment(mark, outlines, read, scene.pixel_size)
        # The outline under the mark is looked at whole, since what is left of it must be judged.
        hosts = shapely.union_all([centre, *outlines[shapely.intersects(outlines, centre)]])
        whole = box_around(*hosts.bounds) & at.grown(round(2 * _LOOKED_AT / scene.pixel_size))
        box = (found.box | at.grown(16) | whole) & scene.grid.box & box_around(*reach.bounds)
        probability, shared = np.zeros(box.shape, np.uint8), box & found.box
        probability[shared.within(box)] = found.probability[shared.within(found.box)]
        sight = adding.Sight(
            probability, lambda: read(box), run.probabilities(box), run.vectorizer, scene.pixel_size
        )
        return adding.add(mark, around, sight)

    def _to_layer(self, run: PreparedRun, shape: shapely.Geometry) -> shapely.Geometry:
        grid = run.scene.grid
        return crs_tools.reproject(grid.to_map(np.array([shape])), grid.crs, self._crs)[0]

    def _run_at(self, mark: shapely.Geometry) -> PreparedRun:
        """Return the run. A web map has no bounds, so it is opened anew as the marks move on."""
        if self._is_web_map and (self._area is None or not self._area.contains(mark)):
            assert self._crs is not None
            plane = crs_tools.centred_on(mark.centroid.x, mark.centroid.y, self._crs)
            inner, outer = (
                shapely.box(-half, -half, half, half)
                for half in (_WEB_MAP_REACH - REACH, _WEB_MAP_REACH)
            )
            self.close()
            self.run = self._area = None
            self.run = self._open(Polygons("The mark", np.array([outer]), plane))
            self._area = crs_tools.reproject(np.array([inner]), plane, self._crs)[0]
        assert self.run is not None
        return self.run


def _checked(action: str, mark: shapely.Geometry | None) -> shapely.Geometry:
    if action not in _SHAPES:
        raise InputError(f"{action!r} is not an action; use {', '.join(get_args(Action))}.")
    kinds, wanted = _SHAPES[action]
    parts = shapely.get_parts(shapely.force_2d(mark))
    if len(parts) != 1 or not isinstance(parts[0], kinds) or parts[0].is_empty:
        given = "nothing" if mark is None or mark.is_empty else f"a {mark.geom_type}"
        raise InputError(f"The action {action} takes {wanted}, not {given}.")
    (single,) = parts
    if not np.isfinite(shapely.get_coordinates(single)).all():
        raise InputError("The mark has coordinates that are not numbers.")
    if not isinstance(single, shapely.Polygon):
        return single
    # A box that was dragged out to nothing is a click.
    return single.convex_hull if single.convex_hull.area else single.convex_hull.centroid


def _latest_in(shapes: Array, is_settled: Array, clicks: Array) -> Array:
    """Return the latest click in each settled shape, or None.

    An older one there was made on a building that has since been removed, merged or boxed.
    """
    settled, latest = np.flatnonzero(is_settled), np.full(len(shapes), -1)
    numbers, inside = shapely.STRtree(shapes[settled]).query(clicks, "intersects")
    np.maximum.at(latest, settled[inside], numbers)
    return np.append(clicks, np.array([None]))[latest]


def _measured(run: PreparedRun, outline: Array) -> dict[str, Any]:
    """Return our fields for one outline in pixels. ``quality`` does not apply once it is marked."""
    grid = run.scene.grid
    box = box_around(*outline[0].bounds).grown(1)
    inside, corner = box & grid.box, np.clip(box[:2], 0, np.subtract(grid.box[2:], 1))
    ground = run.vectorizer.in_metres(outline, corner[None])
    values: dict[str, Any] = {
        name: column[0] for name, column in shape_fields(ground, is_placed=grid.is_placed).items()
    }
    values |= {"confidence": None, "quality": None, "truncated": True}
    if not inside.area:
        return values
    seen, roof = run.probabilities(inside), Shapes(outline).burn(inside)
    if roof.any():
        rim = Shapes(shapely.buffer(outline, 1)).burn(inside) > 0
        heights = measure_heights(seen, roof, 1, Box(0, 0, *inside.shape))
        values["confidence"] = round(float(seen.building[roof > 0].mean()) / 255, 4)
        values["truncated"] = bool(inside != box or seen.missing[rim].any())
        measured = zip(HEIGHT_FIELDS, height_fields(heights, values["area_m2"]), strict=True)
        values |= {name: value for name, value in measured if value is not None}
    return values
