"""Edits a copy of a user's layer, so that whatever is not edited stays as it was."""
