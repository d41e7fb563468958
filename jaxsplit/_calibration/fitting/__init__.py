"""From the unknowns to the residuals, and the search for their minimum."""
