"""The dock widget from which a whole job is run."""
