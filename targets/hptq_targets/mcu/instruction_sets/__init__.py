"""The tiles and the microkernels of each instruction set."""
