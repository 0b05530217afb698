"""Items and targets: named columns, or the keys of a TOML file, with their units."""
