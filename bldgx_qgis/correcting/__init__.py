"""The panel in which a user reviews and corrects a layer of buildings."""
