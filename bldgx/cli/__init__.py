"""The command line: it parses and prints. Heavy imports wait until a command runs."""
