"""Moving horizontally, with the operator L_c."""
