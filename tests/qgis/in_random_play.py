"""Run by the QGIS desktop: plays seeded, random moves, and notes the layer after each one."""

import random
import sys

from driving import (
    RIGHT,
    canvas,
    click,
    correct,
    draw,
    hold,
    panel,
    plan,
    press,
    project,
    rows,
    run,
    seen,
    settle,
    show,
    status,
    use_model,
)
from qgis.core import QgsGeometry, QgsVectorLayer


class Player:
    """Each move returns what else its checks need to know."""

    def __init__(self, source, seed):
        self.source, self.layer, self.random = source, correct(source), random.Random(seed)

    def a_building(self):
        """Go to any building of the file or the layer, whether or not the filter shows it."""
        shape = QgsGeometry.fromWkt(self.random.choice(self.everything())["wkt"])
        show(shape.buffer(30, 1).asWkt())
        return shape

    def everything(self):
        shown = rows(self.layer)
        if not self.layer.subsetString():
            return shown
        hidden = QgsVectorLayer(self.source)
        hidden.setSubsetString(f"NOT ({self.layer.subsetString()})")
        return shown + [row | {"hidden": True} for row in rows(hidden)]

    def mark(self, key, shape, *button):
        press(key)
        draw(shape, *button)
        return {"mark": shape}

    def add(self):
        x, y = self.a_building().centroid().asPoint()
        return self.mark("1", f"Point({x + self.random.choice([0, 2, 12])} {y})")

    def box(self):
        box = self.a_building().boundingBox().scaled(self.random.uniform(0.6, 1.3))
        west, south, east, north = box.xMinimum(), box.yMinimum(), box.xMaximum(), box.yMaximum()
        self.mark("1", f"LineString({west} {south}, {east} {north})")
        return {"mark": box.asWktPolygon()}

    def remove(self):
        return self.mark("1", self.a_building().pointOnSurface().asWkt(), RIGHT)

    def split(self):
        x, y = self.a_building().centroid().asPoint()
        return self.mark("3", f"LineString({x} {y - 5}, {x} {y + 5})")

    def merge(self):
        x, y = self.a_building().centroid().asPoint()
        return self.mark("4", f"LineString({x - 9} {y}, {x + 9} {y})")

    def stray_keys(self):
        press(self.random.choices("npxksh", k=3))
        hold(self.random.choice("xkn"))

    def done(self):
        press("n" * self.random.randrange(2))
        canvas.zoomByFactor(self.random.choice([0.5, 1, 1, 10]))
        view = panel.review.view.area().asWkt()
        hold("d")
        return {"view": view}

    def edit(self):
        feature = self.random.choice(list(self.layer.getFeatures()))
        field = self.layer.fields().lookupField(
            self.random.choice(["source", "note", "confidence"])
        )
        self.layer.startEditing()
        self.layer.beginEditCommand("edit")
        self.layer.changeAttributeValue(
            feature.id(), field, 0.125 if self.layer.fields()[field].isNumeric() else "mine"
        )
        self.layer.endEditCommand()
        return {"id": feature["id"]}

    def undo(self):
        click("undo")

    def redo(self):
        self.layer.undoStack().redo()

    def save(self):
        click("save")
        return {"file": rows(QgsVectorLayer(self.source))}

    def filter(self):
        assert not self.layer.isEditable() or self.layer.commitChanges()
        self.layer.setSubsetString("" if self.layer.subsetString() else "id < 'b'")

    def learn(self):
        click("learn")

    def apply(self):
        going, coming = panel.review._going.shapes, panel.review._coming.shapes
        click("apply")
        return {"going": [s.asWkt() for s in going], "coming": [s.asWkt() for s in coming]}

    def discard(self):
        click("discard")

    def play(self):
        moves = ["add", "box", "remove", "split", "merge", "stray_keys", "done", "edit", "edit"]
        moves += ["undo", "undo", "redo", "save"]

        def some(count):
            return self.random.choices(moves, k=count)

        yield from ["start", *some(12), "filter", *some(12), "add", "box", "learn", "filter"]
        yield from [*["finish"] * (len(panel.review.walk.order) * 3 // 5), *some(8)]
        yield from [
            "learn",
            "discard",
            "learn",
            *some(6),
            "apply",
            "undo",
            "redo",
            *some(8),
            "save",
        ]

    def start(self):
        pass

    def finish(self):
        press("n")
        view = panel.review.view.area().asWkt()
        press("d")
        return {"view": view}


def main():
    sys.modules["bldgx_qgis.correcting.learning"].MINUTES = 0
    for source, seed in plan["games"]:
        use_model(plan["model"])
        player, seen[source] = Player(source, seed), []
        for move in player.play():
            known = getattr(player, move)() or {}
            settle()
            index = player.layer.undoStack().index()
            seen[source].append(
                {
                    "move": move,
                    "rows": player.everything(),
                    "undo": index,
                    "status": status(),
                    **known,
                }
            )
        player.layer.rollBack()
        project.removeMapLayer(player.layer)


run(main)
