"""Everything that the panel can do: its title, its key, its tooltip and its icon."""

from __future__ import annotations

from pathlib import Path
from typing import NamedTuple

from qgis.PyQt.QtGui import QIcon


class Action(NamedTuple):
    title: str
    key: str
    hint: str
    # A map tool draws these shapes.
    shapes: tuple[str, ...] = ()


ACTIONS = {
    "find": Action("Find buildings", "", "Draw the buildings in the imagery, as a new layer."),
    "compare": Action("Compare", "", "Find what is new, gone or changed since the register."),
    "update": Action("Update the register", "", "Apply the accepted changes to a copy of it."),
    "sample": Action(
        "Draw cells", "", "Draw 30 random cells to check, or 30 more for a narrower interval."
    ),
    "count": Action("Count", "", "Count the buildings, and write a page for your client."),
    "options": Action("More options", "", "Open the full dialog, with these choices filled in."),
    "update options": Action("More options", "", "Open the full dialog of the update."),
    "stop": Action("Stop", "", "Stop the work that is under way."),
    "add": Action(
        "Add",
        "1",
        "Click a roof, or drag a box around it. A right-click removes.",
        ("point", "box"),
    ),
    "remove": Action("Remove", "2", "Click what is no building.", ("point",)),
    "split": Action("Split", "3", "Drag a line along the wall between two buildings.", ("line",)),
    "merge": Action("Merge", "4", "Drag a line through the parts of one building.", ("line",)),
    "peek": Action("No fill", "H", "Hold this to see the roofs under the colours."),
    "previous": Action("Back", "P", "Go back one step."),
    "next": Action("Next", "N", "Go to the next one that is left, without deciding."),
    "done": Action("Done", "D", "Everything here is right. Go on to the next."),
    "accept": Action("Accept", "K", "This change is real."),
    "reject": Action("Reject", "X", "This is no change."),
    "separate": Action("Separate", "S", "The added part is a building of its own."),
    "undo": Action("Undo", "", "Take the last step back, and go there."),
    "save": Action("Save", "", "Write your edits to the layer's file."),
    "learn": Action(
        "Learn", "", "Tune the model on the done screens, and see what it would change."
    ),
    "apply": Action("Apply", "", "Make the changes that are shown, and keep the tuned model."),
    "discard": Action("Discard", "", "Leave the buildings and the model as they are."),
    "reopen": Action("Reopen the done areas in view", "", "Review them again."),
    "areas": Action("Add the done areas as a layer", "", "Use them in another tool."),
    "more": Action("More", "", "Work with the done areas."),
}


def icon(name: str) -> QIcon:
    path = Path(__file__).with_name("icons") / f"{name.split()[-1]}.svg"
    return QIcon(str(path)) if path.exists() else QIcon()
