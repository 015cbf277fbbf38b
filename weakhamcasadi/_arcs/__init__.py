"""The switching structure: reading it off a solution, checking it, and mending it."""
