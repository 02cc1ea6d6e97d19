"""Uses the dots, addresses, footprints or parcels that a user has, to tell houses apart."""
