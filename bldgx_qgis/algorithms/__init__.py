"""One Processing algorithm for each command."""
