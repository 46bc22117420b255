"""The I-decomposition into vertical and horizontal spaces."""
