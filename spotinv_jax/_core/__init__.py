"""What every engine runs on: checks, compiling, and solving rows with their derivatives."""
