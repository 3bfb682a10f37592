"""Upper and lower limits: measurements of which only a range is known."""
