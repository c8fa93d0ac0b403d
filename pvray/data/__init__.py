"""Reading, clocks, units, quality flags and gap filling."""
