"""The finite element problem as arrays: free dofs, assembly, preconditioners and eigensolves."""
