"""Solutions in files: saved to be loaded again, or exported for other programs."""
