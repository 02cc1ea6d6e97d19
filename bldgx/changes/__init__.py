"""What is new, gone or changed between two sets of buildings."""
