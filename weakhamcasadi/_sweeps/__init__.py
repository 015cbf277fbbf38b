"""Many solves of one problem: over parameters, or from many guesses."""
