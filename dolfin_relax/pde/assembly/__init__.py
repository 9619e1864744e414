"""From forms to matrices, and to their derivatives in the unknowns."""
