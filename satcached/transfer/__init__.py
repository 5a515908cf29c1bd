"""Moving tiles between the store and other tools' files."""
