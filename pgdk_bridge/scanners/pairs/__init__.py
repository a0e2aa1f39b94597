"""List mode as pairs of crystals in any arrangement, with or without time of flight."""
