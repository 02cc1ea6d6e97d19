"""Things to look at: the drawn demo scene, overlays and the HTML report."""
